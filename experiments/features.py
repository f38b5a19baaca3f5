"""Types, marks, drift and space: simulated truths, real catalogues, and tick's HawkesEM."""

from collections.abc import Callable
from typing import Any

import numpy as np

import hawkax as hx
from experiments import datasets, timing

DECAY = 3.0


def cluster(
    matrix: Any,
    end: float,
    seed: int,
    *,
    background: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    strength: float | None = None,
    spread: float | None = None,
) -> hx.Events:
    """A branching process with Gamma(2) lags, simulated apart from the library's own code.

    Each type has immigrants at rate `background`, which is at most 2. Marks are unit exponential.
    With a `spread`, children are normal about their parents in a square of side 10, and immigrants
    thin out along its first coordinate.
    """
    rng, matrix = np.random.default_rng(seed), np.atleast_2d(matrix)
    times = rng.uniform(0, end, rng.poisson(2 * end * len(matrix)))
    times = times[2 * rng.random(len(times)) < background(times)]
    types = rng.integers(len(matrix), size=len(times))
    places = 10 * rng.beta([1, 1], [2, 1], (len(times), 2))
    parts = []
    while len(times):
        parts.append((times, types, marks := rng.exponential(size=len(times)), places))
        weights = 1 if strength is None else (1 - strength) * np.exp(strength * marks)
        counts = rng.poisson(matrix[:, types] * weights)
        types, parents = np.unravel_index(
            np.repeat(np.arange(counts.size), counts.ravel()), counts.shape
        )
        times = times[parents] + rng.gamma(2, 1 / DECAY, len(parents))
        places = places[parents] + rng.normal(0, spread or 0, (len(parents), 2))
        kept = (times <= end) & np.all((places >= 0) & (places <= 10), axis=1)
        times, types, places = times[kept], types[kept], places[kept]
    times, types, marks, places = map(np.concatenate, zip(*parts, strict=True))
    columns: dict[str, Any] = {"types": types} if len(matrix) > 1 else {}
    columns |= {} if strength is None else {"marks": marks}
    columns |= {} if spread is None else {"locations": places, "region": [(0, 10)] * 2}
    return hx.Events(times, start=0, end=end, **columns)


def lag_density(lags: np.ndarray) -> np.ndarray:
    """Of the children in `cluster`."""
    return DECAY**2 * lags * np.exp(-DECAY * lags)


def network(*, types: int, events: int, method: str, seed: int) -> dict[str, Any]:
    """The branching matrix's mean absolute error with half its links absent, in a fresh process."""
    return timing.in_fresh_process(_network, types, events, method, seed)


def half_linked(types: int, events: int, seed: int) -> tuple[hx.Events, np.ndarray]:
    """A record in which half the links are on, and its branching matrix."""
    rng = np.random.default_rng([seed, types])
    matrix = rng.uniform(0.5, 1.5, (types, types)) * (rng.permutation(types**2) % 2).reshape(
        types, types
    )
    matrix *= 0.6 / np.abs(np.linalg.eigvals(matrix)).max()
    return cluster(matrix, events / np.linalg.inv(np.eye(types) - matrix).sum(), seed), matrix


def _network(types: int, events: int, method: str, seed: int) -> dict[str, Any]:
    data, matrix = half_linked(types, events, seed)
    found: dict[str, Any] = {}

    def call() -> None:
        if method == "tick":
            from tick.hawkes import HawkesEM

            model = HawkesEM(kernel_support=3, kernel_size=20)
            model.fit([data.times[data.types == k] for k in range(types)], end_times=data.end)
            found["matrix"] = model.get_kernel_norms()
        else:
            found["matrix"] = hx.hawkes.fit(data, method=method).branching_ratio.mean

    times = timing.first_and_repeat(call, 1) if events > 10**5 else {"first": timing.seconds(call)}
    estimate, absent = found["matrix"], matrix == 0
    scores = {
        "mae": np.abs(estimate - matrix).mean(),
        "ranked": estimate[absent].max() < estimate[~absent].min(),
    }
    return {k: float(v) for k, v in scores.items()} | times | {"gigabytes": timing.peak_gigabytes()}


