"""Counts in bins."""

import numpy as np
import pytest
from scipy import special

import hawkax as hx
from experiments import links, synthetic
from hawkax import hawkes

RECORD = synthetic.record("exp", 2000, 0)


def binned(edges, times=RECORD.times):
    return hx.Events(edges[:-1], counts=np.histogram(times, edges)[0], end=edges[-1])


def test_very_fine_bins_give_the_fit_of_the_times():
    lags, fine = [0.05, 0.2, 0.5], hawkes.fit(binned(np.linspace(0, 1000, 200_001)))
    np.testing.assert_allclose(
        fine.kernel(lags).mean, hawkes.fit(RECORD).kernel(lags).mean, rtol=0.03
    )


def test_uneven_bins_that_hold_most_children_still_give_the_ratio():
    events = binned(np.append(0, np.sort([*np.random.default_rng(0).uniform(0, 1000, 700), 1000])))
    found = hawkes.fit(events).branching_ratio
    assert abs(found.mean - 0.5) < 3 * found.std < 0.15


def test_daily_counts_from_a_file(tmp_path):
    times = hawkes.simulate(background=400, kernel=lambda t: 0.1 * t**3 * np.exp(-t), end=500).times
    days, counts = (
        np.datetime64("2022-01-01") + np.arange(400, dtype="m8[D]"),
        np.histogram(times, np.arange(100, 501))[0],
    )
    (tmp_path / "a.csv").write_text("date,cases\n" + "\n".join(map("{},{}".format, days, counts)))
    events = hx.read_events(tmp_path / "a.csv", counts="cases")
    fit = hawkes.fit(events)
    assert (events.end, fit.record.events) == (400, counts.sum())
    assert fit.goodness_of_fit(events).p_value > 0.001
    assert fit.forecast(events, horizon=3, draws=50).mean == pytest.approx(3000, rel=0.05)


def test_the_score_is_the_log_probability_of_the_counts():
    fit = hawkes.fit(binned(np.arange(0.0, 1001)), overdispersion=False)
    mu, lags = fit.background.mean, np.linspace(0, 1, 20_001)
    # One bin with no past: Consul's law, with the children that four even places have within it.
    own = np.mean(
        [np.trapezoid(fit.kernel(lags * k).mean, lags * k) for k in (1 / 8, 3 / 8, 5 / 8, 7 / 8)]
    )
    scores = np.array([fit.log_likelihood(hx.Events([0], counts=[n], end=1)) for n in range(40)])
    n = np.arange(40)
    expected = np.log(mu) + (n - 1) * np.log(mu + own * n) - mu - own * n - special.gammaln(n + 1)
    np.testing.assert_allclose(scores, expected, atol=1e-3)
    assert np.exp(scores).sum() == pytest.approx(1, abs=1e-3)
    events = binned(np.arange(0.0, 51))
    whole, early = fit.log_likelihood(events), fit.log_likelihood(events.until(20))
    assert fit.log_likelihood(events, start=20) == pytest.approx(whole - early)


def test_counts_by_type():
    made, edges = links.network([[0.3, 0], [0.5, 0]], 2.0, 1.0, 1500, 0), np.arange(0.0, 1501)
    counts = [np.histogram(made.times[made.types == k], edges)[0] for k in (0, 1)]
    events = hx.Events(
        np.tile(edges[:-1], 2), counts=np.ravel(counts), types=np.repeat([0, 1], 1500)
    )
    found = hawkes.fit(events, overdispersion=False).branching_ratio
    assert np.all(np.abs(found.mean - [[0.3, 0], [0.5, 0]]) <= 3 * found.std)
    assert found.std.max() < 0.1


@pytest.mark.parametrize(
    ("times", "counts", "message"),
    [
        ([0, 1], [1, -1], "whole numbers"),
        ([0, 1], [1, 0.5], "whole numbers"),
        ([0], [3], "give end"),
        ([0, 0, 1], [1, 1, 1], "several rows"),
    ],
)
def test_bad_counts_are_named(times, counts, message):
    with pytest.raises(hx.InputError, match=message):
        hx.Events(times, counts=counts)
