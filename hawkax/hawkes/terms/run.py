"""What terms share while they draw events: many paths over one span of time, and a limit."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.memory import require_host_memory

_FLOATS_EACH = 8  # that an event takes while it is simulated


class Offspring(NamedTuple):
    """Events of several paths. A column that the process lacks is None."""

    paths: Int[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]
    types: Any = None
    marks: Any = None
    places: Any = None
    surroundings: Any = None
    shares: Any = None  # of the events like it, those being recorded; for the past, at time 0
    sequences: Any = None  # which of those that a path continues
    thresholds: Any = None  # the gain above which each comes about, if it is only a candidate

    def take(self, index: Any) -> "Offspring":
        """Some of the events."""
        if getattr(index, "dtype", None) == np.bool_:
            index = np.flatnonzero(index)
        return Offspring(*(None if part is None else part[index] for part in self))  # type: ignore[arg-type]

    @classmethod
    def join(cls, generations: list["Offspring"]) -> "Offspring":
        """All the events."""
        columns = zip(*generations, strict=True)
        return cls(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]


class DrawnGains(NamedTuple):
    """Each path's gains for each sequence, through a run.

    Attributes:
        changes: the ages at which the triggering's gain takes its next value.
        ages, sizes: of the sequences, as the run begins.
        depletion: the power of its size by which a sequence's triggering falls.
        after_event: draws the background's next gains, if they wander.
    """

    background: Float[np.ndarray, "paths sequences #types"]
    triggering: Float[np.ndarray, "paths sequences periods"]
    changes: Float[np.ndarray, " periods-1"]
    ages: Float[np.ndarray, " sequences"]
    sizes: Float[np.ndarray, " sequences"]
    depletion: float
    after_event: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None

    def cells(self, events: Offspring) -> tuple[Any, Any, Any]:
        """The path, sequence and period of each event, or of the run's start for one before it."""
        ages = self.ages[events.sequences] + np.maximum(events.times, 0)
        return events.paths, events.sequences, np.searchsorted(self.changes, ages)


class Run:
    """Paths over [0, `length`]. One stops at `limit` events, or all do at that many if `pooled`.

    Attributes:
        clocks: where time 0 is on the fit's clock, for each sequence that a path continues.
        past: the events before time 0, which every path shares, latest first.
        gains: if the sequences differ.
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
        self.gains: DrawnGains | None = None
        self._waiting: dict[int, list[Offspring]] = {}
        self.totals, self.stopped = np.zeros(paths), np.zeros(paths, bool)

    def counts(
        self, expected: Float[np.ndarray, " n"], paths: Int[np.ndarray, " n"], kept: float = 1.0
    ) -> Int[np.ndarray, " n"]:
        """Poisson numbers of candidates, of which at least the share `kept` should survive."""
        counts = self.rng.poisson(np.minimum(expected, 1e11))
        self._stop(self.totals + kept * np.bincount(paths, counts, self.paths))
        counts = np.where(self.stopped[paths], 0, counts) if self.stopped.any() else counts
        held = self.totals.sum() + counts.sum(dtype=float)
        remedy = "shorten the span, or lower max_events"
        require_host_memory(_FLOATS_EACH * held, f"simulating {held:.3g} events", remedy)
        return counts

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

    def backgrounds(self, rates: np.ndarray, sequence: int | None = None) -> Any:
        """What multiplies rates by [path, type] in one sequence, or in the sum of all."""
        if self.gains is None:
            return np.full((1, 1), len(self.clocks) if sequence is None else 1)
        each = self.gains.background
        found = each.sum(axis=1) if sequence is None else each[:, sequence]
        return np.repeat(found, rates.shape[1] // found.shape[1], axis=1)

    def immigrants(self, rates: np.ndarray, paths: np.ndarray, types: np.ndarray) -> Offspring:
        """Events at even times, each in a sequence that is picked by its gain."""
        times, count = self.rng.random(len(paths)) * self.length, len(self.clocks)
        if self.gains is None or count == 1:
            sequences = self.rng.integers(count, size=len(paths))
        else:
            running = np.cumulative_sum(self.gains.background.mT, axis=2, include_initial=True)
            rows = paths * running.shape[1] + types * running.shape[1] // rates.shape[1]
            sequences = self.pick(running.reshape(-1, count + 1), rows)
        return Offspring(paths, times, types, sequences=sequences)

    def each_sequence(self, differ: bool) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each clock's position, that of its sequence in the record, and the paths that have it.

        In a simulation each path is a sequence, so if those `differ` each has a turn of its own.
        """
        if differ and self.pooled:
            return ((0, k, np.arange(self.paths) == k) for k in range(self.paths))
        return ((k, k, np.ones(self.paths, bool)) for k in range(len(self.clocks)))

    def follow(self, gains: DrawnGains) -> None:
        """Give the run these gains."""
        self.gains, self._sizes = gains, np.tile(np.maximum(gains.sizes, 1.0), (self.paths, 1))
        self._peaks = np.maximum.accumulate(gains.triggering[..., ::-1], axis=-1)[..., ::-1].copy()

    def strongest(self, parents: Offspring) -> Any:
        """The greatest gain that each parent's triggering can have from now on."""
        return 1.0 if self.gains is None else self._gain(self._peaks, parents)

    def candidates(self, parents: Offspring, of: np.ndarray, strongest: Any) -> Offspring:
        """The parent `of` each child that was drawn at that gain, with the gain that it needs."""
        if self.gains is None or not (len(self.gains.changes) or self.gains.depletion):
            return parents.take(of)
        return parents.take(of)._replace(thresholds=self.rng.random(len(of)) * strongest[of])

    def next_generation(self, new: Offspring) -> Offspring:
        """The events to take next: these, unless they are candidates.

        A gain that falls with size is known only once the earlier events are. So candidates wait
        until the periods before theirs are done. Within a period, generations stand in for time.
        """
        if new.thresholds is None or self.gains is None:
            return new
        periods = self.gains.cells(new)[2]
        order = np.argsort(periods.astype(np.int16), kind="stable")
        seen = np.flatnonzero(sizes := np.bincount(periods))
        heads = (np.cumsum(sizes) - sizes)[seen]
        for period, rows in zip(seen.tolist(), np.split(order, heads[1:]), strict=False):
            self._waiting.setdefault(period, []).append(new.take(rows))
        while self._waiting:
            due = Offspring.join(self._waiting.pop(min(self._waiting)))
            new = due.take(due.thresholds < self._gain(self.gains.triggering, due))
            if len(new.paths):
                break
        self._sizes += tabulated(new.paths, new.sequences, self._sizes.shape)
        return new._replace(thresholds=None)

    def _gain(self, table: np.ndarray, events: Offspring) -> np.ndarray:
        assert self.gains is not None
        paths, sequences, periods = self.gains.cells(events)
        cells, left = paths * table.shape[1] + sequences, self._sizes**-self.gains.depletion
        return table.ravel()[cells * table.shape[2] + periods] * left.ravel()[cells]

    def admit(self, offspring: Offspring) -> Offspring:
        """Count these events against the limit."""
        self.totals += np.bincount(offspring.paths, minlength=self.paths)
        self._stop(self.totals)
        return offspring

    def _stop(self, totals: np.ndarray) -> None:
        self.stopped |= (totals.sum() if self.pooled else totals) > self.limit


def tabulated(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How often each row comes with each column."""
    return np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape)
