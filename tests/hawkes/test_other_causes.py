"""Clustering that is not triggering: outages, each type's own shapes, and regular trains."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hawkax as hx
from experiments import causes, earthquakes, odd_records
from experiments.scorecard.measuring import CASES
from hawkax import hawkes
from hawkax.hawkes.records.outages import long_waits
from hawkax.hawkes.terms.early_drift import EarlyDrifts, is_on_log_time
from hawkax.hawkes.terms.hazard import rough_hazard
from tests.oracles import exp_kernel

PLAIN = hawkes.simulate(background=1, kernel=exp_kernel, end=200)


@pytest.mark.parametrize("ratio", [0.0, pytest.param(0.4, marks=pytest.mark.slow)])
def test_outages_are_left_out(ratio):
    fit = hawkes.fit(events := causes.record("outages", ratio, 0))
    assert fit.branching_ratio.mean == pytest.approx(ratio, abs=0.08)
    assert "taken as an outage" in " ".join(fit.summary().split())
    waits = np.diff(events.times)
    gaps = np.column_stack([events.times[:-1], events.times[1:]])[waits > 15]
    known = hx.Events(events.times, start=0, end=events.end, gaps=gaps)
    assert fit.log_likelihood(events) == pytest.approx(fit.log_likelihood(known), abs=0.01)


def test_a_row_dated_1970_is_named_and_does_no_harm():
    dates = np.datetime64("2021-01-01") + (PLAIN.times * 864e5).astype("timedelta64[ms]")
    with pytest.warns(hx.HawkaxWarning, match="the event at 1970-01-01T00:00:00 lies far"):
        fit = hawkes.fit(hx.Events(np.append(dates, np.datetime64("1970-01-01"))))
    assert fit.branching_ratio.mean == pytest.approx(
        hawkes.fit(PLAIN).branching_ratio.mean, abs=0.03
    )


@pytest.mark.slow
def test_a_lull_at_the_end_may_or_may_not_last():
    whole = hawkes.simulate(
        background=2, kernel=lambda s: 2 * np.exp(-5 * s), support=3, end=1500, seed=3
    )
    events = hx.Events(whole.times[whole.times < 988], start=0, end=1000)
    lower, upper = hawkes.fit(events).forecast(events, horizon=100).interval()
    assert lower < 30
    assert upper > 333  # the steady mean


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 7])
def test_the_last_lone_events_of_a_dying_record_foretell_no_surge(seed):
    events = odd_records.record("dying", seed)  # log-normal times, of which under one is to come
    forecast = hawkes.fit(events).forecast(events, horizon=events.duration / 10)
    assert forecast.quantile(0.05) == 0
    assert forecast.quantile(0.5) < 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 9])
def test_a_rate_that_starts_high_and_dies_is_not_triggering(seed):
    events = odd_records.record("dying", seed)  # independent times, so the ratio is 0
    fit = hawkes.fit(events)
    assert fit.branching_ratio.interval()[1] < 0.15
    assert fit.forecast(events, horizon=events.duration / 10).quantile(0.95) < 8


@pytest.mark.slow
def test_triggering_is_found_on_a_rate_that_dies(tmp_path):
    rng = np.random.default_rng(0)
    times = young = rng.lognormal(0, 2, 1000)
    while len(young):
        young = np.repeat(young, rng.poisson(0.4, len(young)))
        times = np.append(times, young := young + rng.exponential(1e-3, len(young)))
    events = hx.Events(np.sort(times[times < 500]), start=0.0, end=500.0)
    hx.save(hawkes.fit(events), tmp_path / "f.npz")
    fit, at = hx.load(tmp_path / "f.npz"), np.array([0.1, 1.0, 10.0])
    assert fit.branching_ratio.mean == pytest.approx(0.4, abs=0.08)
    truth = 1000 * stats.lognorm(2).pdf(at)
    np.testing.assert_allclose(fit.background_at(at).mean, truth, rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("exponent", [1.1, 1.3])
def test_a_fall_from_the_start_by_omoris_law_is_still_read_as_aftershocks(exponent):
    lags = 0.01 * np.random.default_rng(0).pareto(exponent - 1, 1000)
    fit = hawkes.fit(hx.Events(np.sort(np.append(0, lags[lags < 365])), start=0.0, end=365.0))
    assert "as aftershocks do" in " ".join(fit.summary().split())
    assert fit.branching_ratio.mean > 0.8


def test_the_prior_on_log_time_expects_as_many_events_in_each_step():
    family = EarlyDrifts(5.0, 1005.0, 0.1, 200, 1.0)
    term = next(family.with_prior({"smooth": 2, "jumps": 0}))
    means = np.sum(np.asarray(term.factor())[:, 1:] ** 2, axis=1)  # less the steady level
    due = np.diff(term.nodes) * (means[1:] + means[:-1]) / 2
    np.testing.assert_allclose(due, 2 * 1000 / 199, rtol=0.01)
    assert is_on_log_time(term)
    assert not is_on_log_time(hawkes.Drift(np.linspace(5, 1005, 32)))


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [None, [(16.6, 32.0)]])
def test_a_drift_does_not_climb_after_the_last_time_that_was_watched(gaps):
    events = hx.Events(odd_records.record("dying", 7).times[:-2], end=32.0, gaps=gaps)
    fit = hawkes.fit(events)
    assert fit.background_at([32.0]).mean < len(events) / 16.6  # the mean rate while watched
    assert fit.forecast(events, horizon=3.2).quantile(0.95) < len(events)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(50, 1e4), min_size=1, max_size=4), st.booleans())
def test_every_event_beside_an_outage_is_watched_for_a_while(silences, at_start):
    waits = np.append(np.random.default_rng(0).exponential(size=200), silences)
    times = np.cumulative_sum(waits[::-1] if at_start else waits, include_initial=True)
    spans = np.array(long_waits(hx.Events(times)))
    assert len(spans) == len(silences)
    watched = np.diff(np.concatenate([times[:1], spans.ravel(), times[-1:]]))[::2]
    assert watched.min() > 0.4  # of a mean wait of 1
    assert watched.sum() < waits[:200].sum() + 1.2 * len(silences)


def test_a_far_forecast_returns_to_the_records_level():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 250, 1600)
    events = hx.Events(
        times[6.4 * rng.random(1600) < 4 + 2.4 * np.sin(times / 20)], start=0, end=250
    )
    found = hawkes.fit(events, background="smooth").forecast(events, horizon=2500, draws=100)
    assert found.quantile(0.5) == pytest.approx(10_000, rel=0.15)


def test_a_vast_horizon_gets_fewer_draws(monkeypatch):
    monkeypatch.setattr("hawkax.hawkes.results.forecasting._MOST_WORK", 1e5)
    with pytest.warns(hx.HawkaxWarning, match="20 draws and not 1,000; it is far longer"):
        assert len(hawkes.fit(PLAIN).forecast(PLAIN, horizon=5000).counts) == 20


@pytest.mark.slow
def test_each_type_has_its_own_cycle_and_trend():
    fit = hawkes.fit(causes.record("cycles by type", 0.4, 0))
    np.testing.assert_allclose(fit.branching_ratio.mean, 0.4 * np.eye(3), atol=0.08)


def test_a_slow_tail_is_pointed_out_and_the_short_lags_are_right():
    with pytest.warns(hx.HawkaxWarning, match='A hidden rate.*background="rough"'):
        fit = hawkes.fit(causes.record("hidden rate", 0.4, 0))
    assert "A hidden rate" in " ".join(fit.summary().split())
    assert fit.branching_ratio_within(1.0).mean == pytest.approx(0.4, abs=0.08)


@pytest.mark.slow
def test_a_rough_background_takes_a_hidden_rate(tmp_path):
    fit = hawkes.fit(events := causes.record("hidden rate", 0.0, 0), background="rough")
    assert fit.branching_ratio.mean < 0.08
    hx.save(fit, tmp_path / "fit")
    assert hx.load(tmp_path / "fit").log_likelihood(events) == fit.log_likelihood(events)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="the evidence cannot tell it from slow triggering")
def test_a_slow_hidden_rate_is_not_triggering():
    assert causes.found(cause="hidden rate", ratio=0.4, seed=0)["is_near"]


def test_the_ratio_within_a_lag_is_the_kernels_integral():
    fit, lags = hawkes.fit(PLAIN), np.linspace(0, 0.3, 3001)
    found = fit.branching_ratio_within([[0, 0.3, np.float64(1e9)]])
    expected = [0, np.trapezoid(fit.kernel(lags).mean, lags), fit.branching_ratio.mean]
    np.testing.assert_allclose(found.mean, [expected], rtol=1e-4)
    np.testing.assert_allclose(found.draws[:, 0, 2], fit.branching_ratio.draws)


HEARTBEAT = causes.renewal(2500, 0, 400)


@pytest.fixture(scope="module")
def beat():
    return hawkes.fit(HEARTBEAT)


def test_a_heartbeats_next_wait(beat):
    assert "a regular train" in " ".join(beat.summary().split())
    found = beat.next_event(HEARTBEAT).wait
    np.testing.assert_allclose(
        np.ravel(found.interval()), stats.gamma(2500, scale=1 / 2500).interval(0.9), rtol=0.01
    )
    assert abs(beat.branching_ratio.mean) < 0.05


def test_a_regular_trains_rate_has_the_error_of_a_mean_wait(beat):
    waits = np.diff(HEARTBEAT.times)
    assert beat.background.mean == pytest.approx(1 / waits.mean(), rel=2e-3)
    assert beat.background.std == pytest.approx(stats.sem(waits) / waits.mean() ** 2, rel=0.4)


@pytest.mark.slow
def test_a_hazard_may_have_a_level_that_wanders():
    whole = causes.wandering(4, 0.5, 0, 4000)
    fit = hawkes.fit(earlier := whole.until(cut := whole.times[2999]))
    assert "a level that wanders" in fit.selection[-1].model
    assert 1 / fit._frame.effects.population.forgetting == pytest.approx(50, rel=0.6)
    steady = hawkes.fit(earlier, sequence_effects=False)
    assert fit.log_likelihood(whole, start=cut) > steady.log_likelihood(whole, start=cut)
    # Far ahead the level is forgotten, so counts vary far less than a level that lasted would.
    lower, upper = fit.forecast(earlier, horizon=whole.end - cut, draws=100).interval(0.98)
    assert 850 < lower < 1000 < upper < 1150
    assert "wanders" not in hawkes.fit(causes.wandering(4, 0.0, 0)).summary()


def test_a_hazards_score_is_the_log_density_of_the_waits(beat):
    waits = np.linspace(0.8, 1.2, 201)
    scores = [beat.log_likelihood(hx.Events([0, wait]), start=0) for wait in waits]
    assert np.trapezoid(np.exp(scores), waits) == pytest.approx(1, abs=0.01)


def test_a_regular_train_goes_on_as_one(beat):
    assert beat.forecast(HEARTBEAT, horizon=30.5, draws=100).interval() == (30, 30)
    waits = np.diff(beat.simulate(end=300).times)
    assert stats.ks_2samp(waits, np.diff(HEARTBEAT.times)).pvalue > 0.01


@pytest.mark.slow
def test_sharp_gaps_and_each_sequences_own_types():
    fit, other = hawkes.fit(causes.reviewers(100, 0)), causes.reviewers(100, 1)
    parts = fit.log_likelihood(other, start=other.start, parts=True)
    count = len(other) - other.num_sequences
    assert parts.time / count > 0.3 * np.log(0.3 / 0.005) + 0.7 * np.log(0.7 / 0.1) - 0.1
    # Dirichlet's rule, which is the best prediction of a sequence's types from its past.
    seen = np.cumsum(np.eye(4)[np.array(other.types, int)].reshape(100, 40, 4), axis=1)
    chances = np.sum(np.diff(seen, axis=1) * (seen[:, :-1] + 1), axis=2) / np.arange(5, 44)
    assert parts.type / count > np.log(chances).mean() - 0.05
    new = fit.simulate(end=20, sequences=100)
    favourites = [np.bincount(np.array(new.select(k).types, int)).max() for k in range(100)]
    assert sum(favourites) / len(new) == pytest.approx(seen[:, -1].max(axis=1).mean() / 40, abs=0.1)


def test_waits_on_a_clocks_ticks_get_no_spikes_in_their_hazard():
    waits = np.sort(np.diff(np.round(causes.renewal(100, 0).times, 2)))
    assert np.diff(rough_hazard(waits, 31, 1000).nodes).min() > 1e-4


@pytest.mark.slow
def test_a_regular_train_that_slows_down_gets_a_drift():
    steady = causes.renewal(4, 0, 700).times
    fit = hawkes.fit(hx.Events(steady * (1 + steady / 4000)), inhibition=True)
    assert fit.hyperparameters["background"] == "a drift"


@pytest.mark.slow
@pytest.mark.parametrize(("types", "least"), [(False, 2.48), (True, 0.556)])
def test_amazon(data_folder, types, least):
    assert causes.amazon(types=types, seed=0)["per_event"] > least


@pytest.mark.slow
def test_aftershocks_without_their_magnitudes_are_not_left_to_a_drift():
    for seed in range(3):
        events = hx.Events(earthquakes.simulate(3000, seed, strength=1.4).times, start=0, end=3000)
        steady = hawkes.fit(events, background="constant").branching_ratio.mean
        assert hawkes.fit(events).branching_ratio.mean == pytest.approx(steady, abs=0.05)


@pytest.mark.slow
def test_a_hidden_rate_is_warned_of_among_types_too():
    times = causes.record("hidden rate", 0.0, 1).times
    with pytest.warns(hx.HawkaxWarning, match="A hidden rate"):
        hawkes.fit(hx.Events(times, types=np.random.default_rng(0).random(len(times)) < 0.5))


@pytest.mark.slow
def test_a_cascades_slow_start_is_no_outage_and_main_shocks_do_not_move_the_ratio():
    for case, seed in ("slow: explosive", 4), ("main shocks", 0):
        with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
            fit = hawkes.fit(CASES[case].make(seed).fitted)
        assert fit.selection[-1].model in ("constant", "constant, already under way", "a drift")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkax.HawkaxWarning")
def test_a_record_that_is_all_one_aftershock_sequence():
    lags = 0.2 * np.random.default_rng(0).pareto(0.4, 2000)  # 7 are due in (100, 110)
    fit = hawkes.fit(events := hx.Events(np.sort(10 + lags[lags < 90]), start=0, end=100))
    assert "as aftershocks do" in " ".join(fit.summary().split())
    assert fit.forecast(events, horizon=events.end / 10, draws=200).quantile(0.5) < 10
