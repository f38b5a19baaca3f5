"""Maps and grounded kernels against SciPy's normals and sums over grids; and uneven records."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hawkax as hx
from experiments import places
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.records.ties import scatter
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.blobs import Blobs
from hawkax.hawkes.terms.layers import Sample, layered, spatial_baseline_of
from hawkax.hawkes.terms.run import Run
from hawkax.hawkes.terms.site_kernel import SiteKernel
from hawkax.hawkes.terms.spatial_baseline import SpatialBaseline

PLANE = Plane(np.array([[0, 4.0], [0, 4]]), False)
GRID, CELL = (np.mgrid[:160, :160].reshape(2, -1).T + 0.5) / 40, 1 / 1600


def some_blobs(rng, count, margin=0.0):
    centres, widths = (
        rng.uniform(margin, 4 - margin, (count, 2)),
        rng.uniform(0.05, 0.3, (count, 2)),
    )
    blind = np.array([rng.choice(4, 2, replace=False) for _ in centres])
    return Blobs.layer(centres, widths, rng.uniform(-3, 3, count), 1 + rng.random(count), blind)


def by_scipy(blobs, at):
    for centre, widths, angle in zip(*blobs[:3], strict=True):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        yield stats.multivariate_normal(centre, turn * widths**2 @ turn.T).pdf(at)


def shares_at(blobs, time):
    hidden = [a < time <= b if a < b else time > a or time <= b for a, b in blobs.blind]
    return blobs.shares * ~np.array(hidden) / (blobs.shares @ ~np.array(hidden))


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 1.0, 2.5, np.nan]))
def test_a_layer_is_the_cut_normals_that_are_not_blind(seed, time):
    blobs = some_blobs(np.random.default_rng(seed), 25)
    each = np.array(list(by_scipy(blobs, GRID)))
    expected = shares_at(blobs, time) @ (each / (CELL * each.sum(axis=1, keepdims=True)))
    found = blobs.densities(PLANE, GRID, np.full(len(GRID), time))[:, 0]
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-8)


def assert_drawn_from(drawn, density):
    counts = np.histogram2d(*drawn.T, 8, [(0, 4)] * 2)[0]
    due = len(drawn) * CELL * density.reshape(8, 20, 8, 20).sum(axis=(1, 3))
    assert np.abs((counts - due) / np.sqrt(due + 1)).max() < 4


def test_places_are_drawn_from_the_layer():
    blobs = some_blobs(rng := np.random.default_rng(0), 6)
    drawn = blobs.draw(PLANE, np.zeros(20_000, int), Run(1, 1.0, 1, rng, np.zeros(1)))
    assert_drawn_from(drawn, blobs.densities(PLANE, GRID, np.full(len(GRID), np.nan)))


@pytest.mark.parametrize("time", [1.5, 9.0])
def test_a_grounded_kernel_shares_its_mass_over_the_ground(time):
    blobs = some_blobs(rng := np.random.default_rng(1), 150, margin=1.2)
    spatial_baseline = SpatialBaseline(blobs._replace(shares=0.9 * blobs.shares), np.arange(4.0))
    shares = shares_at(blobs, time if time < 3 else np.nan)
    density = 0.9 * shares @ list(by_scipy(blobs, GRID)) + 0.1 / 16
    parent, areas = np.array([[1.3, 2.0]]), np.array([0, 0.4, 4, 30])
    term = SiteKernel(
        np.array([0, 20.0]), areas=areas, plane=PLANE, spatial_baseline=spatial_baseline
    )
    events = hx.Events([0.5], start=0, end=10, locations=parent, region=PLANE.region)
    history = History.of(events, Frame.of(events), True)
    queries = history.timeline.at(np.full(len(GRID), time), 0)
    at = dataclasses.replace(history.scored(), queries=queries, places=GRID)
    rows = term.rows(at).reshape(-1, 4, 2).sum(axis=2)
    masses = term.rows(dataclasses.replace(at.take([0]), places=None)).reshape(4, 2).sum(axis=1)
    for ring, width in enumerate(np.sqrt(np.maximum(areas, 0.05) / np.pi) / 2):
        product = density * stats.multivariate_normal(parent[0], width**2).pdf(GRID)
        product /= CELL * product.sum()
        np.testing.assert_allclose(rows[:, ring] / masses[ring], product, rtol=0.01, atol=1e-8)
        if time > 3:
            assert_drawn_from(
                spatial_baseline.draw(PLANE, parent.repeat(5000, 0), width, rng), product
            )


def test_no_event_gains_from_its_own_place():
    """A map that saw an event would rate its place above a fresh one."""
    events = places.record("even", "none", 0, 600)
    history = History.of(events, frame := Frame.of(events), True)
    sample = Sample.of(history, frame.plane, 0.01)
    blobs = layered(dataclasses.replace(sample, moves=True), spatial_baseline_of(sample))
    own, fresh = (
        np.log(blobs.densities(frame.plane, at, sample.times) + 1e-3).mean(axis=0)
        for at in (sample.places, places.SHAPES["even"](np.random.default_rng(0), len(events)))
    )
    assert blobs.depth > 5
    assert np.max(own - fresh) < 0.1


def test_a_layer_that_moves_ends_where_the_record_did():
    events = places.record("crossing", "none", 0)
    history = History.of(events, frame := Frame.of(events), True)
    sample = Sample.of(history, frame.plane, 0.01)
    blobs, grid = sample._moving(np.arange(len(events)), sample.weights, 0.3), 2.5 * GRID[::3]
    for time, east in ((100, 0.18), (900, 0.82), (np.nan, 0.85)):
        density = blobs.densities(frame.plane, grid, np.full(len(grid), time))[:, 0]
        assert density.mean() * 100 == pytest.approx(1, abs=0.02)
        assert density @ (grid[:, 0] > 5) / density.sum() == pytest.approx(east, abs=0.15)


def test_only_shared_locations_are_scattered_and_they_stay_in_their_cells():
    rounded = np.random.default_rng(0).integers(11, size=(300, 2)) / 10
    events = hx.Events(np.arange(300.0), locations=rounded)
    moved = scatter(events, 0).locations
    alone = (rounded[:, None] == rounded).all(axis=2).sum(axis=1) == 1
    np.testing.assert_array_equal((moved == rounded).all(axis=1), alone)
    np.testing.assert_array_equal(moved.round(1), rounded)
    np.testing.assert_array_equal(events.locations, rounded)
    assert 0 <= moved.min() < moved.max() <= 1
    noisy = hx.Events(events.times, locations=rounded + 1e-13 * events.times[:, None])
    np.testing.assert_allclose(scatter(noisy, 0).locations, moved, atol=1e-9)


def test_the_head_of_a_record_is_the_record_until_then():
    times = [np.array([1.0, 2, 3]), np.array([0.5, 2, 4, 5]), np.array([1.0])]
    whole, cut = (
        History.of(events, Frame.of(events), True)
        for events in (
            hx.Events(times, start=0, end=6),
            hx.Events([times[0], times[1][:2]], start=0, end=[6, 2]),
        )
    )
    head = whole.head(5)
    assert head.timeline.duration == pytest.approx(8)
    term = hx.hawkes.Trigger(np.array([0, 1, 3.0]))
    np.testing.assert_allclose(term.rows(head.scored()), term.rows(cut.scored()), atol=1e-12)
    np.testing.assert_allclose(term._exposure(head), term._exposure(cut))


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["streets", "addresses", "spots", "crossing", "new_spot"])
def test_independent_events_at_fine_or_shifting_places_trigger_nothing(shape):
    fit = hx.hawkes.fit(places.record(shape, "none", 0, 1200))
    assert fit.branching_ratio.mean < 0.04
    assert fit.branching_ratio.interval()[0] == 0


@pytest.mark.slow
def test_types_with_addresses_of_their_own_trigger_nothing():
    parts = [places.record("addresses", "none", seed, 600) for seed in (1, 2)]
    events = hx.Events(
        np.concatenate([part.times for part in parts]),
        types=np.repeat(["a", "b"], [len(part) for part in parts]),
        locations=np.vstack([part.locations for part in parts]),
    )
    assert hx.hawkes.fit(events).spectral_radius.mean < 0.04


@pytest.mark.slow
def test_a_heavy_tail_does_not_take_up_a_shifting_background():
    assert places.trial(shape="crossing", kernel="heavy", seed=0)["within_0.08"]


@pytest.mark.slow
def test_slow_triggering_that_only_the_places_show_is_found():
    assert places.trial(shape="addresses", kernel="slow", seed=0)["within_0.08"]


@pytest.mark.slow
@pytest.mark.parametrize("count", [1200, 5000])
def test_children_that_keep_to_the_sites_are_found_and_forecast_there(count):
    events = places.record("sites", "kept", 0, count)
    fit = hx.hawkes.fit(events)
    assert fit.branching_ratio.mean == pytest.approx(places.RATIO, abs=0.05)
    assert "keep to the sites" in " ".join(fit.summary().split())
    assert 1 - fit.parents(events).background.mean() == pytest.approx(places.RATIO, abs=0.05)
    future = fit.forecast(events, horizon=20, draws=50)
    assert future.mean == pytest.approx(count / 50, rel=0.15)
    apart = future.events.locations[:, None] - np.unique(events.locations, axis=0)
    by_chance = apart.shape[1] * np.pi * 0.1**2 / 8**2
    assert np.mean(np.linalg.norm(apart, axis=2).min(axis=1) < 0.1) > 3 * by_chance


@pytest.mark.slow
def test_types_that_drift_apart_trigger_nothing():
    events = places.record("even", "none", 0, 600)
    types = np.random.default_rng(0).random(len(events)) < 0.1 + 0.8 * events.times / places.END
    typed = hx.Events(events.times, types=np.where(types, "a", "b"), locations=events.locations)
    assert hx.hawkes.fit(typed).spectral_radius.mean < 0.08


@pytest.mark.slow
def test_cascades_with_places_keep_every_event_in_reach():
    rng, sequences = np.random.default_rng(0), []
    for _ in range(60):
        parts = [np.append(0, rng.uniform(3, 7, 2))[None]]
        while len(parts[-1]):
            parents = parts[-1].repeat(rng.poisson(0.8, len(parts[-1])), axis=0)
            lags, steps = rng.exponential(1, len(parents)), rng.normal(0, 0.1, (len(parents), 2))
            parts.append(parents + np.column_stack([lags, steps]))
        sequences.append(np.vstack(parts))
    times, locations = ([rows[:, k] for rows in sequences] for k in (0, slice(1, None)))
    events = hx.Events(times, locations=locations, start=0, end=100, region=[(0, 10)] * 2)
    share = 1 - 60 / len(events)
    assert hx.hawkes.fit(events, background=False).branching_ratio.mean == pytest.approx(
        share, abs=0.06
    )
