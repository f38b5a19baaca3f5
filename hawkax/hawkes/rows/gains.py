"""The gains of each sequence through time: factors on its background and on its triggering."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.timeline import Queries, Timeline

BACKGROUND, TRIGGERING = slice(-1), slice(-1, None)  # among the gains' columns
_EDGES_AT_ONCE = 8192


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
