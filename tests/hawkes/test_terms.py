"""The pure layer on lists of terms, against double loops, sampling and differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import hawkax as hx
from hawkax import hawkes
from hawkax.core import Whitened
from tests import oracles

NODES, MARKS = np.array([0, 0.1, 0.5, 2.0]), np.array([0.0, 1, 3])
TERMS = [
    hawkes.Constant(),
    hawkes.Drift([3.0, 4, 8]),
    hawkes.Cycle([0.5, 1, 3.5]),
    hawkes.Trigger(NODES, source=0),
    hawkes.Trigger(NODES, source=1, strength=np.array(0.4), typical_marks=MARKS),
]
EVENTS = hawkes.simulate(background=1, kernel=oracles.exp_kernel, end=150, seed=1)
traced_design = eqx.filter_jit(hawkes.term_design)


class Decline(hawkes.Term):
    scale: float

    def rows(self, at):
        return jnp.exp(-at.times / self.scale)[:, None]

    def integral(self, at):
        return -self.scale * self.rows(at)

    def factor(self):
        return jnp.full((1, 1), 3.0)


def columns(at, times, types, marks):
    """The row of `TERMS` at each of some times."""
    found = [np.ones_like(at), *(np.interp(at, [3, 4, 8], hat) for hat in np.eye(3))]
    found += [np.interp(at, [0.5, 1], hat, period=3) for hat in np.eye(2)]
    lags = np.subtract.outer(at, times)
    for weights in (types == 0, (types == 1) * np.exp(0.4 * marks) / np.exp(0.4 * MARKS).mean()):
        found += [np.interp(lags, NODES, hat, 0, 0) * (lags > 0) @ weights for hat in np.eye(4)]
    return np.array(found).T


@given(st.integers(0, 10**6), st.integers(8, 64))
def test_both_ways_in_give_the_design_of_a_double_loop(seed, count):
    rng, mask = np.random.default_rng(seed), np.arange(64) < count
    times, marks, types = rng.uniform(1, 10, 64), rng.exponential(size=64), np.arange(64) % 2
    given = times[mask], types[mask], marks[mask]
    rows = columns(np.sort(times[mask & (types == 1)]), *given)
    exposure = columns(1 + (np.arange(9000) + 0.5) / 1000, *given).sum(axis=0) / 1000
    events = hx.Events(given[0], start=1, end=10, types=given[1], marks=given[2])
    padded = hawkes.PaddedEvents(np.where(mask, times, np.nan), 1.0, 10.0, mask, types, marks)
    with jax.enable_x64(True):
        designs = (
            hawkes.term_design(TERMS, events, target=1),
            traced_design(TERMS, padded, target=1),
        )
    for data in jax.device_get(designs):
        np.testing.assert_allclose(data.rows[data.mask], rows, atol=1e-3)
        np.testing.assert_allclose(data.exposure, exposure, rtol=5e-3, atol=2e-3)


def test_short_lags_survive_a_long_record_in_float32():
    times = np.cumsum(np.random.default_rng(0).exponential(1, 20_000)).astype(np.float32)
    nodes = np.array([0, 0.5, 5, 5000])
    data = traced_design([hawkes.Trigger(nodes)], hawkes.PaddedEvents(times, 0.0, times[-1]))
    lags = np.subtract.outer(times[-20:].astype(float), times)
    exact = [np.sum(np.interp(lags, nodes, hat, 0, 0) * (lags > 0), axis=1) for hat in np.eye(4)]
    assert data.rows.dtype == jnp.float32
    np.testing.assert_allclose(data.rows[-20:].T, exact, rtol=1e-4, atol=1e-4)


def test_the_elbo_is_the_sampled_log_likelihood_less_the_divergence(x64):
    rng, terms = np.random.default_rng(0), [hawkes.Constant(), hawkes.Trigger(NODES)]
    posterior = Whitened(
        np.array([1, 2, -1, 0.3, 0]), 0.05 * np.tril(rng.random((5, 5)) + np.eye(5))
    )
    weights = rng.multivariate_normal(posterior.mean, posterior.factor @ posterior.factor.T, 20_000)
    weights = np.vstack([weights, 2 * posterior.mean - weights])
    rates = (weights @ linalg.block_diag(*(term.factor() for term in terms)).T) ** 2
    data = hawkes.term_design(terms, EVENTS, size=512)
    logs = np.log(rates @ data.rows[data.mask].T).sum(axis=1) - rates @ data.exposure
    logs += stats.norm.logpdf(weights).sum(axis=1)
    entropy = stats.multivariate_normal(cov=posterior.factor @ posterior.factor.T).entropy()
    bound = hawkes.marginal_elbo(posterior, terms, data)
    assert bound == pytest.approx(logs.mean() + entropy, abs=0.1)
    found = hawkes.term_rates(posterior, terms)
    np.testing.assert_allclose(np.hstack([part.mean for part in found]), rates.mean(0), rtol=0.01)
    np.testing.assert_allclose(np.hstack([part.std for part in found]), rates.std(0), rtol=0.03)


@pytest.mark.filterwarnings("ignore:the kernel is cut short")
def test_its_optimum_is_the_default_fits_posterior(x64):
    covariance = hx.kernels.RBF(0.5, 0.5)
    fit = hawkes.fit(
        EVENTS, background="constant", support=1, axis="linear", covariance=covariance, num_nodes=8
    )
    nodes = fit._found.centre.nodes(1)
    terms = [hawkes.Constant(len(EVENTS) / 150), hawkes.Trigger(nodes, covariance)]
    found = hawkes.maximize_elbo(terms, hawkes.term_design(terms, EVENTS, size=512))
    assert found.converged
    kernel = hawkes.term_rates(found.params, terms)[1]
    assert np.all(np.abs(kernel.mean - fit.kernel(nodes).mean) < 0.2 * kernel.std)


@pytest.mark.slow
def test_gradients_pass_through_the_design_and_the_optimum(x64):
    padded = hawkes.PaddedEvents(EVENTS.times, 0.0, 150.0)

    @jax.jit
    def optimum(p):
        terms = [Decline(p[0]), hawkes.Trigger(NODES, hx.kernels.RBF(p[1]))]
        found = hawkes.maximize_elbo(terms, hawkes.term_design(terms, padded), tolerance=1e-9)
        return jnp.stack([found.value, hawkes.term_rates(found.params, terms)[0].mean[0]])

    point = np.array([90.0, 0.6])
    expected = [
        oracles.finite_difference(lambda p, k=k: optimum(p)[k], point, 1e-3) for k in (0, 1)
    ]
    np.testing.assert_allclose(jax.jacrev(optimum)(point), expected, rtol=2e-3)


def test_designs_made_under_vmap_pool_as_the_sequences_of_one_record():
    terms, parts = [hawkes.Trigger(NODES)], [EVENTS.times[:9], EVENTS.times[:5] / 2]
    posterior = Whitened(np.array([1, 0.1, 0, 0]), 0.1 * np.eye(4))
    stacked = np.array([np.pad(part, (0, 16 - len(part))) for part in parts])

    @jax.jit
    @jax.vmap
    def design(times):
        padded = hawkes.PaddedEvents(times, 0.0, 9.0, times > 0)
        return hawkes.term_design([hawkes.Constant(), *terms], padded, background=False)

    whole = hawkes.term_design(
        [hawkes.Constant(), *terms], hx.Events(parts, start=0, end=9), background=False, size=32
    )
    posterior = Whitened(np.append(1, posterior.mean), 0.1 * np.eye(5))
    both = (
        hawkes.marginal_elbo(posterior, [hawkes.Constant(), *terms], d)
        for d in (design(stacked), whole)
    )
    assert next(both) == pytest.approx(float(next(both)), rel=1e-5)


@pytest.mark.parametrize("method", ["variational", "exponential"])
def test_a_users_term_is_fitted_and_simulated_but_not_saved(method, tmp_path):
    rng = np.random.default_rng(0)
    events = hx.Events([*rng.exponential(20, 400), *rng.uniform(0, 400, 400)], start=0, end=400)
    fit = hawkes.fit(events, method=method, terms=[Decline(20.0)], support=1)
    found = fit.background_at([0, 20, 300])
    assert np.all(np.abs(found.mean - [21, 8.36, 1]) < 3.5 * found.std)
    assert fit.goodness_of_fit(fit.simulate(end=100, sequences=20)).p_value > 0.01
    with pytest.raises(hx.InputError, match="Decline, which is your own code"):
        hx.save(fit, tmp_path / "fit")


@pytest.mark.parametrize("prepare", [hawkes.pairs, lambda events: hawkes.design(events, NODES)])
def test_the_designs_of_one_kernel_say_what_they_drop(prepare):
    with pytest.warns(hx.HawkaxWarning, match="drops the events' types and marks; term_design"):
        prepare(hx.Events([1, 2], types=[0, 1], marks=[3, 4]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hawkes.term_design(TERMS[3:4], EVENTS), "no types"),
        (
            lambda: hawkes.term_design(TERMS[:1], hx.Events([1], types=["a"]), target="a"),
            "position",
        ),
        (lambda: hawkes.term_design(TERMS, hx.Events([1, 2], types=[0, 1])), "no marks"),
        (lambda: hawkes.maximize_elbo(TERMS, hawkes.term_design(TERMS[:1], EVENTS)), "1 columns"),
        (lambda: hawkes.Trigger([0.5, 1]), "increase from 0"),
        (lambda: hawkes.Drift([2.0, 1]), "increase"),
        (lambda: hawkes.fit(EVENTS, terms=TERMS[3:4]), "time alone"),
        (lambda: hawkes.fit(EVENTS, terms=[Decline(-1e-3)]), "finite rows"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(hx.InputError, match=message):
        call()
