"""Backgrounds that are not steady: found with no options, given, or carried past the record."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import hawkax as hx
from experiments.backgrounds import END, LAG, SHAPES, record
from experiments.features import cluster
from hawkax import hawkes
from hawkax.hawkes.backgrounds.jumps import find_jumps
from hawkax.hawkes.terms.base import Instants
from hawkax.hawkes.terms.products import Product, Response

slow = pytest.mark.slow
QUICK = {("rush_hours", 0.45), ("closed_hours", 0), ("jump", 0.45)}


def hours(shape, ratio, **options):
    return hx.Events(record(shape, ratio, 0, 2000), start=0, end=END, **options)


def poisson(rate, most, end, seed=0):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, end, rng.poisson(most * end))
    return np.sort(times[rng.random(len(times)) * most < rate(times)])


@pytest.mark.parametrize(
    ("shape", "ratio"),
    [
        pytest.param(*case, marks=() if case in QUICK else slow)
        for case in itertools.product(SHAPES, (0, 0.45))
    ],
)
def test_no_shape_of_background_is_read_as_triggering(shape, ratio):
    fit = hawkes.fit(hours(shape, ratio))
    assert fit.branching_ratio.mean == pytest.approx(ratio, abs=0.08)
    assert (fit.link_probability > 0.5) == (ratio > 0)
    assert fit.background.mean == pytest.approx(2000 * (1 - ratio) / END, rel=0.2)
    times = np.linspace(0, END, 4001)
    found, truth = fit.background_at(times).mean, SHAPES[shape](times)
    assert np.mean(np.abs(found / found.mean() - truth / truth.mean())) < 0.2


@pytest.mark.slow
def test_dates_get_the_calendar_and_numbers_their_own_period(tmp_path):
    times = record("weekends", 0, 0, 2000)
    dated = hx.Events(np.datetime64("2024-01-01") + (times * 3.6e12).astype("timedelta64[ns]"))
    fit = hawkes.fit(dated)
    assert "a daily cycle times a weekly cycle" in fit.summary()
    assert fit.hyperparameters["periods"] == pytest.approx([1, 7])
    saturday, monday = (np.datetime64(f"2025-03-{day}T01:00") for day in ("01", "03"))
    assert fit.background_at(saturday).mean < 0.5 * fit.background_at(monday).mean
    hx.save(fit, tmp_path / "fit.npz")
    again = hx.load(tmp_path / "fit.npz")
    assert again.summary() == fit.summary()
    assert again.log_likelihood(dated) == fit.log_likelihood(dated)
    numbers = hawkes.fit(hours("odd_period", 0))
    assert numbers.hyperparameters["periods"] == pytest.approx([17.3], rel=2e-3)


def test_a_constant_background_can_be_forced():
    fit = hawkes.fit(hours("sine", 0), background="constant")
    assert fit.hyperparameters["background"] == "constant"
    assert fit.branching_ratio.mean > 0.7


@pytest.mark.parametrize("method", ["exponential", pytest.param("em", marks=slow)])
def test_other_methods_get_the_background_too(method):
    assert hawkes.fit(hours("sine", 0.45), method=method).branching_ratio.mean == pytest.approx(
        0.45, abs=0.08
    )


def test_types_whose_cycles_cancel_are_each_seen():
    day, night = (poisson(lambda t, s=s: 1 + 0.8 * s * np.sin(t), 2, 600, 2 + s) for s in (1, -1))
    fit = hawkes.fit(hx.Events(np.append(day, night), types=[0] * len(day) + [1] * len(night)))
    assert fit.spectral_radius.mean < 0.08


def test_times_on_a_lattice_are_not_a_cycle():
    days = np.random.default_rng(0).choice(40_000, 300, replace=False)
    fit = hawkes.fit(hx.Events(np.datetime64("1900-01-01") + days.astype("m8[D]")))
    assert fit.hyperparameters["background"] == "constant"


@pytest.mark.slow
def test_where_drift_and_a_tail_look_alike_the_interval_holds_both():
    fits = (hawkes.fit(hx.Events(poisson(lambda t: t / 500, 2, 1000, seed))) for seed in range(8))
    doubtful = next(fit for fit in fits if "cannot tell a drift" in fit.summary())
    draws = doubtful.branching_ratio.draws
    assert np.mean(draws < 0.05) > 0.03 < np.mean(draws > 0.8)


@pytest.mark.parametrize("onset", [0, 400])
def test_an_aftershock_sequence_is_not_drift(onset):
    times = poisson(lambda t: 0.3 + 200 * (t > onset) / (np.abs(t - onset) + 0.5), 401, 1000)
    fit = hawkes.fit(hx.Events(times))
    assert fit.branching_ratio.mean > 0.7
    assert "aftershocks" in fit.summary()


def test_scores_and_forecasts_follow_a_level_that_moves_after_the_fit():
    def rate(t):
        return np.where(t < 1000, 1 + t / 500, 8)

    times = poisson(rate, 8, 1400)
    events, later = hx.Events(times, start=0, end=1400), times[times > 1000]
    fit = hawkes.fit(events.until(1000))
    best = len(later) * np.log(8) - 8 * 400
    assert best - 0.05 * len(later) < fit.log_likelihood(events, start=1000) < best + 5
    lower, upper = fit.forecast(events, horizon=50).interval()
    assert 250 < lower < 400 < upper < 600
    # Nothing that comes later may change the rate at a time.
    assert fit.intensity(events, 1100.5) == pytest.approx(fit.intensity(events.until(1101), 1100.5))
    near, far = (fit.forecast(events.until(1000), horizon=h).counts for h in (20, 400))
    assert far.std() / far.mean() > near.std() / near.mean()


def test_gaps_are_not_watched():
    times, gaps = record("steady", 0.45, 0, 3000), [(100, 400), (350, 500), (900, 1000)]
    seen = times[~(((times > 100) & (times < 500)) | ((times > 900) & (times < 1000)))]
    events = hx.Events(seen, start=0, end=END, gaps=gaps)
    assert (events.duration, events.until(300).duration) == (END - 500, 100)
    fit = hawkes.fit(events)
    assert fit.hyperparameters["background"] == "constant"
    assert fit.branching_ratio.mean == pytest.approx(0.45, abs=0.06)
    assert fit.goodness_of_fit(events).p_value > 0.01
    assert fit.forecast(events.until(700), horizon=100).mean == pytest.approx(3e5 / END, rel=0.15)


@given(st.integers(0, 99), st.floats(0, 60))
def test_the_likelihood_with_gaps_matches_a_direct_sum(seed, start):
    rng, fit = np.random.default_rng(seed), _exponential()
    gaps = np.sort(rng.uniform(-5, 65, 6)).reshape(3, 2)
    times = np.sort(rng.uniform(0, 60, 40))
    times = times[np.searchsorted(gaps.ravel(), times) % 2 == 0]
    mu, weight, decay = fit.background.mean, fit.branching_ratio.mean, fit.parameters["decay"].mean
    lags = times[:, None] - times[None]
    rates = mu + weight * decay * np.sum(np.exp(-decay * np.abs(lags)) * (lags > 0), axis=1)

    def total(t):
        return mu * t - weight * np.expm1(-decay * np.maximum(t - times, 0)).sum()

    watched = np.clip([start, *gaps.ravel(), 60], start, 60).reshape(-1, 2)
    expected = np.log(rates[times > start]).sum() - sum(total(b) - total(a) for a, b in watched)
    events = hx.Events([times, times], start=0, end=60, gaps=gaps)
    assert fit.log_likelihood(events, start=start) == pytest.approx(2 * expected, abs=1e-8)


def _exponential(kept=[]):  # noqa: B006
    if not kept:
        kept.append(hawkes.fit(hours("steady", 0.45).until(300), method="exponential"))
    return kept[0]


@pytest.mark.parametrize(
    ("gaps", "message"),
    [
        ([(1.5, 2.5)], "event at 2 is in the gap"),
        ([(3, 1)], "before it starts"),
        ([1, 2, 3], "pairs"),
    ],
)
def test_bad_gaps_are_named(gaps, message):
    with pytest.raises(hx.InputError, match=message):
        hx.Events([1, 2, 3], gaps=gaps)


@pytest.fixture(scope="module")
def driven():
    """A rough series, and Poisson events at its rate. No drift or cycle could follow it."""
    steps = np.arange(0.0, 1200, 4)
    volume = np.random.default_rng(1).gamma(2, 1, len(steps))
    times = poisson(lambda t: volume[(t // 4).astype(int)], volume.max(), 1000)
    return hx.Events(times, start=0, end=1000), (steps, volume)


def test_the_background_follows_a_covariate(driven):
    events, (steps, volume) = driven
    assert hawkes.fit(events).branching_ratio.mean > 0.3
    fit = hawkes.fit(events, covariates={"volume": (steps, volume)})
    assert fit.branching_ratio.mean < 0.05
    assert "At the highest volume" in fit.summary()
    assert np.mean(np.abs(fit.background_at(steps + 1).mean - volume)) < 0.15
    assert fit.forecast(events, horizon=100).mean == pytest.approx(
        4 * volume[250:275].sum(), rel=0.1
    )
    with pytest.warns(hx.HawkaxWarning, match="holds its last value"):
        fit.forecast(events, horizon=300, draws=10)


@pytest.mark.parametrize("form", ["number", "function", "series"])
def test_a_known_background_is_kept_as_it_is(form, driven):
    scale = 2000 * 0.55 / END
    events, background, ratio, mean = {
        "number": (hours("steady", 0.45), scale, 0.45, scale),
        "function": (hours("sine", 0.45), lambda t: scale * SHAPES["sine"](t), 0.45, scale),
        "series": (*driven, 0, driven[1][1][:250].mean()),
    }[form]
    fit = hawkes.fit(events, background=background)
    assert fit.branching_ratio.mean == pytest.approx(ratio, abs=0.05)
    assert fit.background.interval() == pytest.approx((mean, mean), rel=1e-6)
    assert fit.forecast(events, horizon=48).mean > 0
    assert fit.kernel(LAG).mean == pytest.approx(ratio / LAG / np.e, abs=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": [1, 2]}, "must be like"),
        ({"covariates": {"x": ([0, 9], [1, 1])}}, "never changes"),
        ({"covariates": {"x": ([0, 9], [1, np.nan])}}, "is nan at position 1"),
        ({"covariates": {"x": ([50, 51], [1, 2])}}, "runs from 50 to 51"),
        ({"covariates": {"x": ([0, 5], [1, 2])}, "background": False}, "leave out background"),
        ({"background": lambda t: t - 4}, "cannot be negative"),
        ({"background": ([0, 5], [0, 1])}, "nothing else to cause it"),
        ({"background": 1.0, "method": "em"}, "needs the default method"),
    ],
)
def test_bad_series_are_named(options, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.fit(hx.Events(np.sqrt(np.arange(1.0, 80))), **options)


@pytest.fixture(scope="module")
def term():
    cycle, drift = hawkes.Cycle(np.array([0, 0.3, 1.1, 2.0])), hawkes.Drift(np.array([1.0, 4, 6]))
    series = Response.series(np.array([0.0, 2.5, 5]), np.array([1.0, 3, 0.5]))
    return Product(cycle, ((drift, np.array([1, 0.2, 2])), series), 1.0)


@given(st.floats(-3, 9), st.floats(-3, 9))
def test_a_product_integrates_as_quadrature_does(term, a, b):
    grid = np.linspace(a, b, 200_001)
    expected = integrate.trapezoid(term.rows(Instants(grid)), grid, axis=0)
    found = term.integral(Instants(np.array([b]))) - term.integral(Instants(np.array([a])))
    np.testing.assert_allclose(found[0], expected, atol=2e-4)


@pytest.mark.slow
def test_a_product_is_simulated_at_its_rate():
    fit = hawkes.fit(hours("growing_cycle", 0, unit="hour"))
    assert fit.hyperparameters["background"] == "a daily cycle times a drift"
    grid, times = np.linspace(0, END, 20_001), fit.simulate(end=END, sequences=5).times
    running = integrate.cumulative_trapezoid(fit.background_at(grid).mean, grid, initial=0)
    assert len(times) == pytest.approx(5 * running[-1], rel=0.04)
    assert stats.kstest(np.interp(times, grid, running / running[-1]), "uniform").pvalue > 0.001


@given(st.integers(20, 90), st.integers(110, 180), st.booleans())
def test_steps_are_found_where_they_are(up, down, closed):
    counts = np.where((np.arange(200) >= up) & (np.arange(200) < down), 30.0, 10.0)
    assert sorted(find_jumps(counts, np.ones(200), 5, 4, closed=closed)) == [up, down]


def test_events_after_a_baselines_rate_has_fallen_to_zero_are_impossible():
    times = poisson(lambda t: 2.0 * (t < 400), 2, 500)
    fit = hawkes.fit(
        hx.Events(times, start=0, end=500), method="exponential", background="smooth", support=1
    )
    with pytest.warns(hx.HawkaxWarning, match="stays above 0"):
        assert fit.log_likelihood(hx.Events([*times, 550], start=0, end=600)) == -np.inf


@pytest.mark.slow
def test_a_hopeless_model_of_a_long_record_is_rejected_on_a_sample():
    events = cluster(0.4, 30_000, 0, background=lambda t: 1 + 0.6 * np.sin(t / 4000))
    fit = hx.hawkes.fit(events, support=2.0)
    assert {trial.model for trial in fit.selection if "on a sample" in trial.reason} >= {"constant"}
    assert fit.branching_ratio.mean == pytest.approx(0.4, abs=0.02)
