"""Giving an option at its default is the same as leaving it out, in every family."""

import inspect

import numpy as np
import pytest

import hawkax as hx
from hawkax.hawkes.methods import METHODS
from hawkax.hawkes.terms.kernel_options import PriorOptions
from hawkax.iv.fitting import METHODS as IV_METHODS

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
Z, HIDDEN, NOISE = RNG.normal(size=(3, 80))
X, Y = Z + HIDDEN / 2, np.sin(Z + HIDDEN / 2) + HIDDEN / 2 + NOISE / 10
REFRACTORY = np.cumsum(0.4 + RNG.exponential(0.6, 400))


def defaults(*functions):
    parameters = (p for f in functions for p in inspect.signature(f).parameters.values())
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def same_with_defaults(call, functions, answer, **given):
    options = defaults(*functions) | given
    assert len(options) > len(given)
    np.testing.assert_array_equal(answer(call(**options)), answer(call(**given)))


@pytest.mark.filterwarnings("ignore:events seem to inhibit")
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[slow] * (m != "variational")) for m in METHODS]
)
@pytest.mark.parametrize("types", [None, RNG.integers(2, size=400)], ids=["plain", "types"])
def test_hawkes(method, types):
    events, run = hx.Events(REFRACTORY, types=types), METHODS[method]
    options = defaults(hx.hawkes.fit, run) | {"method": method, "radius": None}
    if "prior" in inspect.signature(run).parameters:
        options |= defaults(PriorOptions) | {"num_nodes": 48 if types is None else 24}
        options |= {} if method == "variational" else {"covariance": "cosine"}
    bare, spelt = hx.hawkes.fit(events, method=method), hx.hawkes.fit(events, **options)
    assert spelt.summary() == bare.summary()
    np.testing.assert_array_equal(spelt.branching_ratio.draws, bare.branching_ratio.draws)
    assert bare.hyperparameters.get("inhibition", False) == (method == "variational")


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[slow] * (m == "neural")) for m in IV_METHODS]
)
def test_iv(method):
    def call(**options):
        return hx.iv.fit(X, Y, Z, **options)

    functions = hx.iv.fit, IV_METHODS[method]
    same_with_defaults(call, functions, lambda fit: fit.predict(X), method=method)


def test_no_model_does_not_choose_a_network():
    assert hx.iv.fit(X, Y, Z, model=None).summary() == hx.iv.fit(X, Y, Z).summary()


E = hx.embeddings
OTHERS = {
    "gp": (hx.gp.fit, (X, Y > 0), lambda fit: fit.probability(X)),
    "robust": (hx.robust.fit, (X, Y), lambda fit: fit.interval(X)),
    "mmd_test": (E.mmd_test, (X, Y), lambda test: test.null),
    "hsic_test": (E.hsic_test, (X, Y), lambda test: test.null),
    "conditional_test": (E.conditional_test, (X, Y, Z), lambda test: test.null),
    "pc_search": (E.pc_search, (np.column_stack([X, Y, Z]),), lambda graph: graph.adjacency),
    "learn_kernel": (E.learn_kernel, (X,), lambda found: found.lengthscale),
    "witness": (E.witness, (X, Y), lambda found: found(X).mean),
    "kernel_bayes": (E.kernel_bayes, (X, Y), lambda found: found.mean(Y)),
    "kernel_filter": (E.kernel_filter, (X, Y), lambda found: found.filter(Y)),
}


@slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_families(name):
    function, data, answer = OTHERS[name]
    same_with_defaults(lambda **options: function(*data, **options), [function], answer)


def test_a_penalty_that_is_given_is_not_also_selected():
    with pytest.warns(hx.HawkaxWarning, match="selection='cp'"):
        hx.robust.fit(X, Y, selection="cp", regularization=1.0)
