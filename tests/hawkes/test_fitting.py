"""Awkward input, for every method."""

import functools
import warnings

import numpy as np
import pytest

import hawkax as hx
from experiments import synthetic
from hawkax import hawkes
from hawkax.hawkes.inference import targets
from hawkax.hawkes.methods import METHODS
from tests.oracles import exp_kernel, relative_error

pytestmark = pytest.mark.usefixtures("short_chains")
every_method = pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[pytest.mark.slow] * (m == "gibbs")) for m in METHODS]
)
LAGS = np.linspace(0.01, 1, 50)
TIMES = hawkes.simulate(background=1, kernel=exp_kernel, end=800, seed=5).times


def fit_of(times, method, start=0, end=800, **options):
    return hawkes.fit(hx.Events(times, start=start, end=end), method=method, **options)


@functools.cache
def plain_fit(method):
    return fit_of(TIMES, method)


@every_method
@pytest.mark.parametrize(("scale", "shift"), [(86_400, 0), (1e-6, 0), (1, 1.6e9)])
def test_new_units_give_the_same_fit(method, scale, shift):
    plain = plain_fit(method)
    moved = fit_of(scale * TIMES + shift, method, shift, scale * 800 + shift)
    assert relative_error(scale * moved.kernel(scale * LAGS).mean, plain.kernel(LAGS).mean) < 2e-3
    assert scale * moved.background.mean == pytest.approx(plain.background.mean, rel=2e-3)
    assert moved.branching_ratio.interval() == pytest.approx(
        plain.branching_ratio.interval(), rel=0.01
    )


@every_method
def test_order_does_not_matter_and_the_same_seed_repeats(method):
    shuffled = fit_of(np.random.default_rng(0).permutation(TIMES), method)
    np.testing.assert_array_equal(shuffled.kernel(LAGS).draws, plain_fit(method).kernel(LAGS).draws)


@every_method
@pytest.mark.parametrize("step", [0.05, 1.0])
def test_rounded_times_make_no_spike_at_lag_zero(method, step):
    with pytest.warns(hx.HawkaxWarning, match=f"rounded to {step:g}"):
        fit = fit_of(np.ceil(TIMES / step) * step, method)
    assert fit.kernel(np.linspace(0, 1, 2001)).mean.max() < 1.4 * exp_kernel(0)
    assert fit.branching_ratio.mean == pytest.approx(0.5, abs=0.12)
    assert "spread within" in fit.summary()


@every_method
def test_three_ties_and_one_more_event(method):
    with pytest.raises(hx.InputError, match="tied"):
        hawkes.fit(hx.Events([1, 1, 1, 2]), method=method, ties="error")
    with pytest.warns(hx.HawkaxWarning) as caught:
        fit = hawkes.fit(hx.Events([1, 1, 1, 2]), method=method)
    said = " ".join(str(warning.message) for warning in caught)
    assert "rounded to 1 (2 ties)" in said
    assert "only 4 events" in said
    assert fit.kernel(np.linspace(0, 1, 100)).mean.max() < 20


@every_method
@pytest.mark.parametrize("times", [[], [3.0]])
def test_no_events_or_one(method, times):
    with pytest.raises(hx.InputError, match="at least two events"):
        fit_of(times, method)


@every_method
@pytest.mark.parametrize("count", [2, 3, 7])
def test_a_handful_of_events_gives_finite_answers(method, count):
    events = hx.Events(TIMES[:count])
    with pytest.warns(hx.HawkaxWarning):
        fit = hawkes.fit(events, method=method)
    assert np.isfinite([fit.log_likelihood(events), *fit.branching_ratio.interval()]).all()


@every_method
def test_an_empty_sequence_counts_as_exposure(method):
    events = hx.Events([TIMES, [], TIMES[TIMES < 100]], start=0, end=[800, 60, 100])
    fit = hawkes.fit(events, method=method, support=1, sequence_effects=False)
    # At the optimum, the background is the expected number of immigrants over the time watched.
    watched = fit.parents(events).background.sum() / fit.background.mean
    assert watched == pytest.approx(960, abs=6)


@pytest.mark.parametrize("method", ["exponential", "sum_exponential", "power_law"])
def test_a_baseline_says_why_it_cannot_use_locations(method):
    places = np.random.default_rng(0).random((len(TIMES), 2))
    with pytest.raises(hx.InputError, match="shape in time alone, so cannot use locations"):
        hawkes.fit(hx.Events(TIMES, locations=places), method=method)


@every_method
@pytest.mark.slow
def test_a_poisson_record_has_almost_no_triggering(method):
    records = np.random.default_rng(0).uniform(0, 800, (3, 2000))
    ratios = [fit_of(times, method).branching_ratio.mean for times in records]
    assert np.median(ratios) < 0.05


@every_method
def test_cascades_without_a_background(method):
    def kernel(lags):
        return 0.85 * 2 * np.exp(-2 * lags)

    events = hawkes.simulate(background=0, kernel=kernel, end=30, sequences=280)
    fit = hawkes.fit(events, method=method, background=False)
    assert fit.background.mean == fit.background.std == 0
    assert relative_error(fit.kernel(LAGS).mean, kernel(LAGS)) < 0.15
    assert fit.goodness_of_fit(events).p_value > 0.01
    assert fit.simulate(end=30, sequences=3).times[0] == 0


@every_method
@pytest.mark.slow
def test_an_explosive_record_is_fitted_as_explosive(method):
    events = hawkes.simulate(background=10, kernel=lambda t: 8 * np.exp(-5 * t), end=1.3, seed=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the kernel is cut short")
        fit = hawkes.fit(events, method=method, support=1)
    assert fit.branching_ratio.mean > 1
    assert "not stationary" in fit.summary()


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"gibbs"}))
def test_running_out_of_steps_warns(method, monkeypatch):
    monkeypatch.setattr(targets, "_GAIN_TOLERANCE", -np.inf)  # or one pass would be enough
    with pytest.warns(hx.ConvergenceWarning, match="max_steps"):
        fit = fit_of(TIMES, method, support=1, max_steps=1)
    assert not fit.diagnostics.converged
    assert "NOT CONVERGED" in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": -1}, "support must be finite and positive"),
        ({"support": np.nan}, "support is nan"),
        ({"method": "varitional"}, "did you mean 'variational'"),
        ({"lenghtscale": 1}, "did you mean 'lengthscale'"),
        ({"method": "power_law", "axis": "log"}, "takes no options"),
        ({"variance": 0}, "variance must be"),
        ({"background": None}, "True or False"),
        ({"background": -1.5}, "background must be finite and positive"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"background": False, "support": 1}, "must exceed the longest gap"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.fit(hx.Events(TIMES), **options)


def test_a_bare_array_is_refused_with_the_remedy():
    with pytest.raises(hx.InputError, match=r"Events\(times"):
        hawkes.fit(TIMES)


@pytest.mark.slow
def test_a_flat_kernel_is_covered_up_to_its_edge():
    lags, covered = np.linspace(0.75, 0.9, 10), []
    for seed in range(6):
        lower, upper = hx.hawkes.fit(synthetic.record("box", 3000, seed)).kernel(lags).interval()
        covered.append((lower < 0.5) & (upper > 0.5))
    assert np.mean(covered) > 0.7
