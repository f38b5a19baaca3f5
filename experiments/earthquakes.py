"""Earthquakes in time and space: the EarthquakeNPP benchmark, a simulated truth, and pyCSEP."""

import itertools
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hawkax as hx
from experiments import datasets, timing


class Catalogue(NamedTuple):
    """Its years, its region, and the scores of ETAS in Stockman, Lawson and Werner (2024)."""

    start: int
    test: int
    end: int
    region: list[tuple[float, float]]
    published: tuple[float, float]


CATALOGUES = {
    "SanJac_10": Catalogue(2008, 2016, 2018, [(-117, -116), (33, 34)], (1.133, -5.398)),
    "SCEDC_30": Catalogue(1981, 2014, 2020, [(-122, -114), (32, 37)], (1.840, -7.621)),
    "SaltonSea_10": Catalogue(2008, 2016, 2018, [(-116, -115), (32.5, 33.3)], (2.332, -2.315)),
}
RATIO, STRENGTH, REACH, SLOPE = 0.6, 1.2, 0.45, np.log(10)
_OFFSET, _EXPONENT, _CORE, _POWER, SIDE = 0.01, 1.3, 0.5, 2.0, 200.0
_BLOCKS = 24


def load(name: str) -> tuple[hx.Events, hx.Events]:
    """A catalogue before its test period, and the whole."""
    own = CATALOGUES[name]
    start, test, end = (f"{year}-01-01" for year in own[:3])
    events = hx.read_events(
        datasets.path_of(name, "benchmarks"),
        marks="magnitude",
        locations=["longitude", "latitude"],
        region=own.region,
        start=start,
        end=end,
    )
    return events.until(test), events


def benchmark(*, data: str, seed: int, share: float = 1.0) -> dict[str, float]:
    """Nats for each test event over the published ETAS, of the default fit and of our ETAS.

    Standard errors are of the difference between those two, from equal stretches of time.
    """
    past, events = load(data)
    edges, found, sums = np.linspace(past.end, events.end, _BLOCKS + 1), dict[str, float](), {}
    counts = np.diff(np.searchsorted(events.times, edges, "right"))
    for method in ("variational", "etas"):
        fit = hx.hawkes.fit(_first(past, share), method=method, seed=seed)
        blocks = [
            fit.log_likelihood(events.until(last), start=first, parts=True)
            for first, last in itertools.pairwise(edges)
        ]
        sums[method] = np.array([(b.time, b.place, sum(b)) for b in blocks])
        published = CATALOGUES[data].published
        gains = sums[method].sum(axis=0) / counts.sum() - (*published, sum(published))
        found |= _named("etas" if method == "etas" else "default", gains)
    gaps = sums["variational"] - sums["etas"]
    residuals = gaps - np.outer(counts, gaps.sum(axis=0) / counts.sum())
    return found | _named("error", residuals.std(axis=0, ddof=1) * _BLOCKS**0.5 / counts.sum())


def cost(*, data: str, share: float, seed: int) -> dict[str, float]:
    """A first default fit to the earliest share of the training events, in a fresh process."""
    return timing.in_fresh_process(_cost, data, share, seed)


def _cost(data: str, share: float, seed: int) -> dict[str, Any]:
    past, began = _first(load(data)[0], share), time.perf_counter()
    hx.hawkes.fit(past, seed=seed)
    seconds = time.perf_counter() - began
    return {"events": len(past), "seconds": seconds, "gigabytes": timing.peak_gigabytes()}


def _first(events: hx.Events, share: float) -> hx.Events:
    return events if share == 1 else events.until(events.times[int(share * len(events))])


def _named(prefix: str, values: np.ndarray) -> dict[str, float]:
    names = (f"{prefix}_{part}" for part in ("time", "space", "sum"))
    return dict(zip(names, values.tolist(), strict=True))


