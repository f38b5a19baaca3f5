"""All sequences on one sorted axis, so that one search finds any time's parents."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.gaps import watched_stretches

_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"


class Queries(NamedTuple):
    """Times on a timeline. The history of `times[q]` is the events `first[q]` to `stop[q] - 1`."""

    times: Float[np.ndarray, " q"]
    first: Int[np.ndarray, " q"]
    stop: Int[np.ndarray, " q"]

    def take(self, index: slice | np.ndarray) -> "Queries":
        """Some of the queries."""
        return Queries(self.times[index], self.first[index], self.stop[index])

    @classmethod
    def join(cls, parts: Iterable["Queries"]) -> "Queries":
        """Some queries, end to end."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Timeline:
    """Events, and the part of them that a likelihood covers.

    Attributes:
        times: sequences end to end, each moved by its entry of `shifts` to begin at its `bases`.
        lengths: of each sequence's window.
        offsets: where each sequence begins in `times`.
        scored: the events whose log intensity is summed.
        opens, closes: the intervals over which the intensity is integrated.
        restarts: whether its clock counts from each window's start.
    """

    times: Float[np.ndarray, " events"]
    offsets: Int[np.ndarray, " sequences+1"]
    shifts: Float[np.ndarray, " sequences"]
    bases: Float[np.ndarray, " sequences"]
    lengths: Float[np.ndarray, " sequences"]
    scored: Queries
    opens: Queries
    closes: Queries
    restarts: bool = False

    @classmethod
    def of(cls, events: Events, *, background: bool = True) -> "Timeline":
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
        owner, stretches = watched_stretches(events.windows, events.gaps)
        sides, first = (stretches - starts[owner, None]).T + bases[owner], heads[owner]
        opens, closes = (
            Queries(
                at, first, np.searchsorted(times, at, side).clip(first, events.offsets[owner + 1])
            )
            for at, side in zip(sides, _SIDES, strict=True)
        )
        return cls(times, events.offsets, bases - starts, bases, lengths, scored, opens, closes)

    @property
    def duration(self) -> float:
        """The total length of the intervals."""
        return float(np.sum(self.closes.times - self.opens.times))

    @property
    def gaps(self) -> Float[np.ndarray, " gaps"]:
        """The wait before each scored event that has an earlier one."""
        times, first, stop = self.scored
        return (times - self.times[stop - 1])[stop > first]

    def clock(self, queries: Queries) -> Float[np.ndarray, " q"]:
        """The queries' times as their record counts them, or else since their windows opened."""
        return (
            queries.times - (self.bases if self.restarts else self.shifts)[self.sequence(queries)]
        )

    def watched(self, times: Float[np.ndarray, " q"]) -> Float[np.ndarray, " q"]:
        """How much of the intervals lies before each time, as their record counts it."""
        opens, closes = self.clock(self.opens), self.clock(self.closes)
        order = np.argsort(edges := np.append(opens, closes), kind="stable")
        watching = np.cumsum(np.where(order < len(opens), 1, -1))[:-1]
        totals = np.cumulative_sum(watching * np.diff(edges[order]), include_initial=True)
        return np.interp(times, edges[order], totals)

    def sequence(self, queries: Queries) -> Int[np.ndarray, " q"]:
        """Each query's, by its history or else by its time, since it may lie beyond its window."""
        by_time = np.searchsorted(self.bases[1:], queries.times, "right")
        by_history = np.searchsorted(self.offsets[1:-1], queries.first, "right")
        return np.where(queries.stop > queries.first, by_history, by_time)

    def at(self, times: Float[np.ndarray, " q"], sequence: int) -> Queries:
        """Queries in one sequence, at the events' own times. History is strictly earlier."""
        head, tail = self.offsets[sequence : sequence + 2]
        moved = times + self.shifts[sequence]
        stop = head + np.searchsorted(self.times[head:tail], moved)
        return Queries(moved, np.full(len(moved), head), stop)

    def strictly_before(self, queries: Queries) -> Queries:
        """The queries, with any event at their own time taken out of their history."""
        earlier = np.searchsorted(self.times, queries.times)
        return queries._replace(stop=earlier.clip(queries.first, queries.stop))

    def given_first_ties(self) -> "Timeline":
        """With no event scored that has none before it: a cascade's first, and any tied with it."""
        history = self.strictly_before(self.scored)
        return replace(self, scored=self.scored.take(history.stop > history.first))

    def head(self, count: int) -> "Timeline":
        """Of the first events alone, watched until the last of them."""
        end = self.times[count - 1]
        opens, closes = (side.take(self.opens.times <= end) for side in (self.opens, self.closes))
        return replace(
            self,
            times=self.times[:count],
            offsets=np.minimum(self.offsets, count),
            scored=self.scored.take(self.scored.stop < count),
            opens=opens,
            closes=Queries(
                np.minimum(closes.times, end), closes.first, np.minimum(closes.stop, count)
            ),
        )

    def after(self, ends: Float[np.ndarray, " sequences"], sizes: Any = None) -> "Timeline":
        """Cover only what follows a time in each sequence, which leaves out `sizes` events."""
        cuts, owner = ends + self.shifts, self.sequence(self.opens)
        stops = np.searchsorted(self.times, cuts) if sizes is None else self.offsets[:-1] + sizes
        stops = stops.clip(self.offsets[:-1], self.offsets[1:])
        times = np.clip(cuts[owner], self.opens.times, self.closes.times)
        later = self.scored.stop >= np.repeat(stops, np.diff(self.offsets))[self.scored.stop]
        opens = Queries(
            times, self.opens.first, stops[owner].clip(self.opens.stop, self.closes.stop)
        )
        return replace(self, scored=self.scored.take(later), opens=opens)

    def thinned(self, count: int, span: tuple[int, int], runs: int = 64) -> "Timeline":
        """Cover about `count` events, in evenly spaced runs that each keep their full history.

        This is the exact likelihood of a shorter watch. Dropping single events would not be.
        `span` places the scored events in the whole record, as in a `Census`.
        """
        skipped, total = span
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
        first, stops = self.opens.first[window], (self.opens.stop[window], self.closes.stop[window])
        return replace(
            self,
            scored=self.scored.take(rows),
            opens=Queries(opens[run, window], first, before.stop[run].clip(*stops)),
            closes=Queries(closes[run, window], first, last.stop[run].clip(*stops)),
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
