"""Counts with noise beyond Poisson's, and their forecasts by bin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hawkax as hx
from experiments import counts
from experiments.counts import FLU, daily, noisy
from hawkax import hawkes
from hawkax.hawkes.likelihood.counts import negative_binomial, normaliser

WEEKDAYS = np.array([1.4, 1.2, 1.0, 1.0, 1.0, 0.8, 0.6])


def reports(seed, days=400, ratio=0.5, level=50.0, dispersion=0.05):
    """Negative binomial counts that follow the three days before, reported by weekday."""
    rng, found = np.random.default_rng(seed), np.full(days + 3, 2 * level)
    for day in range(3, days + 3):
        mean, factor = (
            level + ratio * found[day - 3 : day] @ [0.2, 0.3, 0.5],
            WEEKDAYS[(day - 3) % 7],
        )
        found[day] = noisy(mean * factor, dispersion, rng) / factor
    return daily(np.rint(found[3:] * np.resize(WEEKDAYS, days)))


EVENTS = reports(0)


@pytest.fixture(scope="module")
def fit():
    return hawkes.fit(EVENTS)


@given(st.integers(0, 10**6), st.floats(1e-3, 1e6), st.floats(0.1, 10), st.floats(1e-6, 10))
def test_the_law_is_scipys_negative_binomial(count, rate, width, dispersion):
    found = negative_binomial(count, rate, width, dispersion) + normaliser(count, width, dispersion)
    expected = stats.nbinom.logpmf(count, 1 / dispersion, 1 / (1 + dispersion * rate * width))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize(("mean", "dispersion"), [(5, 0.5), (20, 0.2), (1e6, 0.01), (1e6, 0)])
def test_independent_counts_have_no_triggering(mean, dispersion):
    found = counts.independent(mean=mean, dispersion=dispersion, seed=0)
    assert found["is_low"]
    assert found["reaches_0"]


def test_the_ratio_the_dispersion_and_the_weekdays_are_found(fit):
    assert abs(fit.branching_ratio.mean - 0.5) < 3 * fit.branching_ratio.std < 0.3
    assert fit.hyperparameters["dispersion"] == pytest.approx(0.05, rel=3 * np.sqrt(2 / 400) * 1.2)
    np.testing.assert_allclose(fit.hyperparameters["weekday_factors"], WEEKDAYS, rtol=0.1)
    assert "overdispersion=False" in fit.summary()
    assert fit.goodness_of_fit(EVENTS).p_value > 0.01
    weights = fit.kernel(np.arange(fit.support + 1)).mean
    assert (weights[0], weights.sum()) == pytest.approx((0, fit.branching_ratio.mean))


def by_hand(fit, values):
    """The mean of the last count, from those before it."""
    factors = np.resize(fit._frame.reporting.weekdays, len(values))
    lags = np.arange(len(values) - 1, -1, -1)
    return factors[-1] * (fit.background.mean + fit.kernel(lags).mean @ (values / factors))


def test_a_score_is_the_log_probability_of_a_count_given_those_before(fit):
    mean, dispersion = by_hand(fit, EVENTS.counts), fit.hyperparameters["dispersion"]
    expected = stats.nbinom.logpmf(EVENTS.counts[-1], 1 / dispersion, 1 / (1 + dispersion * mean))
    assert fit.log_likelihood(EVENTS, start=399) == pytest.approx(expected)
    np.testing.assert_allclose(fit.intensity(EVENTS, [399, 399.5, 399.9]), mean)


def test_the_next_bin_is_forecast_with_that_law(fit):
    found = fit.forecast(EVENTS, horizon=10, draws=4000)
    mean = by_hand(fit, np.append(EVENTS.counts, 0))
    variance = mean + fit.hyperparameters["dispersion"] * mean**2
    assert found.by_bin.shape == (4000, 10)
    assert found.by_bin[:, 0].mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 4000))
    assert found.by_bin[:, 0].var() == pytest.approx(variance, rel=0.12)
    for part in (found.by_bin, found.by_type, found.by_sequence):
        np.testing.assert_array_equal(part.sum(axis=1), found.counts)
    assert fit.forecast(EVENTS, horizon=0.5).mean == pytest.approx(mean / 2, rel=0.05)
    few = fit.forecast(EVENTS, horizon=2, draws=5)
    np.testing.assert_array_equal(np.diff(few.events.offsets), few.counts)


def test_a_million_a_day_are_forecast():
    events = reports(1, 100, level=5e5)
    lower, upper = hawkes.fit(events, kernel=[0, 5, 3, 2]).forecast(events, horizon=14).interval()
    assert 1e7 < lower < 1.4e7 < upper < 1.8e7


def test_poisson_counts_are_forecast_by_bin_as_their_events_would_be():
    times = hawkes.simulate(background=5, kernel=lambda t: np.exp(-2 * t), end=300).times
    events = daily(np.histogram(times, np.arange(301))[0])
    fit = hawkes.fit(events, overdispersion=False)
    by_bin = fit.forecast(events, horizon=20, draws=2000).by_bin[:, 10:].sum(axis=1)
    made = fit.simulate(end=20, sequences=2000)
    by_event = np.bincount(made.sequence[made.times > 10])
    assert by_bin.mean() == pytest.approx(by_event.mean(), rel=0.03)
    assert by_bin.var() == pytest.approx(by_event.var(), rel=0.25)


def test_a_fit_of_counts_also_reads_times(fit):
    times = hx.Events([0.5, 2.0], start=0, end=3)
    expected = fit.background.mean + fit.kernel([2.0, 0.5]).mean.sum()
    assert fit.intensity(times, 2.5) == pytest.approx(expected)


def test_unknown_counts_and_reports_not_made_leave_the_fit_as_it_was(fit):
    values, known = EVENTS.counts.copy(), np.arange(400) // 5 != 30
    values[[50, 120]], values[[200, 201, 300]] = 0, np.nan
    events = hx.Events(EVENTS.times[known], counts=values[known], gaps=[(150, 155)])
    found = hawkes.fit(events)
    assert found.branching_ratio.mean == pytest.approx(fit.branching_ratio.mean, abs=0.06)
    assert found.hyperparameters["dispersion"] == pytest.approx(
        fit.hyperparameters["dispersion"], rel=0.1
    )
    assert "reports not made: 2" in " ".join(found.summary().split())


def test_noise_that_types_share_makes_no_links_and_widens_the_total():
    rng = np.random.default_rng(0)
    values = rng.poisson(np.outer(rng.gamma(25, 1 / 25, 100), [1e3, 3e3, 1e4]))
    fit = hawkes.fit(events := daily(values))
    assert fit.link_probability.max() < 0.5
    assert fit.hyperparameters["noise_correlation"] > 0.9
    assert fit.forecast(events, horizon=1).counts.std() == pytest.approx(0.2 * 14e3, rel=0.2)


@pytest.mark.slow
def test_a_link_between_overdispersed_types_is_found():
    rng = np.random.default_rng(0)
    first = noisy(np.full(401, 30), 0.3, rng)
    fit = hawkes.fit(daily(np.column_stack([first[1:], noisy(10 + 0.6 * first[:-1], 0.1, rng)])))
    np.testing.assert_array_equal(fit.link_probability > 0.9, [[0, 0], [1, 0]])
    assert abs(fit.branching_ratio.mean[1, 0] - 0.6) < 3 * fit.branching_ratio.std[1, 0] < 0.2


@pytest.mark.slow
def test_sequences_of_unequal_level_are_not_triggering():
    values = noisy(np.geomspace(10, 200, 8)[:, None] * np.ones(60), 0.1, np.random.default_rng(0))
    events = hx.Events([np.arange(60)] * 8, counts=list(values))
    fit = hawkes.fit(events)
    assert fit.branching_ratio.mean < 0.15
    found = fit.forecast(events, horizon=10).by_sequence.mean(axis=0)
    np.testing.assert_allclose(found, 10 * values.mean(axis=1), rtol=0.15)


def test_a_backtest_of_counts():
    found = hawkes.backtest(
        EVENTS.until(120), horizon=7, periods=3, kernel=[0, 5, 3, 2], ratio="constant"
    )
    assert list(found.draws) == ["hawkes", "last", "poisson"]
    assert found.observed.tolist() == [EVENTS.counts[int(t) :][:7].sum() for t in found.origins]
    before = EVENTS.counts[: int(found.origins[0])][-7:].sum()
    assert found.draws["last"][0].mean() == pytest.approx(before, rel=0.02)
    # Bracher et al. (2021) define it by the median's error and eleven interval scores.
    levels = 1 - np.array([0.02, 0.05, *np.arange(1, 10) / 10])
    median = np.quantile(found.draws["hawkes"], 0.5, axis=1, method="inverted_cdf")
    parts = [(1 - level) / 2 * found.interval_score(level) for level in levels]
    expected = (np.abs(median - found.observed).mean() / 2 + sum(parts)) / 11.5
    assert found.weighted_interval_score() == pytest.approx(expected, rel=0.01)
    with pytest.raises(hx.InputError, match="whole number of the record's bins"):
        hawkes.backtest(EVENTS, horizon=2.5)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (hx.Events(np.arange(30.0)), {"overdispersion": True}, "these events are times"),
        (EVENTS, {"overdispersion": "yes"}, "True, False or"),
        (EVENTS, {"overdispersion": False, "background": False}, "need a background"),
        (EVENTS, {"ratio": "moving"}, "constant"),
        (EVENTS, {"kernel": "gamma"}, "weights by bin"),
        (EVENTS, {"kernel": [0, -1]}, "not negative"),
        (EVENTS, {"kernel": [0, 0]}, "zero at every lag"),
        (EVENTS, {"kernel": FLU, "lengthscale": 1.0}, "no shape to learn"),
        (EVENTS, {"kernel": FLU, "method": "em"}, "default method"),
        (daily([5, 3, 0, 0, 0, 0, 20]), {"kernel": [0, 1], "background": False}, "imported"),
    ],
)
def test_bad_options_are_named(events, options, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.fit(events, **options)
