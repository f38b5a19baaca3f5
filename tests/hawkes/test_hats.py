import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkax as hx
from hawkax.hawkes.records.timeline import Timeline
from hawkax.hawkes.rows.hats import HatSums
from tests import oracles


def interpolant(nodes, values):
    return lambda lags: np.interp(lags, nodes, values, right=0)


def hat_sums(timeline, nodes, queries, weights=None):
    rows = np.zeros((len(queries.times), len(nodes)))
    HatSums(timeline, nodes, weights).add_to(rows, queries)
    return rows


def hat_exposure(timeline, nodes, weights=None):
    hats = HatSums(timeline, nodes, weights)
    return np.sum(hats.integrals(timeline.closes) - hats.integrals(timeline.opens), axis=0)


@given(st.integers(0, 10**6), st.sampled_from([0.02, 0.5, 30.0]), st.sampled_from([np.inf, 1e-3]))
def test_sums_and_their_integrals_match_a_double_loop(seed, support, offset):
    # The short support takes the pairwise path, and the long one the prefix sums.
    rng = np.random.default_rng(seed)
    parts = [np.sort(rng.uniform(2, 9, size)) for size in (60, 0, 25)]
    timeline = Timeline.of(hx.Events(parts, start=1, end=10))
    nodes, values = hx.hawkes.LagAxis(support, offset).nodes(6), rng.random(6)
    kernel = interpolant(nodes, values)

    expected = [oracles.intensity(t, part, 0, kernel) for part in parts for t in part]
    found = hat_sums(timeline, nodes, timeline.scored) @ values
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)

    exposure = sum(oracles.compensator(1, 10, part, 0, kernel, nodes) for part in parts)
    assert hat_exposure(timeline, nodes) @ values == pytest.approx(exposure, rel=1e-8)

    offspring = HatSums(timeline, nodes).integrals(timeline.scored)[:60:12] @ values
    expected = [oracles.compensator(1, t, parts[0], 0, kernel, nodes) for t in parts[0][::12]]
    np.testing.assert_allclose(offspring, expected, rtol=1e-7, atol=1e-12)


def test_short_lags_survive_the_prefix_sums_of_a_long_record():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.exponential(1, 300_000) * rng.choice([1e-3, 10], 300_000))
    timeline, nodes = Timeline.of(hx.Events(times, start=0)), np.array([0, 1e-3, 1e-2, 1, 1e3])
    rows = hat_sums(timeline, nodes, timeline.scored.take(slice(-50, None)))
    for hat, column in zip(np.eye(5), rows.T, strict=True):
        expected = [oracles.intensity(t, times, 0, interpolant(nodes, hat)) for t in times[-50:]]
        np.testing.assert_allclose(column, expected, atol=1e-6)


def test_a_thinned_timeline_integrates_over_just_the_runs_that_it_scores():
    parts = np.sort(np.random.default_rng(0).uniform(0, 100, (3, 200)))
    thinned = Timeline.of(hx.Events(list(parts), start=0, end=100)).thinned(160, (0, 600), runs=2)
    spans = [(parts[0], parts[0, 0], parts[0, 80]), (parts[2], parts[2, 119], parts[2, 199])]
    nodes, values = np.array([0.0, 1, 5]), np.array([3.0, 1, 2])
    kernel = interpolant(nodes, values)
    expected = sum(oracles.compensator(a, b, part, 0, kernel, nodes) for part, a, b in spans)
    assert len(thinned.scored.times) == 160
    assert thinned.duration == pytest.approx(sum(b - a for _, a, b in spans))
    assert hat_exposure(thinned, nodes) @ values == pytest.approx(expected)


@pytest.mark.parametrize("reach", [0.02, 3.0], ids=["by pairs", "by prefix sums"])
def test_weighted_hat_sums(reach):
    rng = np.random.default_rng(0)
    times, weights = np.sort(rng.uniform(0, 10, 300)), rng.lognormal(0, 1.5, 300)
    timeline = Timeline.of(hx.Events(times, start=0, end=10))
    nodes, lags = reach * np.array([0, 0.2, 0.7, 1.5]), np.subtract.outer(times, times)
    exact = np.array(
        [np.interp(lags, nodes, hat, 0, 0) * (lags > 0) @ weights for hat in np.eye(4)]
    ).T
    np.testing.assert_allclose(
        hat_sums(timeline, nodes, timeline.scored, weights), exact, atol=3e-3
    )
    fine = (np.arange(20_000) + 0.5) * nodes[-1] / 20_000
    alive = (10 - times > fine[:, None]) @ weights * nodes[-1] / 20_000
    np.testing.assert_allclose(
        hat_exposure(timeline, nodes, weights),
        [np.interp(fine, nodes, hat) @ alive for hat in np.eye(4)],
        rtol=1e-4,
    )
