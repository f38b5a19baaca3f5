"""Regions, distances and sampled pairs, against plain geometry and sums over every pair."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

import hawkax as hx
from experiments import earthquakes
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.records.polygons import Outlook, contains
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.surroundings import surroundings
from hawkax.hawkes.selection import sites
from hawkax.hawkes.terms.radial import Radial

TRIANGLE = [(0, 0), (4, 0), (0, 3)]


@given(st.integers(0, 10**6))
def test_shares_of_circles_and_normals_in_a_star(seed):
    rng = np.random.default_rng(seed)
    angles = (np.arange(7) + rng.random(7)) * 2 * np.pi / 7
    star = (rng.uniform(0.3, 2, 7) * [np.cos(angles), np.sin(angles)]).T
    points, path = rng.uniform(-2, 2, (200, 2)), Path(star)
    np.testing.assert_array_equal(contains(star, points), path.contains_points(points))
    shear, radii = np.array([[1.2, 0.3], [0.1, 0.8]]), np.geomspace(0.05, 5, 6)
    outlook, turns = Outlook.of(star, points[:1], shear[None]), np.linspace(0, 2 * np.pi, 2000)
    ring = np.linalg.solve(shear, [np.cos(turns), np.sin(turns)]).T
    shares = [path.contains_points(points[0] + radius * ring).mean() for radius in radii]
    np.testing.assert_allclose(outlook.circles(radii, np.ones(1))[:, 0], shares, atol=4e-3)
    cloud = points[0] + np.linalg.solve(shear, rng.normal(size=(2, 20_000))).T
    assert outlook.normals()[0] == pytest.approx(path.contains_points(cloud).mean(), abs=0.02)


def test_distances_and_areas_hold_across_the_united_states():
    plane, rng = Plane(np.array([[-125.0, -66], [24, 50]]), True), np.random.default_rng(0)
    one = rng.uniform([-124, 25], [-67, 49], (500, 2))
    other = one + rng.uniform(-0.5, 0.5, one.shape)
    lat, (east, north) = np.radians(one[:, 1]), np.radians(other - one).T
    chord = np.sin(north / 2) ** 2 + np.cos(lat) * np.cos(lat + north) * np.sin(east / 2) ** 2
    steps = plane.project(other) - (places := plane.project(one))
    found = np.linalg.norm(plane.metrics(places) @ steps[..., None], axis=(1, 2))
    np.testing.assert_allclose(found, 2 * 6371 * np.arcsin(np.sqrt(chord)), rtol=5e-3)
    np.testing.assert_allclose(plane.restore(places), one)
    area = 6371**2 * np.radians(59) * np.diff(np.sin(np.radians([24, 50])))[0]
    assert plane.area == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ([(0, 0), (4, 3), (4, 0), (0, 3)], "edges cross"),
        ([(0, 0), (1, 1), (2, 2)], "no area"),
        ([(0, 0), (1, 0), (0, 1)], "outside the region"),
    ],
)
def test_a_bad_polygon_is_named(region, message):
    with pytest.raises(hx.InputError, match=message):
        hx.Events([1.0], locations=[[1, 1]], region=region)


def test_a_polygon_follows_its_columns_when_they_are_swapped(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,lat,lon\n1,0.5,3\n2,0.2,1\n")
    events = hx.read_events(path, locations=["lat", "lon"], region=np.fliplr(TRIANGLE).tolist())
    np.testing.assert_array_equal(events.region, TRIANGLE)


def test_surroundings_use_only_earlier_events():
    places = np.random.default_rng(0).random((700, 2))
    found = surroundings(places, np.tile(np.eye(2), (700, 1, 1)), np.array([0, 700]), 0.0)
    for k in (12, 130, 351, 699):
        apart = sorted((places[:k] - places[k]) @ [1, 1j], key=abs)[:12]
        axis = np.exp(2j * np.angle(apart)).mean()
        assert found[k] == pytest.approx([np.log(np.abs(apart[:4])).mean(), axis.real, axis.imag])
    assert np.isnan(found[:12, 0]).all()


def test_sampled_pairs_add_up_to_all_of_them():
    events = earthquakes.simulate(2500, 0)
    frame, nodes = Frame.of(events), np.append(0, np.geomspace(0.01, 2500, 20))
    areas = np.append(0, np.geomspace(0.3, 3e5, 20))
    term = Radial(nodes, areas=areas, plane=frame.plane, strength=1.2, reach=0.45)
    term = dataclasses.replace(term, typical_marks=np.zeros(1))
    in_lag, in_area = (nodes + 0.01) ** -1.1, (areas + 1) ** -1.4
    exact = np.zeros(len(late := np.arange(len(events))[-600:]))
    for row, k in enumerate(late):
        marks, apart = events.marks[:k], events.locations[:k] - events.locations[k]
        lags = np.interp(events.times[k] - events.times[:k], nodes, in_lag)
        rings = np.interp(np.pi * np.sum(apart**2, axis=1) / np.exp(0.9 * marks), areas, in_area)
        exact[row] = np.sum(np.exp(0.3 * marks) * lags * rings)
    for is_rough, spread in ((False, 0.004), (True, 0.06)):
        history = dataclasses.replace(History.of(events, frame, True), is_rough=is_rough)
        ratios = term.rows(history.scored().take(late)) @ np.kron(in_area, in_lag) / exact
        assert 0 < ratios.std() < spread
        assert ratios.mean() == pytest.approx(1, abs=spread / 8)


def on_faults(seed, thickness):
    rng, parts = np.random.default_rng(seed), []
    times, ways = rng.uniform(0, 1000, 1200), rng.choice([[1, 0.2], [0.2, 1]], 1200)
    places = rng.uniform(1, 9, (1200, 1)) * ways + rng.normal(0, thickness, (1200, 2))
    while len(times):
        parts.append((times, places))
        of = np.repeat(np.arange(len(times)), rng.poisson(1 / 3, len(times)))
        times, ways = times[of] + rng.exponential(0.3, len(of)), ways[of]
        places = places[of] + rng.normal(0, 0.2, (len(of), 1)) * ways
        places += rng.normal(0, thickness, places.shape)
    times, places = map(np.concatenate, zip(*parts, strict=True))
    return hx.Events(times, locations=places, region=[(-1, -1), (14, 0), (0, 14)])


@pytest.mark.slow
def test_ellipses_line_up_with_faults(monkeypatch):
    monkeypatch.setattr(sites, "propose", lambda *_: None)
    fit = hx.hawkes.fit(on_faults(0, 0.02))
    assert fit.parameters["alignment"].interval()[0] > 1


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "thickness"), [(0, 0.02), (2, 0.02), (1, 0)])
def test_children_along_faults_are_found_in_a_polygon(seed, thickness):
    fit = hx.hawkes.fit(events := on_faults(seed, thickness))
    assert fit.branching_ratio.mean == pytest.approx(1 / 3, abs=0.06)
    on, off = fit.intensity(events, 0.0, locations=[(5, 1), (4, 4)])
    assert on > 50 * off
    assert fit.forecast(events, horizon=50, draws=50).events.region.shape == (3, 2)
    hx.plot.intensity_map(fit, events).figure.clear()
