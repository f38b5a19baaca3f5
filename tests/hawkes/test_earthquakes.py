"""Magnitudes, the ETAS baseline, and forecasts of large events."""

import csv
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize

import hawkax as hx
from experiments import earthquakes
from experiments.features import cluster
from hawkax.cli import main
from hawkax.hawkes.records.detection import Detection
from hawkax.hawkes.records.timeline import Timeline

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(0, 1000, 2000))
MAGNITUDES = np.round(2.95 + RNG.exponential(1 / np.log(10), 2000), 1)


def dated(events):
    """A simulated catalogue as a table, with its square across the date line."""
    dates = np.datetime64("2020-01-01") + (events.times * 864e8).astype("timedelta64[us]")
    longitude, latitude = (events.locations / 111 + [179, 0]).T
    rows = zip(dates, (longitude + 180) % 360 - 180, latitude, 3 + events.marks, strict=True)
    return "time,longitude,latitude,mag\n" + "".join(",".join(map(str, r)) + "\n" for r in rows)


@pytest.fixture(scope="module")
def steady():
    events = hx.Events(TIMES, start=0, end=1000, marks=MAGNITUDES)
    return hx.hawkes.fit(events), events


def test_marks_that_do_nothing_are_off():
    events = cluster(0.5, 600, 0, strength=0.0)
    fit = hx.hawkes.fit(events)
    lower, upper = fit.parameters["mark_strength"].interval()
    assert fit.hyperparameters["mark_strength_probability"] < 0.2
    assert lower <= 0 <= upper


def test_missing_marks_count_as_average_ones(tmp_path):
    events = cluster(0.5, 1000, 1, strength=0.5)
    cells = np.where(RNG.random(len(events)) < 0.2, "", events.marks.astype(str))
    cells[:3] = "NA", "nan", ""
    text = "time,size\n" + "".join(f"{t},{m}\n" for t, m in zip(events.times, cells, strict=True))
    (path := tmp_path / "a.csv").write_text(text)
    read = hx.read_events(path, marks="size")
    assert np.isnan(read.marks).sum() == 2 + np.sum(cells == "")
    fit = hx.hawkes.fit(read)
    assert fit.parameters["mark_strength"].mean == pytest.approx(0.5, abs=0.1)
    assert "Marks are missing" in fit.summary()
    assert np.isfinite(fit.forecast(read, horizon=5, draws=20).events.marks).all()
    path.write_text(text + "1001,big\n")
    with pytest.raises(hx.InputError, match="'big' is not a finite number"):
        hx.read_events(path, marks="size")
    merged = hx.Events([1, 1, 2, 2], marks=[np.nan, 2, np.nan, np.nan], ties="merge")
    np.testing.assert_array_equal(merged.marks, [2, np.nan])


def test_large_events_follow_the_law_of_gutenberg_and_richter(steady):
    fit, events = steady
    forecast = fit.forecast(events, horizon=10, draws=2000)
    assert forecast.events.marks.max() > MAGNITUDES.max()
    np.testing.assert_allclose(forecast.events.marks, forecast.events.marks.round(1))
    for mark, slack in ((3.0, 0.05), (3.5, 0.12), (5.0, 0.35), (6.0, 0.7)):
        large = forecast.above(mark)
        assert np.log(large.mean / 20) == pytest.approx(np.log(10) * (3 - mark), abs=slack)
        assert large.counts.mean() == pytest.approx(large.mean, abs=4 * (large.mean / 2000) ** 0.5)
        assert large.probability == pytest.approx(-np.expm1(-large.mean), rel=0.05)
    rare = forecast.above(9)
    assert rare.interval() == (0, 0)
    assert 1e-6 < rare.probability < 1e-3
    bounded = fit.forecast(events, horizon=100, max_mark=MAGNITUDES.max())
    assert bounded.events.marks.max() <= MAGNITUDES.max() + 1e-9
    assert bounded.above(9).probability == 0


