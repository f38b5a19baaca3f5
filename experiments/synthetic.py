"""Known kernels, records drawn from them, and the error of an estimate."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hawkax as hx

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Truth:
    """A kernel, the lag at which it ends, and the lag up to which it is fitted and scored."""

    shape: Function
    support: float
    window: float

    def __call__(self, lags: np.ndarray) -> np.ndarray:
        return self.shape(lags) * (lags <= self.support)

    @property
    def branching_ratio(self) -> float:
        """The kernel's integral."""
        lags = np.union1d(
            *(space(1e-9, self.support, 100_000) for space in (np.linspace, np.geomspace))
        )
        return float(np.trapezoid(self.shape(lags), lags))

    def lags(self, count: int = 500) -> np.ndarray:
        """Midpoints of even steps across the window."""
        return (np.arange(count) + 0.5) * self.window / count

    def error(self, estimate: Function) -> float:
        """The relative L2 distance over the window."""
        lags = self.lags()
        return float(
            np.linalg.norm(estimate(lags) - self(lags)) / (np.linalg.norm(self(lags)) or 1)
        )


KERNELS = {
    "cos": Truth(lambda t: 0.5 * (np.cos(3 * np.pi * t) + 1), 1, 1),
    "exp": Truth(lambda t: 2.5 * np.exp(-5 * t), 6, 1),
    "bump": Truth(lambda t: 1.4 * np.exp(-(((t - 0.45) / 0.15) ** 2) / 2), 1, 1),
    "gamma": Truth(lambda t: 9.6 * t * np.exp(-4 * t), 8, 2),
    "echo": Truth(lambda t: 0.665 * np.exp(-(((t - 5) / 0.3) ** 2) / 2), 7, 7),
    "omori": Truth(lambda t: 18 * (1 + 100 * t) ** -1.3, 100, 100),
    "delay": Truth(lambda t: 3.19 * np.exp(-(((t - 3) / 0.05) ** 2) / 2), 4, 4),
    "box": Truth(lambda t: 0.5 + 0 * t, 1, 1.5),
    "late_box": Truth(lambda t: 0.5 * (t > 1), 2, 2.5),
    "two_scales": Truth(lambda t: 12.5 * np.exp(-50 * t) + 0.125 * np.exp(-t / 2), 30, 10),
    "none": Truth(np.zeros_like, 1, 1),
}


def stream(*names: object) -> int:
    """A simulation seed for these names, so that no two cells of a grid share their noise."""
    return zlib.crc32(repr(names).encode())


def record(kernel: str, events: float, seed: int, extra: float = 0.0) -> hx.Events:
    """About `events` events at background 1, on a window of `events / 2` plus `extra`."""
    truth, noise = KERNELS[kernel], stream(kernel, int(events), seed)
    end = events / 2 + extra
    return hx.hawkes.simulate(
        background=1, kernel=truth, support=truth.support, end=end, seed=noise
    )


def with_descendants(
    immigrants: np.ndarray, ratio: float, lag: float, end: float, rng: np.random.Generator
) -> np.ndarray:
    """Their families up to `end`, with exponential lags, apart from the library's simulator."""
    parts = [immigrants]
    while len(parts[-1]):
        parents = np.repeat(parts[-1], rng.poisson(ratio, len(parts[-1])))
        parts.append((children := parents + rng.exponential(lag, len(parents)))[children < end])
    return np.concatenate(parts)
