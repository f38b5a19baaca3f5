import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hawkax as hx
from experiments.features import cluster, cycle, lag_density
from hawkax import hawkes
from hawkax.cli import main

MATRIX = np.array([[0.3, 0.0], [0.5, 0.2]])
TYPED = cluster(MATRIX, 1500, 0)


@pytest.mark.parametrize("method", ["variational", "exponential"])
def test_types_give_the_branching_matrix(method, tmp_path):
    labels = np.array(["buy", "sell"])[TYPED.types]
    events = hx.Events(
        TYPED.times, start=0, end=1500, types=labels, type_labels=["buy", "sell", "none"]
    )
    fit = hawkes.fit(events, method=method)
    ratios = fit.branching_ratio
    assert fit.types == ["buy", "sell", "none"]
    assert np.all(np.abs(ratios.mean[:2, :2] - MATRIX) < 0.02 + 3 * ratios.std[:2, :2])
    assert max(ratios.mean[2, :2].max(), fit.background.mean[2]) < 0.005
    lags = np.linspace(0, min(fit.support, 20), 4000)
    one, every = fit.kernel(lags, source="buy", target="sell"), fit.kernel(lags[:3])
    assert np.trapezoid(one.mean, lags) == pytest.approx(ratios.mean[1, 0], rel=1e-3)
    np.testing.assert_allclose(every.quantile(0.9)[1, 0], one.quantile(0.9)[:3], rtol=1e-6)
    if method == "variational":
        assert np.linalg.norm(one.mean - 0.5 * lag_density(lags)) < 0.3 * np.linalg.norm(one.mean)
    else:
        assert fit.log_likelihood(events) == pytest.approx(fit.diagnostics.trace[-1], abs=0.5)
    hx.save(fit, tmp_path / "fit")
    assert hx.load(tmp_path / "fit").summary() == fit.summary()
    for call, message in [
        (lambda: fit.kernel(0, source="hold"), "the fit's types are"),
        (lambda: fit.log_likelihood(hx.Events(TYPED.times)), "the fit has types"),
    ]:
        with pytest.raises(hx.InputError, match=message):
            call()


def test_the_order_of_tied_rows_changes_nothing():
    times, order = np.round(TYPED.times, 1), np.random.default_rng(0).permutation(len(TYPED))
    records = [hx.Events(times[k], types=TYPED.types[k]) for k in (order, np.argsort(TYPED.types))]
    with pytest.warns(hx.HawkaxWarning, match="rounded"):
        one, other = (hawkes.fit(events, method="exponential", decay=2) for events in records)
    np.testing.assert_array_equal(one.branching_ratio.mean, other.branching_ratio.mean)
    links = one.parents(records[0]).matrix().tocoo()
    assert not np.any(
        (records[0].types[links.row] == 0) & (records[0].types[links.col] == 1) & (links.data > 0.1)
    )


@pytest.mark.slow
def test_a_daily_cycle_is_not_read_as_triggering():
    assert cycle(background="periodic", ratio=0, seed=0, days=60)["found"] < 0.05
    assert cycle(background="constant", ratio=0, seed=0, days=60)["found"] > 0.4


def test_a_periodic_background_keeps_its_phase_on_another_files_clock():
    hours = cluster(0, 1440, 0, background=lambda t: 1 + 0.9 * np.sin(2 * np.pi * t / 24)).times
    dates = np.datetime64("2024-01-01") + (hours * 3.6e9).astype("timedelta64[us]")
    fit = hawkes.fit(hx.Events(dates, unit="hour"), period=np.timedelta64(1, "D"))
    peak, trough = fit.background_at(["2030-05-05T06:00", "2030-05-05T18:00"]).mean
    assert (peak, trough) == pytest.approx((1.9, 0.1), abs=0.25)
    later = hx.Events(dates[205:300], unit="hour", end="2024-02-01T05:00")
    assert fit.forecast(later, horizon=2).mean == pytest.approx(3.8, abs=0.6)


@pytest.mark.slow
def test_a_smooth_background_and_a_mark_effect_are_learned_together():
    events = cluster(0.4, 1500, 1, strength=0.4, background=lambda t: 0.3 + t / 1000)
    fit = hawkes.fit(events, background="smooth")
    for found, truth in [
        (fit.parameters["mark_strength"], 0.4),
        (fit.branching_ratio, 0.4),
        (fit.background_at([200, 1300]), [0.5, 1.6]),
    ]:
        assert np.all(np.abs(found.mean - truth) < 3 * found.std)
        assert np.all(found.std < 0.2 * np.array(truth))


@pytest.mark.slow
def test_the_command_line_carries_every_column(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    events = cluster(MATRIX, 250, 2, strength=0.3, spread=0.4)
    table = np.column_stack([events.times, events.types, events.marks, events.locations / 10])
    np.savetxt("e.csv", table, delimiter=",", header="time,kind,size,lon,lat", comments="")
    columns = ["--types=kind", "--marks=size", "--locations=lat,lon", "--region=0,1,0,1"]
    assert (
        main(["fit", "e.csv", *columns, "--support=3", "--save=fit", "--plot=a.png", "--json"]) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(printed["estimates"]["branching_ratio"]["mean"], MATRIX, atol=0.15)
    near, far = (hx.load("fit").kernel(0.4, source=0, target=1, distance=km).mean for km in (2, 20))
    assert near == pytest.approx(0.5 * lag_density(0.4) * 0.9 / (2 * np.pi * 4.45**2), rel=0.5)
    assert far < near / 50
    assert (
        main(["forecast", "fit", "e.csv", "--horizon=5"])
        == main(["simulate", "fit", "--end=5"])
        == 0
    )
    assert "time,type,mark,longitude,latitude" in capsys.readouterr().out
    plt.close("all")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"background": "periodic"}, "go together"),
        ({}, {"background": "daily"}, "background must be"),
        ({"marks": [1] * 30}, {}, "every mark is 1"),
        ({"locations": np.arange(30)}, {}, "two coordinates"),
        ({"locations": np.ones((30, 2))}, {}, "no area"),
        ({"locations": np.ones((30, 2)), "region": [(2, 3), (0, 3)]}, {}, "outside the region"),
        ({}, {"radius": 2}, "no locations"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.fit(hx.Events(TYPED.times[:30], **columns), **options)
