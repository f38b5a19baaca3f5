"""Estimating from the marks alone how large events hide small ones.

Marks are counted from the least, in standard deviations. Their density is an exponential law times
a normal distribution function about the magnitude of completeness (Ogata and Katsura, 1993). The
parameters are the log of that law's slope; the completeness in calm times; the log of the edge's
spread; and how far below a large event's mark the completeness stands, a typical lag after it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from hawkax.core.compiling import in_chunks
from hawkax.hawkes.inference import scoring
from hawkax.hawkes.records.detection import Detection
from hawkax.hawkes.records.timeline import Timeline

_LARGE, _FEWEST_MARKS, _FEWEST_VALUES = 100, 200, 12
_FADES = 0.2, 0.3, 0.45, 0.65, 0.95, 1.4  # standard deviations of the marks, an e-fold of lag
_STEP, _STEPS = 0.35, 14  # in the log of the share that is recorded
_HIDDEN = (0.2, 0.5, 0.8, 0.95, 0.99)
_BOUNDS = np.array([[-3, -4, -2.5, -10], [3, 6, 1, 1e3]])
_CELLS_AT_ONCE = 512
# Nats. Without it most complete catalogues are said to miss events, and fit slowly.
_NEG_LOG_PRIOR = 12.0


class _Cells(NamedTuple):
    """Marks that are alike in their size and in the completeness at their times."""

    sizes: Float[np.ndarray, " cells"]
    completeness: Float[np.ndarray, " cells"]
    counts: Float[np.ndarray, " cells"]

    @classmethod
    def of(cls, sizes: np.ndarray, completeness: np.ndarray) -> "_Cells":
        keys = np.rint(8 * completeness) + 1j * np.floor(16 * sizes)
        cells, where, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return cls(np.bincount(where, sizes) / counts, cells.real / 8, counts)

    def each(self, point: np.ndarray) -> Any:
        """For each cell, the scores; and the log density and the log of the share recorded."""
        return in_chunks(_scores, _CELLS_AT_ONCE, point, (self.sizes, self.completeness))

    def log_likelihood(self, point: np.ndarray) -> float:
        return float(self.counts @ self.each(point)[1][0])

    def peak(self, start: np.ndarray) -> scoring.Peak:
        def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scores = self.each(point)[0]
            return self.counts @ scores, (scores.T * self.counts) @ scores

        limits: dict[str, Any] = {"enough": 1e-3, "max_steps": 100, "longest": 1, "bounds": _BOUNDS}
        return scoring.climb(self.log_likelihood, derivatives, start, np.ones(4), **limits)


def find_detection(timeline: Timeline, marks: Float[np.ndarray, " events"]) -> Detection | None:
    """By maximum likelihood, if the marks are larger after large events."""
    lowest, unit = np.nanmin(marks), np.nanstd(marks)
    # The lowest value is often a code for "too small to measure".
    used = np.flatnonzero(marks > lowest)
    if len(used) < _FEWEST_MARKS or len(values := np.unique(marks[used])) < _FEWEST_VALUES:
        return None
    least = np.sort(marks[used])[-min(_LARGE, len(used) // 50)]
    base, large = 1.5 * values[0] - values[1] / 2, np.flatnonzero(marks >= least)
    sizes, fits = (marks - base) / unit, list[tuple[Any, ...]]()
    for fade in _FADES:
        completeness = _completeness(timeline, sizes, large, fade)[used]
        # Less its median, so that the unit of time cancels.
        finite = completeness[np.isfinite(completeness)]
        middle = np.median(finite) if len(finite) else 0.0
        cells = _Cells.of(sizes[used], completeness := np.maximum(completeness - middle, -2))
        if not fits:
            plain = cells.peak(np.array([0, 0, -1, _BOUNDS[1, 3]]))
        # The likelihood is flat wherever nothing is hidden, so the start must hide something.
        level = max(plain.point[1], 0)
        drops = np.quantile(completeness, _HIDDEN) - level - 0.5
        starts = (np.array([plain.point[0], level / 2, -1, drop]) for drop in drops)
        found = cells.peak(max(starts, key=cells.log_likelihood))
        fits.append((found.trace[-1], fade, middle, found.point))
    value, fade, middle, point = max(fits, key=lambda fit: fit[0])
    if not value > plain.trace[-1] + _NEG_LOG_PRIOR:
        return None
    slope, level, _, drop = point
    edges = level + drop + np.linspace(0, 10 + 10 / np.exp(slope), 2000)
    logs = _Cells(edges, edges, edges).each(point)[1][1]
    floors = np.interp(_STEP * (np.arange(_STEPS) + 0.5), logs[0] - logs, edges) + middle
    shares = np.exp(-_STEP * np.arange(_STEPS + 1))
    fade, floors = float(fade * unit), base + unit * floors
    completeness = _completeness(timeline, marks, large, fade)
    calm = completeness <= max(floors[0], np.quantile(completeness, 0.25, method="lower"))
    mean = float(np.nanmean(marks[calm]))
    return Detection(float(least), fade, floors, shares, mean, float(unit / np.exp(slope)))


def _completeness(
    timeline: Timeline, marks: np.ndarray, large: np.ndarray, fade: float
) -> np.ndarray:
    completeness, times = np.full(len(marks), -np.inf), timeline.times
    for k, end in zip(
        large, timeline.offsets[np.searchsorted(timeline.offsets, large, "right")], strict=True
    ):
        own = marks[k] - fade * np.log(np.maximum(times[k + 1 : end] - times[k], 1e-300))
        np.maximum(completeness[k + 1 : end], own, out=completeness[k + 1 : end])
    return completeness


def _log_density(point: Array, sizes: Array, completeness: Array) -> tuple[Array, Array]:
    """Of each mark; and the log of the share of all events that is recorded at its completeness."""
    slope, spread = jnp.exp(point[0]), jnp.exp(point[2])
    # As the completeness stands, and as it is in calm times.
    edges = jnp.maximum(point[1], jnp.stack([completeness - point[3], 0 * sizes - jnp.inf]))
    points = jnp.stack([sizes - edges, -edges, edges - slope * spread**2]) / spread
    recorded, below, beyond = log_ndtr(points)
    totals = jnp.logaddexp(below, slope * (slope * spread**2 / 2 - edges) + beyond)
    seen, calm = recorded - totals
    # A few small events are recorded whatever the completeness, far from the large one.
    return point[0] - slope * sizes + jnp.logaddexp(seen, calm - 5), totals[0]


def _scores(point: Array, cells: tuple[Array, Array]) -> Any:
    def density(point: Array) -> Any:
        found = _log_density(point, *cells)
        return found[0], found

    return jax.jacfwd(density, has_aux=True)(point)
