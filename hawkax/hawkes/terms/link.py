"""The link that keeps a rate positive when kernels may be negative, and what goes with it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.hats import hat_values
from hawkax.hawkes.rows.history import Points
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.trigger import Trigger


class Link(NamedTuple):
    """rate = scale * log(1 + exp(drive / scale)), for each type, where the drive sums the terms.

    It is the identity well above the scale, and exponential well below.

    Attributes:
        typical: each type's mean rate, about which a kernel's effect is told.
    """

    scale: Float[np.ndarray, " types"]
    typical: Float[np.ndarray, " types"]

    def __call__(self, drives: Float[np.ndarray, "... types"]) -> Float[np.ndarray, "... types"]:
        return self.scale * softplus(drives / self.scale)

    @property
    def drive(self) -> Float[np.ndarray, " types"]:
        """That which gives the typical rate."""
        return self.typical + self.scale * np.log(-np.expm1(-self.typical / self.scale))


def softplus(values: np.ndarray) -> np.ndarray:
    """log(1 + exp(values)), which never underflows to 0."""
    return np.maximum(values, 0) + np.log1p(np.exp(-np.minimum(np.abs(values), 80)))


def quadrature(
    ends: Points, starts: Float[np.ndarray, " n"], order: int, finest: float
) -> tuple[Points, Float[np.ndarray, "n order"]]:
    """Points and weights for integrals over spans with no event, crowded towards their starts."""
    roots, weights = np.polynomial.legendre.leggauss(order)
    lengths, (_, first, stop) = np.maximum(ends.elapsed - starts, 0)[:, None], ends.queries
    offsets = np.maximum(finest, lengths / order**2)
    bends = np.log1p(lengths / offsets)
    lags = offsets * np.expm1(bends * (roots + 1) / 2)
    masses = (lags + offsets) * weights
    queries = Queries(
        (starts[:, None] + lags).ravel(), np.repeat(first, order), np.repeat(stop, order)
    )
    return Points(ends.history, queries), masses * lengths / masses.sum(axis=1, keepdims=True)


def since_last_event(at: Points) -> Float[np.ndarray, " n"]:
    """When the quiet before each point began: at an event, or else where its sequence does."""
    timeline, (times, first, stop) = at.history.timeline, at.queries
    bases = timeline.bases[np.searchsorted(timeline.bases[1:], times, "right")]
    return np.where(stop > first, np.append(timeline.times, 0)[stop - 1], np.minimum(bases, times))


class Resetting(Trigger):
    """A kernel, and then a second that acts only until the next event of any type.

    The second serves types that take turns, which no sum over the past can tell.
    """

    @property
    def size(self) -> int:
        return 2 * len(self.nodes)

    def rows(self, at: Points) -> Float[np.ndarray, "n k"]:
        history, (times, first, stop) = at.history, at.queries
        lags = times - np.append(history.timeline.times, 0)[stop - 1]
        own = (stop > first) & (lags <= self.nodes[-1])
        own[own] = history.types[stop[own] - 1] == self.source  # type: ignore[index]
        latest = np.zeros((len(at), len(self.nodes)))
        latest[own] = hat_values(lags[own], self.nodes)
        return np.hstack([super().rows(at), latest])

    def _fill(self, at: Points, rows: Float[np.ndarray, "height p"], column: int) -> None:
        Term._fill(self, at, rows, column)

    def _curve(self, rates: Float[np.ndarray, "*many k"]) -> PiecewiseLinear:
        return super()._curve(np.add(*np.split(rates, 2, axis=-1)))
