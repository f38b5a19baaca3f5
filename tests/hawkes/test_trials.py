"""Trials and sessions: a clock that restarts, a sharp time course, and comparing two fits."""

import datetime as dt

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hawkax as hx
from experiments import sequences
from experiments.features import cluster
from hawkax import hawkes


@pytest.fixture(scope="module")
def scattered():
    """Trials with a response of 40 ms, which begin at uneven times."""
    trials, starts = sequences.responding(0.3, 0, 30), 3.0 * np.arange(30) ** 1.3
    times = np.split(trials.times + starts[trials.sequence], trials.offsets[1:-1])
    events = hx.Events(times, start=starts, watched=2)
    return events, hawkes.fit(events)


def test_a_short_response_is_found_on_a_clock_that_restarts(scattered):
    events, fit = scattered
    assert fit.hyperparameters["background"] == "a time course since each start"
    assert fit.branching_ratio.mean == pytest.approx(0.3, abs=0.08)
    times = np.array([0.4, 0.78, 0.81, 0.83, 0.86, 1.5])
    np.testing.assert_allclose(fit.background_at(times).mean, sequences.response(times), rtol=0.35)
    late = hx.Events([[], []], start=[1000, 2000.5], end=[1000.79, 2001.7])
    coming = fit.forecast(late, horizon=0.06).by_sequence.mean(axis=0)
    assert coming[0] > 3 * coming[1]
    made = fit.simulate(start=500, end=502, sequences=100).times - 500
    assert np.sum((made > 0.8) & (made < 0.84)) > 3 * np.sum((made > 0.7) & (made < 0.74))
    assert fit.goodness_of_fit(events).p_value > 0.01


def test_a_restarted_clock_is_saved(scattered, tmp_path):
    events, fit = scattered
    hx.save(fit, tmp_path / "fit.npz")
    assert hx.load(tmp_path / "fit.npz").log_likelihood(events) == fit.log_likelihood(events)


def test_the_trial_average_is_drawn_beside_the_simulated_one(scattered):
    events, fit = scattered
    ax = hx.plot.trial_average(fit, events, bins=50)
    simulated, observed = ax.lines[0].get_ydata(), ax.patches[0].get_data().values
    assert observed.mean() == pytest.approx(len(events) / events.duration)
    assert np.argmax(simulated) == np.argmax(observed) == 20
    with pytest.raises(hx.InputError, match="two or more sequences"):
        hx.plot.trial_average(fit, events.select(0))
    plt.close("all")


@pytest.mark.parametrize("start", ["14:30", "14:30:00", dt.time(14, 30)])
def test_a_time_of_day_is_on_each_sessions_own_day(start):
    days = [["2018-01-02T14:31", "2018-01-03T01:00"], ["2018-01-05T19:00", "2018-01-05T20:00"]]
    events = hx.Events(days, start=start, end="02:00", unit="hour")
    dates = events._clock.dates(events.windows).astype("datetime64[m]").astype(str)
    expected = [["2018-01-02T14:30", "2018-01-03T02:00"], ["2018-01-05T14:30", "2018-01-06T02:00"]]
    assert dates.tolist() == expected
    with pytest.raises(hx.InputError, match="outside the window"):
        hx.Events(days, start="15:00")
    with pytest.raises(hx.InputError, match="time of day, but the event times are not dates"):
        hx.Events([1.0, 2.0], start=start)


def test_a_file_takes_a_time_of_day(tmp_path):
    rows = "time,day\n2018-01-02 14:31:00,a\n2018-01-02 15:00:00,a\n2018-01-03 16:00:00,b\n"
    (path := tmp_path / "trades.csv").write_text(rows)
    events = hx.read_events(path, sequence="day", start="14:30", end="21:00", unit="hour")
    np.testing.assert_allclose(np.diff(events.windows).ravel(), 6.5)
    np.testing.assert_allclose(np.diff(events.start), 24)


@pytest.fixture(scope="module")
def fits():
    return [hawkes.fit(cluster(ratio, 500, seed)) for seed, ratio in enumerate((0.5, 0.5, 0.15))]


def test_a_difference_has_the_variance_of_both_fits(fits):
    a, b, weak = fits
    like, lags = hawkes.compare(a, b), np.array([0.2, 0.6])
    for ask in (
        lambda fit: fit.branching_ratio,
        lambda fit: fit.kernel(lags),
        lambda fit: fit.background_at(lags),
    ):
        np.testing.assert_allclose(ask(like).mean, ask(a).mean - ask(b).mean)
        np.testing.assert_allclose(ask(like).std, np.hypot(ask(a).std, ask(b).std), rtol=0.06)
    assert abs(np.corrcoef(a.branching_ratio.draws, b.branching_ratio.draws)[0, 1]) < 0.1
    assert hawkes.compare(a, a).branching_ratio.std > 1.3 * a.branching_ratio.std
    assert hawkes.compare(a, weak).branching_ratio.interval()[0] > 0
    assert "differs" in hawkes.compare(a, weak).summary().splitlines()[-1]


def test_only_like_fits_are_compared(fits):
    typed = hawkes.fit(cluster(np.eye(2) / 3, 100, 0), method="exponential")
    with pytest.raises(hx.InputError, match="same type_labels"):
        hawkes.compare(fits[0], typed)
    with pytest.raises(hx.InputError, match="takes two results"):
        hawkes.compare(fits[0], 0.5)
    figure = hx.plot.kernels(typed)
    assert [ax.get_title("left")[:6] for ax in figure.axes] == [
        "0 -> 0",
        "1 -> 0",
        "0 -> 1",
        "1 -> 1",
    ]
    plt.close("all")


@pytest.mark.slow
def test_independent_bursting_neurons_have_no_link_and_do_not_explode():
    rng = np.random.default_rng(0)
    waits = 0.003 + rng.exponential(np.where(rng.random((2, 1500)) < 0.6, 0.004, 0.15))
    times = np.cumsum(waits, axis=1)
    kept = times < times[:, -1].min()
    fit = hawkes.fit(hx.Events(times[kept], types=np.nonzero(kept)[0], start=0))
    assert fit.hyperparameters["inhibition"]
    assert fit.link_probability[[0, 1], [1, 0]].max() < 0.5 < fit.link_probability.diagonal().min()
    assert "not stationary" not in fit.summary()
    made = fit.simulate(end=200)
    assert len(made) / 200 == pytest.approx(kept.sum() / times[kept].max(), rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:times are rounded")
def test_two_sessions_of_trades_need_no_period(data_folder):
    path = data_folder / "events" / "nyse_trades.csv"
    events = hx.read_events(path, time="time", sequence="day", unit="second", start="14:30")
    assert hawkes.fit(events).branching_ratio.mean == pytest.approx(0.48, abs=0.05)


def test_trials_may_have_a_type_that_never_comes():
    times = np.random.default_rng(0).uniform(0, 2, (8, 10))
    events = hx.Events(list(times), types=[["a"] * 10] * 8, type_labels=["a", "b"], start=0, end=2)
    fit = hawkes.fit(events, method="exponential")
    assert fit.hyperparameters["background"] == "constant"
    assert fit.background.mean[1] == 0
