"""Small events that go unrecorded just after a large one.

The least mark that is recorded rises with the large event's mark and falls with the log of the lag
(Helmstetter, Kagan and Jackson, 2006). Marks above it keep their exponential law, and the edge is
soft (Ogata and Katsura, 1993). So the marks alone say what share of the events is being recorded.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_ndtr

from hawkax.hawkes.records.timeline import Queries, Timeline

_LARGE, _FEWEST_MARKS, _FEWEST_VALUES = 100, 200, 12
_FADES = (
    0.2,
    0.3,
    0.45,
    0.65,
    0.95,
    1.4,
)  # standard deviations of the marks, for each e-fold of lag
_STEP, _STEPS = 0.35, 14  # in the log of the share that is recorded
_HIDDEN = (0.2, 0.5, 0.8, 0.95, 0.99)
_BOUNDS = [(-3, 3), (-4, 6), (-2.5, 1), (-10, 60)]
_LATEST, _MARGIN = 32, 1.5  # marks, and standard errors of their mean
# Nats. Without it most complete catalogues are said to miss events, and fit slowly.
_NEG_LOG_PRIOR = 12.0


class Detection(NamedTuple):
    """After a mark of at least `least`, the magnitude of completeness is `mark - fade * log(lag)`.

    While the greatest such magnitude is above k of the `floors`, the share recorded is `shares[k]`.
    But networks improve, so it is never far below what the latest marks themselves show: their
    mean rises from the `typical` one by a `scale` for each e-fold that is lost.
    """

    least: float
    fade: float
    floors: Float[np.ndarray, " k"]
    shares: Float[np.ndarray, " k+1"]
    typical: float
    scale: float

    @classmethod
    def find(cls, timeline: Timeline, marks: Float[np.ndarray, " events"]) -> "Detection | None":
        """By maximum likelihood, if the marks are larger after large events."""
        from scipy.optimize import minimize

        lowest, unit = np.nanmin(marks), np.nanstd(marks)
        # The lowest value is often a code for "too small to measure".
        used = np.flatnonzero(marks > lowest)
        if len(used) < _FEWEST_MARKS or len(values := np.unique(marks[used])) < _FEWEST_VALUES:
            return None
        least, base = (
            np.sort(marks[used])[-min(_LARGE, len(used) // 50)],
            1.5 * values[0] - values[1] / 2,
        )
        sizes, fits = (marks - base) / unit, list[tuple[Any, ...]]()
        for fade in _FADES:
            completeness = _completeness(timeline, sizes, np.flatnonzero(marks >= least), fade)[
                used
            ]
            # In cells, with the completeness less its median, so that the unit of time cancels.
            middle = (
                np.median(completeness[np.isfinite(completeness)])
                if np.isfinite(completeness).any()
                else 0.0
            )
            keys = np.rint(8 * np.maximum(completeness - middle, -2)) + 1j * np.floor(
                16 * sizes[used]
            )
            cells, where, counts = np.unique(keys, return_inverse=True, return_counts=True)
            data = np.bincount(where, sizes[used]) / counts, cells.real / 8, counts
            if not fits:
                fixed = [*_BOUNDS[:3], (1e3, 1e3)]
                plain = minimize(_loss, [0, 0, -1, 1e3], data, "L-BFGS-B", bounds=fixed)
            # The loss is flat wherever nothing is hidden, so the start must hide something.
            level = max(plain.x[1], 0)
            drops = np.quantile(np.maximum(completeness - middle, -2), _HIDDEN) - level - 0.5
            starts = [[plain.x[0], level / 2, -1, drop] for drop in drops]
            start = min(starts, key=lambda point: _loss(np.array(point), *data))
            found = minimize(_loss, start, data, "L-BFGS-B", bounds=_BOUNDS)
            fits.append((found.fun, fade, middle, found.x))
        loss, fade, middle, (slope, level, spread, drop) = min(fits, key=lambda fit: fit[0])
        if not loss < plain.fun - _NEG_LOG_PRIOR:
            return None
        edges = level + np.linspace(0, 10 + 10 / np.exp(slope), 2000)
        logs = _log_total(np.exp(slope), edges, np.exp(spread))
        floors = np.interp(_STEP * (np.arange(_STEPS) + 0.5), logs[0] - logs, edges) + drop + middle
        shares = np.exp(-_STEP * np.arange(_STEPS + 1))
        fade, floors = float(fade * unit), base + unit * floors
        completeness = _completeness(timeline, marks, np.flatnonzero(marks >= least), fade)
        calm = completeness <= max(floors[0], np.quantile(completeness, 0.25, method="lower"))
        mean = np.nanmean(marks[calm])
        return cls(float(least), fade, floors, shares, float(mean), float(unit / np.exp(slope)))

    def steps(self, timeline: Timeline, marks: Float[np.ndarray, " events"]) -> "Blindness":
        """The share that is recorded through a record."""
        large = np.flatnonzero(marks >= self.least)
        sequence = np.searchsorted(timeline.offsets[1:], large, "right")
        lasting = self._lasting(marks[large])
        begins = np.broadcast_to(timeline.times[large, None], lasting.shape)
        keys = timeline.offsets[sequence, None] + 1j * np.array([begins, begins + lasting])
        edges, where = np.unique(keys, return_inverse=True)
        # How many events hold the completeness above each floor, after each edge.
        changes = np.zeros((len(edges), len(self.floors)))
        np.add.at(changes, (where, np.arange(len(self.floors))), np.reshape([1, -1], (2, 1, 1)))
        shares = self.shares[np.append(0, np.count_nonzero(changes.cumsum(axis=0), axis=1))]
        edges, shares = self._bounded(edges, shares, timeline, marks)
        edges, shares = edges[kept := np.diff(shares) != 0], shares[np.append(True, kept)]
        first = edges.real.astype(int)
        ends = timeline.offsets[np.searchsorted(timeline.offsets, first, "right")]
        stop = np.searchsorted(timeline.times, edges.imag, "right").clip(first, ends)
        return Blindness(Queries(edges.imag.copy(), first, stop), shares)

    def during(
        self,
        groups: Int[np.ndarray, " large"],
        begins: Float[np.ndarray, " large"],
        marks: Float[np.ndarray, " large"],
        own: Int[np.ndarray, " n"],
        times: Float[np.ndarray, " n"],
    ) -> Float[np.ndarray, " n"]:
        """The share recorded at some times, each after the large events of its `own` group."""
        order = np.lexsort((begins, groups))
        keys = (groups + 1j * begins)[order]
        # Complex numbers are ordered by their real part first, so each group starts afresh.
        ends = np.maximum.accumulate(keys[:, None] + 1j * self._lasting(marks[order]))
        ends = np.vstack([np.full(len(self.floors), -1), ends])
        asked = own + 1j * times
        return self.shares[np.sum(ends[np.searchsorted(keys, asked)] > asked[:, None], axis=1)]

    def _bounded(
        self, edges: np.ndarray, shares: np.ndarray, timeline: Timeline, marks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With an edge at each event after a large one, and the bound from the marks since."""
        known = ~np.isnan(marks)
        keys = (np.repeat(timeline.offsets[:-1], np.diff(timeline.offsets)) + 1j * timeline.times)[
            known
        ]
        totals = np.cumulative_sum(marks[known] - self.typical, include_initial=True)
        more = np.union1d(edges, keys[shares[np.searchsorted(edges, keys)] < 1])
        rises = np.append(-1, edges[np.diff(shares) < 0])
        stop = np.searchsorted(keys, more, "right")
        first = np.searchsorted(keys, rises[np.searchsorted(rises, more, "right") - 1], "right")
        count = np.minimum(stop - first, _LATEST)
        lost = (totals[stop] - totals[stop - count]) / self.scale + _MARGIN * np.sqrt(count)
        bounds = np.exp(-np.maximum(lost, 0) / np.maximum(count, 1)) * (count > 0)
        return more, np.append(1, np.maximum(shares[np.searchsorted(edges, more, "right")], bounds))

    def _lasting(self, marks: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n k"]:
        """How long each event's completeness stays above each floor."""
        return np.exp(np.minimum((marks[:, None] - self.floors) / self.fade, 50))


class Blindness(NamedTuple):
    """The share of events that is recorded: before the first of some `edges`, and after each."""

    edges: Queries
    shares: Float[np.ndarray, " edges+1"]

    def passed(self, queries: Queries) -> np.ndarray:
        """How many edges come before each query."""
        mine, theirs = (q.first + 1j * q.times for q in (self.edges, queries))
        return np.searchsorted(mine, theirs)

    def weigh(self, queries: Queries, here: np.ndarray, at_edges: np.ndarray) -> np.ndarray:
        """An antiderivative of a rate times the share, from the rate's at queries and edges."""
        passed, steps = self.passed(queries), (at_edges.T * np.diff(self.shares)).T
        return (here.T * self.shares[passed]).T - np.cumulative_sum(
            steps, axis=0, include_initial=True
        )[passed]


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


def _log_total(slope: float, edges: np.ndarray, spread: float) -> np.ndarray:
    """Of exp(-slope m) Phi((m - edge) / spread) over m > 0, times the slope."""
    beyond = slope * (slope * spread**2 / 2 - edges) + log_ndtr(edges / spread - slope * spread)
    return np.logaddexp(log_ndtr(-edges / spread), beyond)


def _loss(
    point: np.ndarray, sizes: np.ndarray, completeness: np.ndarray, counts: np.ndarray
) -> float:
    (slope, spread), edges = np.exp(point[[0, 2]]), np.maximum(point[1], completeness - point[3])
    seen = log_ndtr((sizes - edges) / spread) - _log_total(slope, edges, spread)
    plain = log_ndtr((sizes - point[1]) / spread) - _log_total(slope, point[1], spread)
    # A few small events are recorded whatever the completeness, far from the large one.
    return -float(counts @ (point[0] - slope * sizes + np.logaddexp(seen, plain - 5)))
