"""All sequences on one sorted axis, so that one search finds any time's parents."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.processes import ALONE, Processes
from hawkax.hawkes.events import Events


class Queries(NamedTuple):
    """Times on a timeline. The history of `times[q]` is the events `first[q]` to `stop[q] - 1`."""

    times: Float[np.ndarray, " q"]
    first: Int[np.ndarray, " q"]
    stop: Int[np.ndarray, " q"]

    def take(self, index: slice | np.ndarray) -> "Queries":
        """Some of the queries."""
        return Queries(self.times[index], self.first[index], self.stop[index])

    def chunks(self, size: int) -> Iterator["Queries"]:
        """The queries in runs of `size`; one empty run if there are none."""
        for begin in range(0, max(len(self.times), 1), size):
            yield self.take(slice(begin, begin + size))


class Columns(NamedTuple):
    """What each event has besides its time. Types are positions, and places are projected.

    A sequence begins at its entry of `bases`; adding its entry of `clocks` gives the fit's time.
    """

    types: Int[np.ndarray, " events"]
    marks: Float[np.ndarray, " events"] | None
    places: Float[np.ndarray, "events 2"] | None
    bases: Float[np.ndarray, " sequences"]
    clocks: Float[np.ndarray, " sequences"]

    def clock(self, queries: Queries) -> Float[np.ndarray, " q"]:
        """The queries' times as the background counts them."""
        sequences = np.searchsorted(self.bases[1:], queries.times, side="right")
        return queries.times + self.clocks[sequences]


