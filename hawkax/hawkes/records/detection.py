"""Small events that go unrecorded just after a large one.

The least mark that is recorded rises with the large event's mark and falls with the log of the lag
(Helmstetter, Kagan and Jackson, 2006). Marks above it keep their exponential law, and the edge is
soft (Ogata and Katsura, 1993). So the marks alone say what share of the events is being recorded.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.timeline import Queries, Timeline

_LATEST, _MARGIN = 32, 1.5  # marks, and standard errors of their mean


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
