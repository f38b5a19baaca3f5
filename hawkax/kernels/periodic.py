"""A covariance that repeats, and the search for its period."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.constraints import hyperparameter, require_positive
from hawkax.kernels.base import Kernel

_FEWEST_CYCLES, _MOST_CELLS = 3, 2**20
_FALSE_ALARM = 1e-3


class Periodic(Kernel):
    """variance * exp(-2 sin^2(pi (x - y) / period) / smoothness^2), in one `column`."""

    period: Any = eqx.field(default=1.0, converter=hyperparameter)
    smoothness: Any = eqx.field(default=1.0, converter=hyperparameter)
    variance: Any = eqx.field(default=1.0, converter=hyperparameter)
    column: int = eqx.field(default=0, static=True)

    def __check_init__(self) -> None:
        require_positive(self)

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        period, smoothness, variance = (
            jnp.asarray(own, x.dtype) for own in (self.period, self.smoothness, self.variance)
        )
        phase = jnp.pi * (x[self.column] - y[self.column]) / period
        return variance * jnp.exp(-2 * (jnp.sin(phase) / smoothness) ** 2)


class Season(NamedTuple):
    """A column in which residuals repeat, the period, and the share of their variance that does."""

    column: int
    period: float
    share: float


def find_season(
    points: Float[np.ndarray, "n d"], residuals: Float[np.ndarray, " n"]
) -> Season | None:
    """The highest peak of any column's periodogram, if noise would hardly give one so high."""
    residuals = residuals - residuals.mean()
    found = [_peak(k, column, residuals) for k, column in enumerate(points.T)]
    best = max(filter(None, found), key=lambda own: own.share, default=None)
    trials = points.size * 4 / _FALSE_ALARM
    return best if best and best.share * len(points) / 2 > np.log(trials) else None


def _peak(column: int, x: np.ndarray, residuals: np.ndarray) -> Season | None:
    distinct, length = len(np.unique(x)), np.ptp(x)
    if distinct < 8 * _FEWEST_CYCLES or not residuals.any():
        return None
    cells = min(1 << (32 * distinct).bit_length(), _MOST_CELLS)
    binned = np.bincount(np.rint((x - x.min()) / length * (cells - 1)).astype(int), residuals)
    power = np.abs(np.fft.rfft(binned, 4 * cells))[: min(2 * distinct, cells // 2)]
    cycles = (4 * _FEWEST_CYCLES + np.argmax(power[4 * _FEWEST_CYCLES :])) / 4
    near = cycles + np.linspace(-0.25, 0.25, 41)
    sums = [abs(residuals @ np.exp(2j * np.pi * own * x / length)) for own in near]
    share = 2 * max(sums) ** 2 / (len(x) * (residuals @ residuals))
    return Season(column, float(length / near[np.argmax(sums)]), float(min(share, 1)))


def neighbour_scale(
    points: Float[np.ndarray, "n d"], residuals: Float[np.ndarray, " n"]
) -> float | None:
    """The typical distance to the nearest other point, if residuals there are plainly alike."""
    from scipy.spatial import KDTree

    places, which = np.unique(points, axis=0, return_inverse=True)
    if len(places) < 30:
        return None
    means = np.bincount(which, residuals) / np.sqrt(np.bincount(which))
    distances, nearest = (own[:, 0] for own in KDTree(places).query(places, [2]))
    products = (means - means.mean()) * (means - means.mean())[nearest]
    is_plain = products.sum() > 4 * np.sqrt(2 * products @ products)
    return float(np.mean(distances)) if is_plain else None