def cycle(*, background: str, ratio: float, seed: int, days: float = 200) -> dict[str, float]:
    """The branching ratio found in a record, in hours, whose rate swings by 90% each day."""
    data = cluster(
        ratio, 24 * days, seed, background=lambda t: 1 + 0.9 * np.sin(2 * np.pi * t / 24)
    )
    fit = hx.hawkes.fit(
        data, background=background, period=24 if background == "periodic" else None
    )
    return {"found": float(fit.branching_ratio.mean)}


def marks(*, seed: int, end: float = 1500, strength: float = 0.4) -> dict[str, float]:
    """The strength of a simulated mark effect, and whether its 90% interval holds the truth."""
    found = hx.hawkes.fit(cluster(0.5, end, seed, strength=strength)).parameters["mark_strength"]
    lower, upper = found.interval()
    return {
        "found": float(found.mean),
        "std": float(found.std),
        "covered": lower < strength < upper,
    }


def space(*, seed: int, end: float = 2500, spread: float = 0.4) -> dict[str, float]:
    """The relative L2 error of a kernel in lag and displacement, and its branching ratio."""
    fit = hx.hawkes.fit(cluster(0.5, end, seed, spread=spread))
    lags, radii = np.linspace(0, 3, 60), np.linspace(0.02, 2, 50)
    truth = 0.5 * np.outer(
        np.exp(-((radii / spread) ** 2) / 2) / (2 * np.pi * spread**2), lag_density(lags)
    )
    found = np.array([fit.kernel(lags, distance=radius).mean for radius in radii])
    error = np.sqrt(np.sum(radii @ (found - truth) ** 2) / np.sum(radii @ truth**2))
    return {"kernel_error": float(error), "ratio": float(fit.branching_ratio.mean)}


_COLUMNS: dict[str, dict[str, Any]] = {
    "ogata_1988_tohoku": {"marks": "magnitude"},
    "miyagi_2003_aftershocks": {"marks": "magnitude"},
    "usgs_comcat_2013_raw": {"locations": ["longitude", "latitude"]},
    "cockroach_spikes": {"types": "neuron"},
}


def catalogue(*, data: str, seed: int, background: Any = True) -> dict[str, float]:
    """Held-out log-likelihood per event on the last 30%, with a record's columns and without.

    Without them, types take their frequencies, and places a kernel density with the bandwidth
    that does best on the held-out events.
    """
    plain = datasets.load(data)
    full = hx.read_events(datasets.path_of(data), **datasets.READING[data], **_COLUMNS[data])
    count = int(0.7 * len(plain))
    cut, held = plain.times[count - 1], len(plain) - count
    fits = [
        hx.hawkes.fit(events.until(cut), background=background, seed=seed)
        for events in (plain, full)
    ]
    without, using = (
        f.log_likelihood(e, start=cut) / held for f, e in zip(fits, (plain, full), strict=True)
    )
    if full.types is not None:
        without += np.mean([np.log(np.mean(full.types[:count] == k)) for k in full.types[count:]])
    if full.locations is not None and full.region is not None:
        squeeze = np.cos(np.radians(full.region[1].mean()))
        places = full.locations * [111.195 * squeeze, 111.195]
        area = np.diff(full.region).prod() * 111.195**2 * squeeze
        squares = np.sum((places[count:, None] - places[:count]) ** 2, axis=2)
        # A heavy-tailed kernel suits epicentres far better than a normal one.
        densities = [
            np.mean(w / (2 * np.pi) * (squares + w**2) ** -1.5, axis=1)
            for w in np.geomspace(1, 100, 15)
        ]
        without += max(np.log(0.99 * density + 0.01 / area).mean() for density in densities)
    return {"without": float(without), "with": float(using)}
