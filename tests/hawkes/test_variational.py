import jax
import numpy as np
import pytest

import hawkax as hx
from hawkax import hawkes
from hawkax.hawkes.inference import refinement
from hawkax.hawkes.rows import passes
from tests.oracles import cos_kernel, exp_kernel, relative_error

LAGS = np.linspace(0, 1, 101)


def simulate(kernel, end, seed=0, support=3):
    return hawkes.simulate(background=1, kernel=kernel, support=support, end=end, seed=seed)


def covers(estimate, truth, level=0.9):
    lower, upper = estimate.interval(level)
    return (lower <= truth) & (truth <= upper)


@pytest.fixture(scope="module")
def events():
    return simulate(cos_kernel, 2500)


@pytest.fixture(scope="module")
def fit(events):
    return hawkes.fit(events, support=1)


@pytest.mark.parametrize("support", [1, None])
@pytest.mark.parametrize(("kernel", "axis"), [(cos_kernel, "linear"), (exp_kernel, "log")])
def test_recovers_a_kernel_through_the_pilot_stage(kernel, axis, support):
    fit = hawkes.fit(simulate(kernel, 20_000), support=support)
    assert relative_error(fit.kernel(LAGS).mean, kernel(LAGS)) < 0.06
    assert covers(fit.background, 1, 0.999)
    assert covers(fit.branching_ratio, 0.5, 0.999)
    assert fit.hyperparameters["axis"] == axis
    assert 0.9 < fit.support < 10
    assert fit.diagnostics.converged
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_long_record_with_rough_passes_agrees_with_exact_ones(monkeypatch):
    events = simulate(exp_kernel, 100_000)
    quick = hawkes.fit(events, support=1).kernel(LAGS)
    monkeypatch.setattr(passes, "_LONG", np.inf)
    slow = hawkes.fit(events, support=1).kernel(LAGS)
    assert np.all(np.abs(quick.mean - slow.mean) < 0.2 * slow.std)
    np.testing.assert_allclose(quick.std, slow.std, rtol=0.15)


def test_finds_a_heavy_tail():
    def omori(lags):
        return 0.06 * (lags + 0.01) ** -1.1

    fit, lags = hawkes.fit(simulate(omori, 5000, support=50)), np.geomspace(1e-3, 3, 8)
    np.testing.assert_allclose(fit.kernel(lags).mean, omori(lags), rtol=0.3)


def test_finds_a_delayed_echo():
    fit = hawkes.fit(simulate(lambda t: 0.7 * np.exp(-(((t - 5) / 0.4) ** 2)), 2000, support=7))
    lags = np.linspace(0, 10, 201)
    assert lags[fit.kernel(lags).mean.argmax()] == pytest.approx(5, abs=0.2)


@pytest.mark.slow
def test_finds_a_faint_slow_tail_that_the_pilot_cannot_see(monkeypatch):
    monkeypatch.setattr(refinement, "PILOT_EVENTS", 512)
    events = simulate(lambda t: exp_kernel(t) + 0.004 * np.exp(-t / 50), 30_000, support=500)
    with pytest.warns(hx.HawkaxWarning, match="A hidden rate that changes as slowly"):
        fit = hawkes.fit(events)
    assert fit.support > 50
    assert fit.branching_ratio.mean == pytest.approx(0.7, abs=0.08)


@pytest.mark.slow
def test_bands_are_calibrated():
    fits = [hawkes.fit(simulate(exp_kernel, 750, seed), support=1) for seed in range(30)]
    rates = np.mean([covers(fit.kernel(LAGS), exp_kernel(LAGS)) for fit in fits])
    assert 0.8 < rates < 0.98
    # Three binomial standard errors below 90% of 30.
    assert sum(covers(fit.background, 1) for fit in fits) >= 22
    assert sum(covers(fit.branching_ratio, 0.4966) for fit in fits) >= 22


def test_the_raw_posterior_has_the_same_centre_and_narrower_bands(events, fit):
    raw = hawkes.fit(events, support=1, corrected=False)
    assert relative_error(raw.kernel(LAGS).mean, fit.kernel(LAGS).mean) < 0.05
    assert np.median(raw.kernel(LAGS).std / fit.kernel(LAGS).std) < 0.6