@dataclass(frozen=True, eq=False)
class Timeline:
    """Events, and the part of them that a likelihood covers.

    Attributes:
        times: sequences end to end, each moved by its entry of `shifts`.
        offsets: where each sequence begins in `times`.
        scored: the events whose log intensity is summed.
        opens, closes: the intervals over which the intensity is integrated.
        weights: what each event counts for as a parent in sums of hat functions, if not 1.
        holders: the processes that hold the record's sequences between them. The arrays are this
            one's, while `size`, `duration`, `longest` and `span` are of the whole record.
    """

    times: Float[np.ndarray, " events"]
    offsets: Int[np.ndarray, " sequences+1"]
    shifts: Float[np.ndarray, " sequences"]
    scored: Queries
    opens: Queries
    closes: Queries
    columns: Columns | None = None
    weights: Float[np.ndarray, " events"] | None = None
    holders: Processes = ALONE

    @classmethod
    def of(
        cls, events: Events, *, background: bool = True, holders: Processes = ALONE
    ) -> "Timeline":
        """The whole of every window. With no background, first events are given, not scored."""
        starts, ends = events.windows.T
        sizes, heads = np.diff(events.offsets), events.offsets[:-1]
        lengths = ends - starts
        # A gap between windows keeps rounding from reordering events across sequences.
        bases = np.append(0, np.cumsum(lengths[:-1] + lengths.mean() / 1024))
        times = (events.times - np.repeat(starts, sizes)) + np.repeat(bases, sizes)
        scored = Queries(times, np.repeat(heads, sizes), np.arange(len(times)))
        if not background:
            scored = scored.take(scored.stop > scored.first)
        opens = Queries(bases, heads, heads)
        closes = Queries(bases + lengths, heads, events.offsets[1:])
        return cls(times, events.offsets, bases - starts, scored, opens, closes, holders=holders)

    @cached_property
    def size(self) -> int:
        """The number of events, scored or not."""
        return int(self.holders.sum(len(self.times)))

    @cached_property
    def span(self) -> tuple[int, int]:
        """How many scored events come before this process's, and how many there are."""
        return self.holders.span(len(self.scored.times))

    @cached_property
    def duration(self) -> float:
        """The total length of the intervals."""
        return float(self.holders.sum(np.sum(self.closes.times - self.opens.times)))

    @cached_property
    def longest(self) -> float:
        """The length of the longest interval."""
        return float(self.holders.max(self.closes.times - self.opens.times))

    @cached_property
    def gaps(self) -> Float[np.ndarray, " gaps"]:
        """The wait before each scored event that has an earlier one."""
        times, first, stop = self.scored
        return (times - self.times[stop - 1])[stop > first]

    @cached_property
    def whole_weights(
        self,
    ) -> tuple[Int[np.ndarray, " events"] | int, Int[np.ndarray, " events+1"], float]:
        """The weights as integers, their running totals, and the weight that 1 stands for."""
        if self.weights is None or not self.weights.any():
            none = self.weights is not None
            return 1, np.arange(len(self.times) + 1), 0.0 if none else 1.0
        unit = float(self.weights.mean()) / 2**14
        whole = np.rint(self.weights / unit).astype(np.int64)
        return whole, np.cumulative_sum(whole, include_initial=True), unit

    def at(self, times: Float[np.ndarray, " q"], sequence: int) -> Queries:
        """Queries in one sequence, at the events' own times. History is strictly earlier."""
        head, tail = self.offsets[sequence : sequence + 2]
        moved = times + self.shifts[sequence]
        stop = head + np.searchsorted(self.times[head:tail], moved)
        return Queries(moved, np.full(len(moved), head), stop)

    def after(self, earlier: Events) -> "Timeline":
        """Cover only what follows `earlier`, a leading part of the same events."""
        stops = self.offsets[:-1] + np.diff(earlier.offsets)
        times = np.clip(earlier.windows[:, 1] + self.shifts, self.opens.times, self.closes.times)
        later = self.scored.stop >= np.repeat(stops, np.diff(self.offsets))[self.scored.stop]
        opens = Queries(times, self.opens.first, stops)
        return replace(self, scored=self.scored.take(later), opens=opens)

    def thinned(self, count: int, runs: int = 16) -> "Timeline":
        """Cover about `count` events, in evenly spaced runs that each keep their full history.

        This is the exact likelihood of a shorter watch. Dropping single events would not be.
        """
        skipped, total = self.span
        if total <= count:
            return self
        heads = np.linspace(1, total - count // runs, runs).astype(int) - skipped
        rows = (heads[:, None] + np.arange(count // runs)).ravel()
        rows = rows[(rows >= 0) & (rows < len(self.scored.times))]
        before, last = self._marks(heads - 1), self._marks(heads + count // runs - 1)
        # Each run meets each window in one interval, which is usually empty.
        opens = np.maximum.outer(before.times, self.opens.times)
        closes = np.minimum.outer(last.times, self.closes.times)
        run, window = np.nonzero(closes > opens)
        first, tail = self.opens.first[window], self.closes.stop[window]
        return replace(
            self,
            scored=self.scored.take(rows),
            opens=Queries(opens[run, window], first, np.clip(before.stop[run], first, tail)),
            closes=Queries(closes[run, window], first, np.clip(last.stop[run], first, tail)),
        )

    def _marks(self, rows: Int[np.ndarray, " q"]) -> Queries:
        """Scored events by position. Another process's lies before or after everything here."""
        early, late = rows < 0, rows >= len(self.scored.times)
        times, stops = np.where(early, -np.inf, np.inf), late * len(self.times)
        times[~early & ~late], _, stops[~early & ~late] = self.scored.take(rows[~early & ~late])
        return Queries(times, 0 * stops, stops)

    def reach(self, queries: Queries, lag: float) -> Int[np.ndarray, " q"]:
        """The first event of each query's history that is at most `lag` before it."""
        if not len(queries.times):
            return queries.stop
        edges = queries.times - lag
        low, high = np.searchsorted(self.times, [edges.min(), edges.max()])
        found = low + np.searchsorted(self.times[low:high], edges)
        return np.clip(found, queries.first, queries.stop)

    def pairs(
        self, queries: Queries, reach: Int[np.ndarray, " q"]
    ) -> tuple[Int[np.ndarray, " p"], Int[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """(query, parent, lag) for every event from `reach` to the end of a query's history."""
        counts = queries.stop - reach
        query = np.repeat(np.arange(len(counts)), counts)
        parent = np.arange(len(query)) + (queries.stop - np.cumsum(counts))[query]
        return query, parent, np.maximum(queries.times[query] - self.times[parent], 0)