def test_bounded_marks_get_no_tail():
    events = hx.Events(TIMES, marks=RNG.random(2000))
    forecast = hx.hawkes.fit(events, method="exponential", decay=1).forecast(events, horizon=10)
    assert forecast.events.marks.max() <= events.marks.max()
    assert forecast.above(0.9).mean == pytest.approx(2, rel=0.2)
    for call, message in [
        (lambda: forecast.above(2), "above their largest"),
        (forecast.map, "no locations"),
        (lambda: hx.write_csep(forecast, "never.csv"), "dates.*longitudes"),
    ]:
        with pytest.raises(hx.InputError, match=message):
            call()


def test_etas_in_time_is_the_maximum_of_the_likelihood_over_pairs():
    whole = earthquakes.simulate(250, 1)
    times, marks = whole.times, whole.marks
    child, parent = np.tril_indices(len(times), -1)
    grid = np.append(0, np.geomspace(1e-6, 250, 3000))

    def loss(point):
        (rate, size, offset, exponent, taper), weights = np.exp(point[:5]), np.exp(point[5] * marks)

        def kernel(lags):
            return size * (1 + lags / offset) ** -exponent * np.exp(-lags / taper)

        added = weights[parent] * kernel(times[child] - times[parent])
        running = np.append(0, np.cumsum(np.diff(grid) * kernel((grid[1:] + grid[:-1]) / 2)))
        due = 250 * rate + weights @ np.interp(250 - times, grid, running)
        return due - np.log(rate + np.bincount(child, added, len(times))).sum()

    bounds = [(-9, 9)] * 4 + [(0, np.log(2500)), (-3, 3)]
    best = optimize.minimize(loss, [0, 2, -4, 0.2, 5, 1], bounds=bounds, tol=1e-7)
    events = hx.Events(times, start=0, end=250, marks=marks)
    fit = hx.hawkes.fit(events, method="etas")
    assert fit.log_likelihood(events) == pytest.approx(-best.fun, abs=0.2)
    assert fit.parameters["mark_strength"].mean == pytest.approx(best.x[5], abs=0.02)


def test_the_etas_kernel_is_the_formula_at_the_reported_parameters():
    whole = earthquakes.simulate(150, 0)
    fit = hx.hawkes.fit(hx.Events(whole.times, locations=whole.locations), method="etas")
    p = {name: value.mean for name, value in fit.parameters.items()}
    lags, distances = np.array([0.003, 0.03, 0.3, 3]), p["core"] * np.array([0.3, 1, 3, 6])
    in_time = (lags + p["offset"]) ** -p["exponent"] * np.exp(-lags / p["taper"])
    in_space = (distances**2 + p["core"] ** 2) ** -p["spatial_exponent"]
    found = np.array([fit.kernel(lags, distance=r).mean for r in distances])
    ratios = found / np.outer(in_space, in_time)
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["variational", "etas"])
def test_a_simulated_catalogue_is_recovered(method):
    found = earthquakes.recovery(method=method, seed=0)
    assert found["mark_strength"] == pytest.approx(earthquakes.STRENGTH, abs=0.1)
    assert found["mark_reach"] == pytest.approx(earthquakes.REACH, abs=0.09)
    assert found["kernel_error"] < 0.15


def test_the_share_recorded_is_the_same_in_a_fit_and_in_a_forecast():
    detection = Detection(4.5, 0.3, np.array([4.5, 5, 5.5]), np.array([1, 0.5, 0.2, 0.1]), -9, 0.4)
    timeline = Timeline.of(hx.Events(TIMES, start=0, end=1000), background=True)
    asked, large = np.sort(RNG.uniform(0, 1000, 3000)), MAGNITUDES >= 4.5
    lags = asked[:, None] - TIMES[large]
    completeness = np.where(lags > 0, MAGNITUDES[large] - 0.3 * np.log(np.abs(lags)), 0).max(axis=1)
    expected = detection.shares[np.searchsorted(detection.floors, completeness)]
    blind, groups = detection.steps(timeline, MAGNITUDES), np.zeros(large.sum(), int)
    assert len(set(expected)) == 4
    np.testing.assert_array_equal(blind.shares[blind.passed(timeline.at(asked, 0))], expected)
    for own, shares in ((0, expected), (1, 1)):
        found = detection.during(groups, TIMES[large], MAGNITUDES[large], np.full(3000, own), asked)
        np.testing.assert_array_equal(found, shares)
    # These marks are no larger in a completeness, which soon shows that little is lost.
    blind = detection._replace(typical=MAGNITUDES.mean()).steps(timeline, MAGNITUDES)
    found = blind.shares[blind.passed(timeline.at(asked, 0))]
    assert np.all(found >= expected)
    assert np.log(found).mean() > 0.9 * np.log(expected).mean()


