import numpy as np
import pytest
from scipy import stats

import hawkax as hx
from hawkax import hawkes
from tests import oracles

EVENTS = hawkes.simulate(background=1, kernel=oracles.cos_kernel, end=900, seed=4)
SHORT = EVENTS.until(25)


@pytest.fixture(
    scope="module",
    params=[("variational", 1), ("exponential", None), ("sum_exponential", 2), ("power_law", 2)],
    ids=lambda param: param[0],
)
def fit(request):
    return hawkes.fit(EVENTS, method=request.param[0], support=request.param[1])


def plain(fit):
    """The background, the kernel as a function, and where it bends."""
    knots = fit._found.centre.kernels[0][0]._knots
    return fit.background.mean, lambda lags: fit.kernel(lags).mean, [1, *knots[knots < np.inf]]


def test_intensity_uses_only_earlier_events(fit):
    at = np.array([[30.0, -1.0], [SHORT.times[7], 12.3]])
    expected = [oracles.intensity(t, SHORT.times, *plain(fit)[:2]) for t in at.ravel()]
    np.testing.assert_allclose(fit.intensity(SHORT, at), np.reshape(expected, (2, 2)), rtol=1e-9)


def test_held_out_likelihood_conditions_on_the_past(fit):
    times, cut = SHORT.times, SHORT.times[20]
    later = oracles.log_likelihood(times, cut, 25, *plain(fit), scored=times[21:])
    assert fit.log_likelihood(SHORT, start=cut) == pytest.approx(later, abs=1e-6)
    earlier = fit.log_likelihood(SHORT.until(cut))
    assert fit.log_likelihood(SHORT) == pytest.approx(earlier + later, abs=1e-6)


def test_sequences_add_and_do_not_trigger_one_another(fit):
    parts = [SHORT.times, [], SHORT.times[:9] + 0.3]
    alone = sum(fit.log_likelihood(hx.Events(part, start=0, end=25)) for part in parts)
    assert fit.log_likelihood(hx.Events(parts, start=0, end=25)) == pytest.approx(alone)


def test_branching_ratio_is_the_kernels_integral(fit):
    _, kernel, breaks = plain(fit)
    total = oracles.integral(kernel, 0, 60, [*breaks, 3, 10])
    assert fit.branching_ratio.mean == pytest.approx(total)
    assert fit.kernel([-1e-9, 1e9]).quantile(0.9).tolist() == [0, 0]


def test_estimates_keep_the_shape_of_their_lags(fit):
    estimate = fit.kernel(np.full((3, 700), 0.1))
    assert estimate.quantile([0.1, 0.9]).shape == (2, 3, 700)
    assert estimate.mode.shape == estimate.mean.shape == (3, 700)
    assert np.ndim(fit.kernel(0.1).quantile(0.5)) == 0
    assert fit.background.quantile(0.05) < fit.background.mode < fit.background.quantile(0.95)


def test_parents_match_the_ratio_of_intensities(fit):
    background, kernel, _ = plain(fit)
    shares = np.tril(kernel(SHORT.times[:, None] - SHORT.times), -1)
    causes = np.column_stack([np.full(len(SHORT), background), shares])
    causes /= causes.sum(axis=1, keepdims=True)
    parents = fit.parents(SHORT)
    np.testing.assert_allclose(parents.background, causes[:, 0])
    np.testing.assert_allclose(parents.matrix().toarray(), causes[:, 1:], atol=1e-10)
    np.testing.assert_array_equal(parents.most_likely, causes.argmax(axis=1) - 1)
    np.testing.assert_allclose(parents.probability, causes.max(axis=1))


def test_residuals_are_the_compensators_increments(fit):
    few = EVENTS.until(6)
    totals = [oracles.compensator(0, t, few.times, *plain(fit)) for t in few.times]
    check = fit.goodness_of_fit(few)
    np.testing.assert_allclose(check.residuals, np.diff(totals, prepend=0), atol=1e-6)
    assert check.p_value == pytest.approx(stats.kstest(check.residuals, "expon").pvalue)


