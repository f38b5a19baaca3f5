"""Outside events and signals, each through a learned filter."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import hawkax as hx
from experiments import sequences
from hawkax import hawkes
from hawkax.hawkes.records.inputs import checked_inputs
from hawkax.hawkes.terms.base import Instants
from hawkax.hawkes.terms.inputs import Input

NODES = np.array([0.0, 0.3, 0.9, 2.1])


@given(st.integers(0, 2**16), st.booleans())
def test_rows_are_a_convolution_and_the_integral_is_theirs(seed, is_signal):
    rng = np.random.default_rng(seed)
    parts = [np.sort(rng.uniform(0.1, 8, rng.integers(1, 9))) for _ in range(3)]
    values = [rng.normal(size=len(times)) for times in parts]
    given = list(map(hx.Signal, parts, values)) if is_signal else parts
    series = checked_inputs(hx.Events([[1.0]] * 3, start=0, end=10), {"x": given})["x"]
    term, rates, k, now = (
        Input("x", series, NODES),
        rng.normal(size=4),
        seed % 3,
        rng.uniform(0, 12),
    )
    edges = np.interp(np.arange(10) / 3, np.arange(4), NODES)
    heights = np.append(np.interp((edges[1:] + edges[:-1]) / 2, NODES, rates), 0)
    if is_signal:
        lags = (np.arange(42_000) + 0.5) / 20_000
        held = np.append(0, values[k])[np.searchsorted(parts[k], now - lags)]
        expected = heights[np.searchsorted(edges, lags) - 1] @ held / 20_000
    else:
        expected = heights[np.searchsorted(edges, now - parts[k][parts[k] < now]) - 1].sum()
    assert term.rows(Instants(np.array([now]), k))[0] @ rates == pytest.approx(expected, abs=2e-3)
    grid = np.linspace(-1, now, 40_001)
    rise = np.diff(term.integral(Instants(grid[[0, -1]], k)), axis=0)[0]
    np.testing.assert_allclose(
        rise, integrate.trapezoid(term.rows(Instants(grid, k)), grid, axis=0), atol=3e-3
    )


@pytest.fixture(scope="module")
def mailed():
    events, mail = sequences.mailed("events", 0.4, 0, 1200)
    return events, mail, hawkes.fit(events.until(1000), inputs={"mail": mail}, inhibition=False)


def test_a_filter_and_the_ratio_beside_it_are_recovered(mailed):
    *_, fit = mailed
    lags = np.linspace(0, 8, 100)
    found, truth = fit.response("mail", lags), sequences.mail_filter(lags)
    assert np.linalg.norm(found.mean - truth) < 0.25 * np.linalg.norm(truth)
    assert np.all((np.abs(found.mean - truth) < 3.5 * found.std)[truth > 0.2])
    assert fit.branching_ratio.mean == pytest.approx(0.4, abs=0.08)
    assert hawkes.compare(fit, fit).response("mail", 1.0).mean == 0
    np.testing.assert_allclose(
        hx.plot.response(fit, "mail").lines[0].get_ydata().max(), truth.max(), 0.25
    )
    plt.close("all")


def test_a_forecast_follows_the_inputs_to_come(mailed):
    events, mail, fit = mailed
    ask = lambda coming: fit.forecast(events, horizon=30.0, inputs={"mail": coming}, draws=4000)  # noqa: E731
    added = ask(np.full(20, 1205.0)).mean - ask([]).mean
    mass = integrate.trapezoid(fit.response("mail", lags := np.linspace(0, 20, 2001)).mean, lags)
    assert added == pytest.approx(20 * mass / (1 - fit.branching_ratio.mean), rel=0.05)
    assert ask(np.append(mail, 1205)).mean == ask([1205.0]).mean
    with pytest.warns(hx.HawkaxWarning, match="has no more events in this forecast"):
        fit.forecast(events, horizon=30.0)


def test_a_level_that_moves_after_the_fit_leaves_the_inputs_as_they_were(mailed):
    events, _, fit = mailed
    more = sequences.with_descendants(
        np.linspace(1000, 1200, 400), 0.4, sequences.LAG, 1200, np.random.default_rng(0)
    )
    busier = hx.Events(np.append(events.times, more), start=0, end=1200)
    ask = lambda e, coming: fit.forecast(e, horizon=30.0, inputs={"mail": coming}, draws=4000)  # noqa: E731
    quiet, mailed = (ask(busier, coming).mean for coming in ([], np.full(20, 1205.0)))
    assert quiet == pytest.approx(30 * 2.5 / 0.6, rel=0.2)
    assert mailed - quiet == pytest.approx(20 * 2 / 0.6, rel=0.2)


def test_scores_and_simulations_take_other_inputs(mailed, tmp_path):
    events, _, fit = mailed
    other, mail = sequences.mailed("events", 0.4, 1, 1200)
    assert fit.log_likelihood(other, inputs={"mail": mail}) > fit.log_likelihood(other) + 100
    assert fit.goodness_of_fit(other, inputs={"mail": mail}).p_value > 0.01
    made = fit.simulate(end=10, sequences=2, inputs={"mail": [[], np.full(100, 1.0)]})
    assert np.diff(made.offsets)[0] < 30 < 200 < np.diff(made.offsets)[1]
    hx.save(fit, tmp_path / "fit.npz")
    assert hx.load(tmp_path / "fit.npz").log_likelihood(events) == fit.log_likelihood(events)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ([1.0], "inputs must be like"),
        ({"x": [[1.0], [2.0]]}, "a list of 2, for 1 sequences"),
        ({"x": [100.0]}, "no time inside the window"),
        ({"x": np.ones((2, 3))}, r"Signal\(times, values\)"),
        ({"x": hx.Signal([1, 2], [1.0])}, "2 times and 1 values"),
        ({"x": hx.Signal([1, 2], [1.0, np.nan])}, "nan at position 1"),
        ({"x": hx.Signal([0, 2], [3.0, 3.0])}, "never changes"),
    ],
)
def test_a_bad_input_is_named(inputs, words):
    with pytest.raises(hx.InputError, match=words):
        hawkes.fit(hx.Events(np.arange(30.0) ** 1.1, start=0), inputs=inputs)


def test_a_fit_knows_its_inputs(mailed):
    events, _, fit = mailed
    with pytest.raises(hx.InputError, match=r"no input 'post'; its inputs are \['mail'\]"):
        fit.response("post", 1.0)
    with pytest.raises(hx.InputError, match="was fitted as the times of events"):
        fit.log_likelihood(events, inputs={"mail": hx.Signal([0.0], [1.0])})


@pytest.mark.slow
def test_a_signal_of_each_trial_may_lower_the_rate():
    rng, step = np.random.default_rng(0), 0.01
    times, lags = np.arange(0, 4, step), np.arange(30) * step
    truth, signals = -150 * np.exp(-(((lags - 0.1) / 0.04) ** 2)), rng.normal(size=(30, 400)) * 3
    rates = (np.maximum(40 + step * np.convolve(own, truth)[:400], 0) for own in signals)
    spikes = [np.repeat(times, rng.poisson(own * step)) for own in rates]
    events = hx.Events([own + rng.uniform(0, step, len(own)) for own in spikes], start=0, end=4)
    fit = hawkes.fit(events, inputs={"tone": [hx.Signal(times, own) for own in signals]})
    assert np.linalg.norm(fit.response("tone", lags).mean - truth) < 0.3 * np.linalg.norm(truth)
    assert fit.background.mean == pytest.approx(40, rel=0.25)
    apart = sum(fit.log_likelihood(events.select(own)) for own in (slice(9), slice(9, 30)))
    assert apart == pytest.approx(fit.log_likelihood(events))
    made = fit.simulate(end=4, sequences=30)
    assert fit.log_likelihood(made) == pytest.approx(fit.log_likelihood(events), rel=0.1)
    with pytest.raises(hx.InputError, match="not for sequence 'new'"):
        fit.log_likelihood(hx.Events([1.0, 2.0], sequence_labels=["new"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:times are rounded")
def test_the_sound_explains_the_grasshoppers_spikes(data_folder):
    assert sequences.grasshopper(seed=0)["with_sound"] > 1.3