@pytest.mark.slow
def test_unrecorded_aftershocks_do_not_bend_the_kernel(tmp_path):
    whole = earthquakes.simulate(4000, 0, strength=1.9)
    times, marks, least = whole.times, whole.marks, np.zeros(len(whole))
    for k in np.flatnonzero(marks > 1.5):
        floor = marks[k] - 3 - 0.75 * np.log10(times[k + 1 :] - times[k])
        least[k + 1 :] = np.maximum(least[k + 1 :], floor)
    events = hx.Events(times[marks > least], marks=marks[marks > least], start=0, end=4000)
    fit = hx.hawkes.fit(events)
    assert "unrecorded" in fit.summary()
    assert fit.parameters["mark_strength"].mean == pytest.approx(1.9, abs=0.15)
    early, late = fit.kernel([0.01, 1]).mean
    assert np.log(early / late) == pytest.approx(1.3 * np.log(101 / 2), abs=0.4)
    hx.save(fit, tmp_path / "fit")
    assert hx.load(tmp_path / "fit").log_likelihood(events) == fit.log_likelihood(events)
    again = fit.simulate(end=4000)
    assert fit.goodness_of_fit(again).p_value > 0.01


def test_the_command_forecasts_chances_a_map_and_catalogues(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(dated(earthquakes.simulate(120, 0)))
    columns = ["--marks=mag", "--locations=longitude,latitude", "--end=2020-04-30"]
    region = "--region=178.9,-0.1;-179,-0.1;-179,2;180,2.5;178.9,2"
    assert main(["fit", "a.csv", *columns, region, "--method=etas", "--save=fit"]) == 0
    capsys.readouterr()
    asked = ["--horizon=1", "--above=4", "--above=7", "--map=map.png", "--csep=out.csv", "--json"]
    assert main(["forecast", "fit", "a.csv", columns[2], *asked]) == 0
    printed = json.loads(capsys.readouterr().out)
    with open("out.csv") as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]) == "lon,lat,mag,time_string,depth,catalog_id,event_id"
    assert sorted({int(row["catalog_id"]) for row in rows}) == list(range(1000))
    quakes = [row for row in rows if row["mag"]]
    assert len(quakes) / 1000 == printed["forecast"]["mean"]
    assert {row["time_string"][:10] for row in quakes} == {"2020-04-30"}
    assert 178.9 <= min(abs(float(row["lon"])) for row in quakes) < 179.1
    assert min(float(row["lon"]) for row in quakes) < 0
    common, rare = printed["above"]
    share = len({row["catalog_id"] for row in quakes if float(row["mag"]) >= 4}) / 1000
    assert common["probability"] == pytest.approx(share, abs=0.04)
    assert 0 < rare["probability"] < 0.01
    assert (tmp_path / "map.png").exists()

    events = hx.read_events("a.csv", marks="mag", locations=["longitude", "latitude"])
    forecast = hx.load("fit").forecast(events, horizon=5, draws=100)
    (x, y, counts), places = forecast.map(0.5), forecast.events.locations
    np.testing.assert_allclose(100 * counts, np.histogram2d(*places.T, [x, y])[0])
    assert forecast.above(6).map().counts.sum() == pytest.approx(forecast.above(6).mean)
    hx.write_csep(hx.load("fit").forecast(events, horizon=1e-9, draws=3), "empty.csv")
    assert (tmp_path / "empty.csv").read_text().split()[1:] == [f",,,,,{k}," for k in range(3)]
    plt.close("all")
