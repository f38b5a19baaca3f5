"""What terms share while they draw events: many paths over one span of time, and a limit."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Offspring(NamedTuple):
    """Events of several paths. A column that the process lacks is None."""

    paths: Int[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]
    types: Any = None
    marks: Any = None
    places: Any = None
    surroundings: Any = None
    shares: Any = None  # of the events like it, those being recorded; for the past, at time 0

    def take(self, index: Any) -> "Offspring":
        """Some of the events."""
        return Offspring(*(None if part is None else part[index] for part in self))  # type: ignore[arg-type]

    @classmethod
    def join(cls, generations: list["Offspring"]) -> "Offspring":
        """All the events."""
        columns = zip(*generations, strict=True)
        return cls(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]


class Run:
    """Paths over [0, `length`]. One stops at `limit` events, or all do at that many if `pooled`.

    Attributes:
        clocks: where time 0 is on the fit's clock, for each sequence that a path continues.
        past: the events before time 0, which every path shares, latest first.
    """

    def __init__(
        self,
        paths: int,
        length: float,
        limit: int,
        rng: np.random.Generator,
        clocks: Float[np.ndarray, " sequences"],
        past: Offspring | None = None,
        pooled: bool = False,
    ) -> None:
        self.paths, self.length, self.limit, self.rng = paths, length, limit, rng
        self.clocks, self.past, self.pooled = clocks, past, pooled
        self.totals, self.stopped = np.zeros(paths), np.zeros(paths, bool)

    def counts(
        self, expected: Float[np.ndarray, " n"], paths: Int[np.ndarray, " n"], kept: float = 1.0
    ) -> Int[np.ndarray, " n"]:
        """Poisson numbers of candidates, of which at least the share `kept` should survive."""
        counts = self.rng.poisson(np.minimum(expected, 1e11))
        self._stop(self.totals + kept * np.bincount(paths, counts, self.paths))
        return np.where(self.stopped[paths], 0, counts) if self.stopped.any() else counts

    def scatter(self, expected: Float[np.ndarray, "paths ..."], kept: float = 1.0) -> Any:
        """The indices of Poisson candidates with these means."""
        paths = np.repeat(np.arange(self.paths), expected[0].size)
        cells = np.repeat(np.arange(expected.size), self.counts(expected.ravel(), paths, kept))
        return np.unravel_index(cells, expected.shape)

    def pick(
        self, running: np.ndarray, rows: Int[np.ndarray, " n"], first: Any = 0, stop: Any = -1
    ) -> Int[np.ndarray, " n"]:
        """An entry between `first` and `stop` in each of these rows of running totals from 0."""
        # Row r rises from 2r to 2r + 1, so that one search serves them all.
        levels = (
            running / np.maximum(running[:, -1:], 1e-300) + 2 * np.arange(len(running))[:, None]
        )
        wanted = self.rng.uniform(levels[rows, first], levels[rows, stop])
        found = np.searchsorted(levels.ravel(), wanted, side="right") - rows * running.shape[1]
        return np.minimum(found, running.shape[1] - 1) - 1

    def admit(self, offspring: Offspring) -> Offspring:
        """Count these events against the limit."""
        self.totals += np.bincount(offspring.paths, minlength=self.paths)
        self._stop(self.totals)
        return offspring

    def _stop(self, totals: np.ndarray) -> None:
        self.stopped |= (totals.sum() if self.pooled else totals) > self.limit
