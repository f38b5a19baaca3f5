"""Records whose background is uneven in space, at a steady total rate, fitted with no options."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import hawkax as hx
from experiments.backgrounds import judged
from experiments.synthetic import stream

END, SIDE, RATIO, LAG, SPREAD = 1000.0, 10, 0.4, 0.3, 0.1
Draw = Callable[[np.random.Generator, int], np.ndarray]


def _even(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform(1, SIDE - 1, (count, 2))


def _lines(rng: np.random.Generator, count: int) -> np.ndarray:
    first, last = _even(rng, 6).reshape(2, 3, 2)[:, rng.integers(3, size=count)]
    return first + rng.random((count, 1)) * (last - first) + rng.normal(0, 0.01, (count, 2))


def _streets(rng: np.random.Generator, count: int) -> np.ndarray:
    places, axis = _even(rng, count), rng.integers(2, size=count)
    places[np.arange(count), axis] = rng.integers(1, SIDE, count) + rng.normal(0, 0.003, count)
    return places


def _ring(rng: np.random.Generator, count: int) -> np.ndarray:
    angles = rng.uniform(0, 2 * np.pi, count)
    return SIDE / 2 + (rng.normal(3, 0.01, count) * [np.cos(angles), np.sin(angles)]).T


def _addresses(rng: np.random.Generator, count: int) -> np.ndarray:
    popularity = 1 / np.arange(5, count + 5)
    return _even(rng, count)[rng.choice(count, count, p=popularity / popularity.sum())]


def _spots(rng: np.random.Generator, count: int) -> np.ndarray:
    return _addresses(rng, count) + rng.normal(0, 0.005, (count, 2))


def _fractal(rng: np.random.Generator, count: int) -> np.ndarray:
    places, corners = np.ones((count, 2)), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    for level in range(1, 16):
        odds = rng.permutation([0.6, 0.25, 0.12, 0.03])
        places += rng.choice(corners, count, p=odds) * (SIDE - 2) / 2**level
    return places


SHAPES: dict[str, Draw] = {
    "even": _even,
    "lines": _lines,
    "streets": _streets,
    "ring": _ring,
    "spots": _spots,
    "addresses": _addresses,
    "sites": lambda rng, count: _even(rng, 400)[rng.integers(400, size=count)],
    "fractal": _fractal,
    "rounded": lambda rng, count: rng.normal(SIDE / 2, 1, (count, 2)),
}


def _crossing(rng: np.random.Generator, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
    east = rng.random(len(ages)) < 0.1 + 0.8 * ages
    return np.column_stack([(places[:, 0] + 1 + (SIDE - 2) * east) / 2, places[:, 1]])


def _new_spot(rng: np.random.Generator, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
    there = (ages > 0.6) & (rng.random(len(ages)) < 0.2)
    return np.where(there[:, None], rng.normal(3, 0.2, places.shape), places)


# These begin as even, and change with the share of the record that has passed.
MOVES = {"crossing": _crossing, "new_spot": _new_spot}
# Under "kept", each child moves to the nearest of the background's places.
LAGS: dict[str, Draw] = {
    **dict.fromkeys(("none", "short", "kept"), lambda rng, count: rng.exponential(LAG, count)),
    "heavy": lambda rng, count: LAG / 10 * rng.pareto(0.5, count),
    "slow": lambda rng, count: rng.exponential(END / 50, count),
}


def record(shape: str, kernel: str, seed: int, events: int = 2000) -> hx.Events:
    """About so many events in a square, from a simulator apart from the library's."""
    rng, ratio = np.random.default_rng(stream(shape, kernel, seed)), RATIO * (kernel != "none")
    times, parts = rng.uniform(0, END, rng.poisson(events * (1 - ratio))), []
    ground = (_even if shape in MOVES else SHAPES[shape])(
        rng, len(times) * (3 if kernel == "kept" else 1)
    )
    places = ground[: len(times)]
    if shape in MOVES:
        places = MOVES[shape](rng, places, times / END)
    while len(times):
        kept = (times < END) & np.all((places > 0) & (places < SIDE), axis=1)
        parts.append((times := times[kept], places := places[kept]))
        of = np.repeat(np.arange(len(times)), rng.poisson(ratio, len(times)))
        times, places = times[of] + LAGS[kernel](rng, len(of)), rng.normal(places[of], SPREAD)
        places = ground[KDTree(ground).query(places)[1]] if kernel == "kept" else places
    times, places = map(np.concatenate, zip(*parts, strict=True))
    places = places.round(1) if shape == "rounded" else places
    return hx.Events(times, start=0, end=END, locations=places, region=[(0, SIDE)] * 2)


def trial(*, shape: str, kernel: str, seed: int, events: int = 2000) -> dict[str, Any]:
    """The ratio's error and coverage."""
    fit = hx.hawkes.fit(record(shape, kernel, seed, events), seed=seed)
    return judged(fit, RATIO * (kernel != "none"))
