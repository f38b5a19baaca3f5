"""Records whose background is not steady, fitted with no options. Times are in hours."""

from collections.abc import Callable
from typing import Any

import numpy as np

import hawkax as hx
from experiments.synthetic import stream, with_descendants

DAYS = 56
END = 24.0 * DAYS
LAG = 0.15


def _peak(t: np.ndarray, hour: float, width: float) -> np.ndarray:
    return np.exp(-((((t - hour + 12) % 24 - 12) / width) ** 2) / 2)


def _weekday(t: np.ndarray) -> np.ndarray:
    return t % 168 < 120


SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "steady": np.ones_like,
    "sine": lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / 24),
    "odd_period": lambda t: np.exp(np.sin(2 * np.pi * t / 17.3)),
    "rush_hours": lambda t: 0.2 + 2 * _peak(t, 8, 0.7) + 1.5 * _peak(t, 17.5, 1),
    "closed_hours": lambda t: 1.0 * _weekday(t) * (np.abs(t % 24 - 13) < 4.25),
    "weekends": lambda t: np.where(_weekday(t), 1, 0.3) * (1 + 0.7 * np.cos(2 * np.pi * t / 24)),
    "rise": lambda t: 0.3 + t / END,
    "fall": lambda t: 0.1 + np.exp(-4 * t / END),
    "jump": lambda t: np.where(t < 0.37 * END, 1.0, 2.5),
    "wander": lambda t: np.exp(0.5 * np.sin(9 * t / END) + 0.3 * np.sin(23 * t / END + 1)),
    "growing_cycle": lambda t: (0.4 + t / END) * (1 + 0.8 * np.sin(2 * np.pi * t / 24)),
}


def record(shape: str, ratio: float, seed: int, events: int = 3000) -> np.ndarray:
    """About so many times, from a simulator apart from the library's, with exponential lags."""
    rng, rate = np.random.default_rng(stream(shape, ratio, seed)), SHAPES[shape]
    grid = rate(np.linspace(0, END, 100_001))
    times = rng.uniform(0, END, rng.poisson(events * (1 - ratio) * grid.max() / grid.mean()))
    times = times[rng.random(len(times)) * grid.max() < rate(times)]
    return with_descendants(times, ratio, LAG, END, rng)


def trial(*, shape: str, ratio: float, seed: int, events: int = 3000) -> dict[str, Any]:
    """The ratio's error and coverage. Even seeds name the unit, so the calendar is tried."""
    times, unit = record(shape, ratio, seed, events), None if seed % 2 else "hour"
    fit = hx.hawkes.fit(hx.Events(times, start=0, end=END, unit=unit), seed=seed)
    return judged(fit, ratio)


def judged(fit: hx.hawkes.Fit, ratio: float) -> dict[str, Any]:
    """A fit against the true ratio."""
    lower, upper = fit.branching_ratio.interval()
    error = float(fit.branching_ratio.mean) - ratio
    return {
        "bias": error,
        "within_0.08": abs(error) < 0.08,
        "covered": bool(lower <= ratio <= upper),
        "link": float(fit.link_probability > 0.5),
    }
