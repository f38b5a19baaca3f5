"""Kernels that span many events: beside a drift, in a take-off, and in a process under way."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import hawkax as hx
from experiments.slow_triggering import record, windows
from hawkax import hawkes
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points

NODES = np.array([0, 0.4, 1.5, 2, 4.5])


@given(st.integers(0, 999))
def test_unseen_events_add_what_a_dense_comb_of_them_would(seed):
    rng, step = np.random.default_rng(seed), 2e-4
    gaps = np.sort(rng.uniform(0.5, 11.5, 6)).reshape(3, 2)
    events = hx.Events([[0.2], [], [11.8]], start=0, end=12, gaps=gaps)
    comb, times = np.arange(-5, 12, step) + step / 2, np.sort(rng.uniform(0, 12, 9))
    comb = comb[(comb < 0) | (np.searchsorted(gaps.ravel(), comb) % 2 == 1)]
    rates, term, sequence = rng.random(5), hawkes.Trigger(NODES), seed % 3
    with_them, without = (
        Points(history := History.of(events, frame, True), history.timeline.at(times, sequence))
        for frame in (Frame(unseen=np.array([3.0])), Frame())
    )
    lags, grid = times[:, None] - comb, np.linspace(0, 4.5, 9001)
    totals = integrate.cumulative_trapezoid(np.interp(grid, NODES, rates), grid, initial=0)
    rows, integrals = (
        (ask(with_them) - ask(without)) @ rates for ask in (term.rows, term.integral)
    )
    direct = 3 * step * np.interp(lags, NODES, rates, left=0, right=0).sum(axis=1)
    np.testing.assert_allclose(rows, direct, atol=3e-3)
    direct = 3 * step * np.interp(lags, grid, totals).sum(axis=1)
    np.testing.assert_allclose(np.diff(integrals), np.diff(direct), atol=5e-3)


@pytest.fixture(scope="module")
def trials():
    return (events := windows(0)), hawkes.fit(events)


def test_windows_on_a_steady_process_allow_for_what_came_before(trials):
    events, fit = trials
    lower, upper = fit.branching_ratio.interval(0.95)
    assert lower < 0.6 < upper < lower + 0.3
    assert "while it was not watched" in fit.summary()
    assert fit.goodness_of_fit(events).p_value > 0.01
    expected = fit.background.mean + fit.branching_ratio.mean * len(events) / 60
    assert fit.intensity(events, 0.0, sequence=3) == pytest.approx(expected)
    causes = fit.parents(events)
    np.testing.assert_allclose(causes.matrix().sum(axis=1) + causes.background, 1)


def test_a_saved_fit_keeps_its_unseen_events(trials, tmp_path):
    events, fit = trials
    hx.save(fit, tmp_path / "fit.npz")
    assert hx.load(tmp_path / "fit.npz").log_likelihood(events) == fit.log_likelihood(events)


def test_windows_that_do_start_empty_are_read_so():
    events = hawkes.simulate(
        background=17, kernel=lambda t: 6 * np.exp(-10 * t), support=1, end=1, sequences=60
    )
    fit = hawkes.fit(events)
    assert fit.intensity(events, 0.0, sequence=0) == pytest.approx(fit.background.mean)
    assert fit.branching_ratio.mean == pytest.approx(0.6, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ratio", "lag", "events", "ongoing"),
    [(0.8, 0.01, 3000, True), (1.0, 1 / 16, 300, False), (1.5, 1 / 8, 700, False)],
)
@pytest.mark.filterwarnings("ignore:of the ratio.*A hidden rate")
def test_slow_triggering_is_not_explained_away_as_drift(ratio, lag, events, ongoing):
    fits = [hawkes.fit(record(ratio, lag, events, ongoing, seed)) for seed in range(6)]
    lower, upper = np.median([fit.branching_ratio.interval() for fit in fits], axis=0)
    assert lower < ratio < upper / 0.9 < 2.5 * ratio


@pytest.mark.slow
@pytest.mark.parametrize(
    "lag",
    [
        1 / 300,
        pytest.param(
            1 / 30, marks=pytest.mark.xfail(strict=True, reason="such a kernel is taken for drift")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:of the ratio.*A hidden rate")
def test_intervals_on_slow_triggering_hold_the_truth_at_both_ends(lag):
    fits = [hawkes.fit(record(0.8, lag, 2000, True, seed)) for seed in range(8)]
    lower, upper = np.transpose([fit.branching_ratio.interval() for fit in fits])
    assert np.sum((lower < 0.8) & (upper > 0.8)) >= 5  # 90% intervals do so 199 times in 200
    assert np.median(upper - lower) < 0.5


@pytest.mark.slow
def test_a_method_that_cannot_mix_takes_no_drift_on_a_narrow_win():
    events = hawkes.simulate(background=1, kernel=lambda lag: 1.5 * np.exp(-lag), end=12)
    lower, upper = hawkes.fit(events, method="exponential").branching_ratio.interval()
    assert 0.9 < lower < 1.5 < upper