@pytest.mark.filterwarnings("ignore:the kernel is cut short")
def test_the_reported_bounds_are_those_of_the_papers_model(x64):
    """Against the sparse process on pairs, which test_pure.py holds to explicit parents.

    The two differ in the nodes, and in a normal or a Gamma posterior for the background.
    """
    events, covariance = simulate(exp_kernel, 150), hx.kernels.RBF(0.4, 0.5)
    options = {"background": "constant", "support": 1, "axis": "linear", "corrected": False}
    reported = hawkes.fit(events, covariance=covariance, **options).hyperparameters
    process = hawkes.SparseProcess(covariance, np.linspace(0, 1, 7))
    prior = hawkes.Prior(process, hawkes.LagAxis(1.0), hx.core.Gamma(0.5, 2 * len(events) / 150))
    found = hawkes.maximize_celbo(prior, data := hawkes.pairs(events, 1.0))
    # A normal posterior for the background's root covers one of its two signs.
    assert reported["celbo"] == pytest.approx(float(found.value) - np.log(2), abs=0.2)
    tight = float(hawkes.telbo(found.params, prior, data))
    assert reported["telbo"] == pytest.approx(tight, abs=0.2)


@pytest.mark.parametrize("end", [2500, 6000])
@pytest.mark.slow
def test_each_criterion_picks_a_prior_that_is_better_by_its_own_bound(end):
    events = simulate(cos_kernel, end)
    common, tight = (hawkes.fit(events, support=1, criterion=c) for c in ("celbo", "telbo"))
    start = hawkes.fit(events, support=1, corrected=False).hyperparameters
    assert common.hyperparameters["celbo"] > start["celbo"] - 1e-3
    assert common.hyperparameters["celbo"] >= tight.hyperparameters["celbo"]
    assert tight.hyperparameters["telbo"] > start["telbo"] - 1e-3
    for fit in (common, tight):
        # The TELBO falls short of the likelihood at the mean by about half a nat a parameter.
        assert 0 < fit.log_likelihood(events) - fit.hyperparameters["telbo"] < 15
        assert relative_error(fit.kernel(LAGS).mean, cos_kernel(LAGS)) < 0.15


@pytest.mark.slow
def test_the_celbo_does_not_take_a_steep_power_law_for_an_exponential():
    events = simulate(exp_kernel, 500)
    assert hawkes.fit(events).hyperparameters["tail_exponent"] > 1
    assert hawkes.fit(events, criterion="celbo").hyperparameters["tail_exponent"] == 1


@pytest.mark.parametrize(
    "options",
    [
        {"axis": "log"},
        {"lag_offset": 0.37},
        {"lengthscale": 0.17},
        {"variance": 0.9},
        {"covariance": "matern32"},
    ],
)
def test_overrides_are_obeyed(events, fit, options):
    other = hawkes.fit(events, support=1, **options)
    assert options.items() <= other.hyperparameters.items()
    assert 1e-3 < relative_error(other.kernel(LAGS).mean, fit.kernel(LAGS).mean) < 0.2


@pytest.mark.filterwarnings("ignore:the kernel is cut short")
def test_a_covariance_object_is_used_as_it_is(events):
    flat = hawkes.fit(events, support=1, axis="linear", covariance=hx.kernels.RBF(1e3))
    assert np.ptp(flat.kernel(LAGS).mean) < 0.01


@pytest.mark.parametrize("support", [0.3, 0.4])
def test_a_kernel_cut_short_says_what_to_change(support):
    with pytest.warns(hx.HawkaxWarning, match="cut short.*raise support"):
        hawkes.fit(simulate(lambda t: 0.6 * np.exp(-t), 2000, support=9), support=support)


def test_a_heavy_tail_runs_to_the_given_support():
    events = simulate(lambda t: 18 * (1 + 100 * t) ** -1.3, 1000, support=100)
    assert hawkes.fit(events, support=100).kernel(99).quantile(0.5) > 0