def simulate(end: float, seed: int, *, strength: float = STRENGTH) -> hx.Events:
    """ETAS in a square, with one immigrant a day, apart from the library's own code.

    Magnitudes count from 0, with a b-value of 1.
    """
    rng, parts = np.random.default_rng(seed), []
    times = rng.uniform(0, end, rng.poisson(end))
    places = rng.uniform(0, SIDE, (len(times), 2))
    while len(times):
        parts.append((times, marks := rng.exponential(1 / SLOPE, len(times)), places))
        due = RATIO * (1 - strength / SLOPE) * np.exp(strength * marks)
        of = np.repeat(np.arange(len(times)), rng.poisson(due))
        times = times[of] + _OFFSET * rng.pareto(_EXPONENT - 1, len(of))
        radii = _CORE * np.exp(REACH * marks[of]) * np.sqrt(rng.pareto(_POWER - 1, len(of)))
        angles = rng.uniform(0, 2 * np.pi, len(of))
        places = places[of] + (radii * [np.cos(angles), np.sin(angles)]).T
        kept = (times <= end) & np.all((places >= 0) & (places <= SIDE), axis=1)
        times, places = times[kept], places[kept]
    times, marks, places = map(np.concatenate, zip(*parts, strict=True))
    return hx.Events(times, start=0, end=end, marks=marks, locations=places, region=[(0, SIDE)] * 2)


def lag_kernel(lags: np.ndarray, marks: Any) -> np.ndarray:
    """Of `simulate`, for an event whose productivity is the mean over these marks."""
    children = RATIO * (1 - STRENGTH / SLOPE) * np.exp(STRENGTH * marks).mean()
    return children * (_EXPONENT - 1) / _OFFSET * (1 + lags / _OFFSET) ** -_EXPONENT


def recovery(*, method: str, seed: int, end: float = 1500) -> dict[str, float]:
    """What a fit finds in a simulated catalogue, and whether its 90% intervals cover."""
    events, found = simulate(end, seed), {}
    fit = hx.hawkes.fit(events, method=method)
    for name, value in (("mark_strength", STRENGTH), ("mark_reach", REACH)):
        lower, upper = fit.parameters[name].interval()
        found[name] = float(fit.parameters[name].mean)
        found[f"{name}_covered"] = float(lower < value < upper)
    lags = np.geomspace(1e-3, 30, 40)
    truth, (lower, upper) = lag_kernel(lags, events.marks), (band := fit.kernel(lags)).interval()
    return found | {
        "kernel_error": float(np.mean(np.abs(band.mean / truth - 1))),
        "kernel_covered": float(np.mean((lower < truth) & (truth < upper))),
    }


def number_test(*, data: str, seed: int, weeks: int = 20, share: float = 1.0) -> dict[str, float]:
    """pyCSEP's number test of forecasts for the first weeks of the test period."""
    import csep
    from csep.core import catalog_evaluations, catalogs

    past, events = load(data)
    fit, passed = hx.hawkes.fit(_first(past, share), seed=seed), []
    for week in range(weeks):
        before, after = (events.until(past.end + 7 * k) for k in (week, week + 1))
        forecast = fit.forecast(before, horizon=7, seed=seed)
        observed = [(k, 0, 0, 0, 0, events.marks[k]) for k in range(len(before), len(after))]  # type: ignore[index]
        with tempfile.TemporaryDirectory() as folder:
            hx.write_csep(forecast, path := Path(folder) / "forecast.csv")
            loaded = csep.load_catalog_forecast(str(path))
            loaded.region = csep.regions.create_space_magnitude_region(
                csep.regions.california_relm_region(), np.arange(10.0)
            )
            result = catalog_evaluations.number_test(
                loaded, catalogs.CSEPCatalog(data=observed), verbose=False
            )
        if list(result.test_distribution) != forecast.counts.tolist():
            raise RuntimeError("pyCSEP read other counts than were forecast")
        passed.append(min(result.quantile) > 0.025)
    return {"passed": float(np.mean(passed))}