def test_the_check_accepts_the_models_own_events_and_rejects_others(fit):
    assert fit.goodness_of_fit(fit.simulate(end=4000)).p_value > 0.001
    assert fit.goodness_of_fit(fit.simulate(end=2, sequences=3000)).p_value > 0.001
    regular = np.cumsum(np.random.default_rng(0).gamma(4, 0.125, 1000))
    assert fit.goodness_of_fit(hx.Events(regular)).p_value < 1e-6


def test_forecast_mean_solves_the_renewal_equation(fit):
    history, step = hx.Events([9.0, 9.6, 9.8, 9.85, 9.9, 9.95], start=0, end=10), 0.005
    grid = np.arange(step / 2, 2, step)
    rate = fit.intensity(history, 10 + grid)
    echo = step * fit.kernel(np.arange(len(grid)) * step).mean
    for k in range(len(grid)):
        rate[k] = (rate[k] + echo[1 : k + 1] @ rate[:k][::-1]) / (1 - echo[0] / 2)
    forecast = fit.forecast(history, horizon=2, draws=8000)
    for column, upto in ((25, 0.5), (100, 2)):
        counts, expected = forecast.paths[:, column], step * rate[grid < upto].sum()
        assert abs(counts.mean() - expected) < 4 * counts.std() / np.sqrt(8000) + 0.01 * expected


def test_forecasts_carry_the_uncertainty_of_the_parameters():
    few = EVENTS.until(100)
    fit = hawkes.fit(few, support=1)
    known = np.diff(fit.simulate(end=300, sequences=400).offsets)
    assert fit.forecast(few, horizon=300).counts.std() > 1.5 * known.std()


def test_forecasts_follow_the_seed_and_add_over_sequences(fit):
    two = hx.Events([[1.0], np.linspace(4.5, 5, 30)], start=0, end=[9, 5])
    a, b, c = (fit.forecast(two, horizon=1, seed=seed) for seed in (0, 0, 1))
    assert a.counts.tolist() == b.counts.tolist() != c.counts.tolist()
    quiet, busy = (fit.forecast(two.select(k), horizon=1, seed=2 + k) for k in (0, 1))
    assert busy.mean > 4 * quiet.mean
    assert abs(a.mean - quiet.mean - busy.mean) < 4 * np.sqrt(2) * stats.sem(a.counts)


@pytest.mark.slow
def test_an_explosive_forecast_stops_at_a_stated_limit():
    events = hawkes.simulate(background=10, kernel=lambda t: 8 * np.exp(-5 * t), end=1.3, seed=1)
    fit = hawkes.fit(events, method="exponential")
    with pytest.raises(hx.InputError, match=r"limit of [\d,]+ events.*explosive"):
        fit.forecast(events, horizon=20)
    limit = int(fit.forecast(events, horizon=0.3).quantile(0.9))
    with pytest.warns(hx.HawkaxWarning, match="stopped at the limit"):
        forecast = fit.forecast(events, horizon=0.3, max_events=limit)
    assert forecast.counts.max() == limit == forecast.counts[forecast.stopped].min()


def test_dated_events_take_dates_and_durations():
    dates = np.datetime64("2020-01-01") + (EVENTS.times * 86_400e6).astype("timedelta64[us]")
    events = hx.Events(dates)
    fit = hawkes.fit(events, support=np.timedelta64(24, "h"))
    assert fit.support == 1
    assert fit.forecast(events, horizon=np.timedelta64(1, "W")).times[-1] == 7
    assert fit.intensity(events, dates[5]) == fit.intensity(events, events.times[5])
    with pytest.raises(hx.InputError, match='unit="day"'):
        fit.log_likelihood(hx.Events(dates, unit="hour"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(SHORT, horizon=-1), "horizon must be finite and positive"),
        (lambda fit: fit.kernel([0, np.nan]), "lags is nan at position 1"),
        (lambda fit: fit.kernel(0, source="a"), "no event types"),
        (lambda fit: fit.background.quantile(90), "between 0 and 1"),
        (lambda fit: fit.log_likelihood(SHORT, start=99), "after the window's end"),
        (lambda fit: fit.intensity(hx.Events([[1], [2]]), 1), "give sequence="),
        (lambda fit: fit.simulate(end=-1), "must be finite and positive"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(hx.InputError, match=message):
        call(fit)
