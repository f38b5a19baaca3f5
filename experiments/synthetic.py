"""Known kernels, records drawn from them, and the error of an estimate."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate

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
        return integrate.quad(self.shape, 0, self.support, points=[self.window / 2], limit=200)[0]

    def lags(self, count: int = 500) -> np.ndarray:
        """Midpoints of even steps across the window."""
        return (np.arange(count) + 0.5) * self.window / count

    def error(self, estimate: Function) -> float:
        """The relative L2 distance over the window."""
        lags = self.lags()
        return float(np.linalg.norm(estimate(lags) - self(lags)) / np.linalg.norm(self(lags)))


KERNELS = {
    "cos": Truth(lambda t: 0.5 * (np.cos(3 * np.pi * t) + 1), 1, 1),
    "exp": Truth(lambda t: 2.5 * np.exp(-5 * t), 6, 1),
    "bump": Truth(lambda t: 1.4 * np.exp(-(((t - 0.45) / 0.15) ** 2) / 2), 1, 1),
    "gamma": Truth(lambda t: 9.6 * t * np.exp(-4 * t), 8, 2),
    "echo": Truth(lambda t: 0.665 * np.exp(-(((t - 5) / 0.3) ** 2) / 2), 7, 7),
    "omori": Truth(lambda t: 18 * (1 + 100 * t) ** -1.3, 100, 100),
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
