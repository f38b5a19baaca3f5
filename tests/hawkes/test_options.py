"""No option of the fit switches a feature off in silence, alone or beside another."""

import itertools
import re
import warnings

import jax
import numpy as np
import pytest

import hawkax as hx
from experiments import backgrounds, places, synthetic
from hawkax import hawkes

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
REFRACTORY = hx.Events(np.cumsum(0.6 + RNG.exponential(0.4, 150)))
HOURS = np.arange(0, 400.0, 20)


class Opening(hawkes.Term):
    def rows(self, at):
        return np.exp(-at.times / 10)[:, None]

    def integral(self, at):
        return -10 * self.rows(at)

    def factor(self):
        return np.ones((1, 1))


@pytest.mark.slow
def test_cycles_and_drifts_are_still_found_beside_a_users_term():
    cyclic = hx.Events(backgrounds.record("sine", 0.0, 0), unit="hour")
    fit = hawkes.fit(cyclic, terms=[Opening()])
    assert fit.branching_ratio.mean < 0.03
    assert "a daily cycle" in fit.summary()
    assert "Opening" in fit.summary()
    rising = hx.Events(backgrounds.record("jump", 0.0, 0))
    assert hawkes.fit(rising, terms=[Opening()]).branching_ratio.mean < 0.03


@slow
def test_a_known_period_leaves_the_search_for_other_shapes_on():
    events = hx.Events(backgrounds.record("weekends", 0.0, 0), unit="hour")
    fit = hawkes.fit(events, period=24)
    assert fit.hyperparameters["background"] == "a cycle of period 24 times a weekly cycle"
    assert fit.branching_ratio.mean < 0.05
    forced = hawkes.fit(events, period=24, background="periodic")
    assert forced.hyperparameters["background"] == "a cycle of period 24"


def test_devices_give_the_defaults_inhibition():
    fit = hawkes.fit(REFRACTORY, devices=jax.devices())
    assert fit.hyperparameters["inhibition"]
    assert fit.branching_ratio.mean == pytest.approx(hawkes.fit(REFRACTORY).branching_ratio.mean)


@pytest.mark.parametrize("options", [{"method": "exponential"}, {"lengthscale": 2.0}])
@pytest.mark.parametrize("kernel", ["cos", "delay"])
def test_a_poor_exciting_fit_is_not_taken_for_inhibition(kernel, options):
    with warnings.catch_warnings(action="ignore"):
        assert "inhibit" not in hawkes.fit(synthetic.record(kernel, 2000, 0), **options).summary()


def test_the_warning_of_inhibition_is_in_the_summary_and_can_be_declined():
    with pytest.warns(hx.HawkaxWarning, match="a known background= rules inhibition out"):
        assert "seem to inhibit" in hawkes.fit(REFRACTORY, background=1.0).summary()
    assert "inhibit" not in hawkes.fit(REFRACTORY, background=1.0, inhibition=False).summary()


def test_inhibition_takes_the_priors_options_a_users_term_and_known_links():
    typed = hx.Events(REFRACTORY.times, types=RNG.integers(2, size=150))
    options = {"axis": "linear", "covariance": "matern52", "lengthscale": 0.3, "num_nodes": 8}
    fit = hawkes.fit(typed, terms=[Opening()], links=[[1, 0], [1, 1]], **options)
    _, opening, kernel, _ = fit.model.terms
    assert isinstance(fit.model.link, hawkes.Softplus)
    assert isinstance(opening, Opening)
    assert (kernel.covariance.nu, kernel.covariance.lengthscale) == (2.5, 0.3)
    np.testing.assert_allclose(kernel.nodes, np.linspace(0, fit.support, 8))
    assert fit.branching_ratio.mean[0, 1] == fit.link_probability[0, 1] == 0
    assert np.all(fit.kernel(0.1).mean[1] < -0.3)


@slow
def test_a_radius_says_what_it_fixes():
    fit = hawkes.fit(places.record("even", "short", 0, 200), radius=0.5)
    assert "keep to sites or lines are not looked for" in " ".join(fit.summary().split())


def has(name, value):
    return lambda fit: fit.hyperparameters.get(name) == value


def says(words):
    return lambda fit: words in fit.hyperparameters["background"]


def uses(method):
    return {"method": method}, lambda fit: fit.method == method


# Each option, and how to see in a fit that it was obeyed.
OPTIONS = [
    uses("em"),
    uses("exponential"),
    uses("power_law"),
    ({"support": 3.0}, lambda fit: fit.support == 3),
    ({"background": "constant"}, lambda fit: "drift" not in fit.hyperparameters["background"]),
    ({"background": "smooth"}, says("a drift")),
    ({"background": 0.9}, says("known")),
    ({"background": False}, says("none")),
    ({"period": 24}, says("period 24")),
    ({"covariates": {"heat": (HOURS, np.sin(HOURS))}}, says("a response to heat")),
    ({"terms": [Opening()]}, has("terms", ["Opening"])),
    ({"inhibition": True}, has("inhibition", True)),
    ({"inhibition": False}, has("inhibition", None)),
    ({"links": [[True]]}, lambda fit: fit.link_probability >= 0),
    ({"ties": "merge"}, lambda fit: fit.record.merged),
    ({"devices": jax.devices()}, lambda fit: fit.diagnostics.converged),
    ({"axis": "linear"}, has("axis", "linear")),
    ({"lag_offset": 0.2}, has("lag_offset", 0.2)),
    ({"covariance": "matern32"}, has("covariance", "matern32")),
    ({"lengthscale": 0.4}, has("lengthscale", 0.4)),
    ({"variance": 0.2}, has("variance", 0.2)),
    ({"num_nodes": 10}, lambda fit: len(fit._found.centre.nodes(1)) <= 10),
    ({"criterion": "celbo", "num_nodes": 8}, has("criterion", "celbo")),
    ({"corrected": False, "num_nodes": 8}, has("corrected", False)),
]
PAIRS = [(a, b) for a, b in itertools.combinations(OPTIONS, 2) if next(iter(a[0])) not in b[0]]
PAIRS = [(a, b) for a, b in PAIRS if next(iter(b[0])) not in a[0]]


def label(option):
    name, value = next(iter(option[0].items()))
    return f"{name}={value}" if isinstance(value, str | int | float) else name


@slow
@pytest.mark.parametrize(("one", "other"), PAIRS, ids=label)
def test_each_pair_of_options_works_or_is_named(one, other):
    """The record is refractory, so a pair that works must find inhibition or say why not."""
    options, refusal = one[0] | other[0], None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit = hawkes.fit(REFRACTORY, **options)
        except hx.InputError as error:
            refusal = str(error)
    if refusal is not None:
        assert any(name in refusal for name in options)
        return
    assert all(issubclass(warning.category, hx.HawkaxWarning) for warning in caught)
    assert one[1](fit)
    assert other[1](fit)
    assert np.isfinite(fit.log_likelihood(REFRACTORY))
    if not fit.hyperparameters.get("inhibition") and options.get("inhibition") is not False:
        said = re.search(
            r"seem to inhibit one another, but (\D*?)=", " ".join(fit.summary().split())
        )
        assert said[1].split()[-1] in options
        is_warned = any("seem to inhibit" in str(warning.message) for warning in caught)
        assert is_warned == (fit.method in ("variational", "em"))
