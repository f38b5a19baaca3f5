"""The gains of each sequence through time: factors on its background and on its triggering."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.timeline import Queries, Timeline

BACKGROUND, TRIGGERING = slice(-1), slice(-1, None)  # among the gains' columns
_EDGES_AT_ONCE = 8192


def is_triggering(term: Any) -> bool:
    """Whether the triggering's gain multiplies a term, and not the background's."""
    return hasattr(term, "source") and not getattr(term, "is_baseline", False)


@dataclass(frozen=True, eq=False)
class Gains:
    """What a sequence's past says of its effects, from each of some edges to the next.

    The columns are the background's gain, for all types or for each; and then the triggering's.
    After an edge a gain is `level / (1 + decay * waited)`, where `waited` counts the immigrants
    that a typical sequence would have had since.

    Attributes:
        edges: in order. Each sequence's first is where its window opens.
        expected: an antiderivative of a typical sequence's background.
    """

    timeline: Timeline
    edges: Queries
    sequences: Int[np.ndarray, " edges"]
    levels: Float[np.ndarray, "edges gains"]
    decays: Float[np.ndarray, "edges gains"]
    expected: Callable[[Queries], Float[np.ndarray, " n"]]

    @classmethod
    def ones(cls, timeline: Timeline) -> "Gains":
        """Gains that change nothing."""
        heads, ones = timeline.offsets[:-1], np.ones((len(timeline.bases), 2))
        edges = Queries(timeline.bases, heads, heads)
        return cls(timeline, edges, np.arange(len(heads)), ones, 0 * ones, attrgetter("times"))

    def with_triggering(
        self, changes: Float[np.ndarray, " c"], factors: Float[np.ndarray, " c+1"]
    ) -> "Gains":
        """With the triggering's gain times factors that change at these times on the clock."""
        timeline = self.timeline
        shifts = timeline.bases if timeline.restarts else timeline.shifts
        ages = np.add.outer(shifts - timeline.bases, changes)
        owners, periods = np.nonzero((ages > 0) & (ages < timeline.lengths[:, None]))
        times, first = shifts[owners] + changes[periods], timeline.offsets[owners]
        stop = np.searchsorted(timeline.times, times).clip(first, timeline.offsets[owners + 1])
        piece = self._pieces(added := Queries(times, first, stop))
        left = 1 / (1 + self._fallen(piece, self.expected(added)))
        levels, decays = (np.vstack([own, own[piece] * left]) for own in (self.levels, self.decays))
        before = np.searchsorted(changes, self.edges.times - shifts[self.sequences], "right")
        levels[:, -1] *= factors[np.append(before, periods + 1)]
        edges, sequences = Queries.join([self.edges, added]), np.append(self.sequences, owners)
        order = np.lexsort((edges.times, sequences))
        parts = edges.take(order), sequences[order], levels[order], decays[order]
        return Gains(timeline, *parts, self.expected)

    @property
    def differ_by_type(self) -> bool:
        """Whether each type's background has a gain of its own."""
        return self.levels.shape[1] > 2

    @cached_property
    def moves_triggering(self) -> bool:
        """Whether the triggering's gain is ever other than 1."""
        return bool(np.any(self.levels[:, -1] != 1))

    def at(self, queries: Queries) -> Float[np.ndarray, "n gains"]:
        """Given the events strictly before each query."""
        piece = self._pieces(queries)
        return self.levels[piece] / (1 + self._fallen(piece, self.expected(queries)))

    def weigh(
        self, integral: Callable[[Queries], np.ndarray], queries: Queries, columns: slice
    ) -> Float[np.ndarray, "n k"]:
        """An antiderivative of some rates times these gains, from one of the rates alone.

        Between two edges the rates are multiplied by the gain's mean there.
        """
        piece, here = self._pieces(queries), integral(queries)
        means = self._means(piece, self.expected(queries))[:, columns]
        found, before = np.zeros(np.broadcast_shapes(here.shape, means.shape)), 0.0
        for first in range(0, len(self.sequences), _EDGES_AT_ONCE):
            rows = np.arange(first, min(first + _EDGES_AT_ONCE + 1, len(self.sequences)))
            values, goes_on = integral(self.edges.take(rows)), np.diff(self.sequences[rows]) == 0
            whole = self._means(rows[:-1], self._expected[rows[1:]])[:, columns] * goes_on[:, None]
            steps = np.diff(values, axis=0) * whole
            running = before + np.cumulative_sum(steps, axis=0, include_initial=True)
            own = np.flatnonzero((piece >= first) & (piece <= rows[-1]))
            at, before = piece[own] - first, running[-1]
            found[own] = running[at] + means[own] * (here[own] - values[at])
        return found

    @cached_property
    def _expected(self) -> Float[np.ndarray, " edges"]:
        return self.expected(self.edges)

    @cached_property
    def _keys(self) -> Any:
        return self.sequences + 1j * self.edges.times  # ordered by sequence, and then by time

    def _pieces(self, queries: Queries) -> Int[np.ndarray, " n"]:
        """The last edge before each query, in its own sequence."""
        own = self.timeline.sequence(queries)
        passed = np.searchsorted(self._keys, own + 1j * queries.times) - 1
        first = np.searchsorted(self.sequences, own)
        return np.minimum(np.maximum(passed, first), len(self.sequences) - 1)

    def _fallen(self, piece: np.ndarray, expected: np.ndarray) -> Float[np.ndarray, "n gains"]:
        return self.decays[piece] * np.maximum(expected - self._expected[piece], 0)[:, None]

    def _means(self, piece: np.ndarray, expected: np.ndarray) -> Float[np.ndarray, "n gains"]:
        fallen = np.maximum(self._fallen(piece, expected), 1e-300)
        return self.levels[piece] * (np.log1p(fallen) / fallen)
