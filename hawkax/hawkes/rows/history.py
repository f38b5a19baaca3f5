"""A record as terms read it: its events, what each has besides a time, and what is scored."""

import copy
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.bins import sliced
from hawkax.hawkes.records.detection import Blindness, Detection
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.records.outages import as_gaps
from hawkax.hawkes.records.polygons import Places
from hawkax.hawkes.records.ratio_path import RatioPath
from hawkax.hawkes.records.reporting import CountTable, Reporting
from hawkax.hawkes.records.timeline import Queries, Timeline
from hawkax.hawkes.rows.gains import TRIGGERING, Gains, is_triggering
from hawkax.hawkes.rows.hats import COUNT_UNITS
from hawkax.hawkes.rows.points import Bins, Points, Reports
from hawkax.hawkes.rows.unseen import Unseen

_MANY_EVENTS = 1e7  # above which finer weights would leave too few bits for the lags


@dataclass(frozen=True, eq=False)
class History:
    """A timeline, and what each event has besides its time.

    Attributes:
        types: each event's position among `targets` types, if there are several.
        places: the locations, projected.
        offset: what to add to the record's times to put them on the fit's clock.
        weights, margins: for counts, how many events each stands for, and how far it is from the
            two ends of its bin.
        detection: how large events hide small ones, if they do.
        unseen: the events outside the watch, if the process went on there.
        is_rough: whether it is being fitted, so that sums over many pairs may be less exact, and
            what they need is kept.
        gains: of each sequence, if they differ.
        reporting, reports: for overdispersed counts, which have one event for each bin and type:
            how they are reported; and each one's count, and its bin's width times its factor.
        ratio: for those, how the branching ratio moves. With times, that is in the gains.
        followed: a moving ratio's path through this record, and the belief at its end.
        target: the type whose gains apply; by default that of the event at each point.
    """

    timeline: Timeline
    targets: int = 1
    types: Int[np.ndarray, " events"] | None = None
    marks: Float[np.ndarray, " events"] | None = None
    places: Places | None = None
    offset: float = 0.0
    weights: Float[np.ndarray, " events"] | None = None
    margins: Float[np.ndarray, "events 2"] | None = None
    detection: Detection | None = None
    unseen: Unseen | None = None
    is_rough: bool = False
    gains: Gains | None = None
    target: int | None = None
    reporting: Reporting | None = None
    reports: Float[np.ndarray, "events 2"] | None = None
    ratio: RatioPath | None = None
    followed: Any = None
    _kept: dict[Any, tuple[Any, Any]] = field(default_factory=dict)
    _lock: Any = field(default_factory=threading.RLock)

    @classmethod
    def of(cls, events: Events, frame: Frame, background: bool, timed: bool = False) -> "History":
        """The whole of every window. Only if `timed` is it put on the frame's clock."""
        frame.require_columns(events)
        offset = frame.offset(events) if timed else 0.0
        if frame.outages:
            events = as_gaps(events, frame.outages, frame.offset(events))
        build = cls._of_events if frame.reporting is None else cls._of_reports
        found = replace(build(events, frame, background), offset=offset)
        found = replace(found, gains=frame.effects and frame.effects.filtered(found))
        return found.under(frame.ratio)

    @classmethod
    def _of_events(cls, events: Events, frame: Frame, background: bool) -> "History":
        events, margins = (events, None) if events.counts is None else sliced(events)
        timeline = replace(Timeline.of(events, background=background), restarts=frame.restarts)
        return cls(
            timeline,
            max(len(frame.labels), 1),
            frame.positions(events),
            events.marks,
            None if frame.plane is None else frame.plane.project(events.locations),  # type: ignore[arg-type]
            weights=events.counts,
            margins=margins,
            detection=frame.detection,
            unseen=None if frame.unseen is None else Unseen.of(timeline, frame.unseen),
        )

    @classmethod
    def _of_reports(cls, events: Events, frame: Frame, background: bool) -> "History":
        """With no background, the bins up to each sequence's first events are given."""
        reporting = cast(Reporting, frame.reporting)
        table = CountTable.of(events, frame.positions(events), types := len(reporting.before))
        table = table.with_gaps_filled(reporting.step, events.windows[:, 1])
        factors = reporting.factors(table.starts + frame.offset(events))
        table, middles = table.as_reported(reporting, factors), copy.copy(events)
        middles.times = np.repeat(table.starts + table.widths / 2, types)
        middles.offsets = types * np.searchsorted(table.sequences, np.arange(len(events.offsets)))
        timeline, is_scored = Timeline.of(middles), ~np.isnan(table.counts)
        if not background:
            earlier = np.cumulative_sum(np.nansum(table.counts, axis=1), include_initial=True)
            is_scored &= (earlier[:-1] > earlier[middles.offsets[table.sequences] // types])[
                :, None
            ]
        timeline = replace(timeline, scored=timeline.scored.take(is_scored.ravel()))
        unseen = Unseen.of(timeline, reporting.before)
        exposures, halves = (np.repeat(table.widths * own, types) for own in (factors, 0.5))
        parents = table.parents(factors, reporting.before).ravel()
        unit = COUNT_UNITS[int(parents.sum() > _MANY_EVENTS)]
        return cls(
            timeline,
            types,
            np.tile(np.arange(types), len(factors)) if types > 1 else None,
            weights=unit * np.rint(parents / unit),
            margins=np.column_stack([halves, halves]),
            unseen=unseen._replace(lengths=np.where(np.isinf(unseen.lengths), np.inf, 0)),
            reporting=reporting,
            reports=np.column_stack([table.counts.ravel(), exposures]),
        )

    def under(self, ratio: RatioPath | None) -> "History":
        """With its triggering times a ratio that moves, if it has none yet."""
        if ratio is None or self.reporting is not None:
            return replace(self, ratio=ratio)
        gains = self.gains or Gains.ones(self.timeline)
        changes, factors = ratio.edges[1:-1] - self.offset, np.exp(ratio.logs[0])
        return replace(self, gains=gains.with_triggering(changes, factors))

    def after(self, earlier: Events) -> "History":
        """With a likelihood that covers only what follows a leading part of the record."""
        sizes = np.diff(earlier.offsets) if self.margins is None else None
        return self.over(self.timeline.after(earlier.windows[:, 1], sizes))

    def at(self, times: Float[np.ndarray, " n"], sequence: int) -> Points:
        """Times in one sequence. Overdispersed counts have one rate a bin: that at its middle."""
        queries = self.timeline.at(times, sequence)
        if self.reporting is None or not len(
            own := self.timeline.times[slice(*self.timeline.offsets[sequence : sequence + 2])]
        ):
            return Points(self, queries)
        middles, step = np.unique(own), self.reporting.step
        nearest = middles[np.searchsorted((middles[1:] + middles[:-1]) / 2, queries.times, "right")]
        is_beyond = np.abs(queries.times - (ends := middles[[0, -1]]).mean()) >= np.ptp(ends) / 2
        nearest += is_beyond * step * np.floor((queries.times - nearest) / step + 0.5)
        return Points(self, self.timeline.at(nearest - self.timeline.shifts[sequence], sequence))

    def by_period(
        self, term: Any, rates: np.ndarray, edges: np.ndarray
    ) -> Float[np.ndarray, " e-1"]:
        """The events that a term is expected to make between some times on the fit's clock."""
        timeline, opens, closes = self.timeline, self.timeline.opens, self.timeline.closes
        shifts = opens.times - timeline.clock(opens) - self.offset
        times = np.add.outer(shifts, edges).clip(opens.times[:, None], closes.times[:, None])
        stops = np.searchsorted(timeline.times, times).clip(
            opens.stop[:, None], closes.stop[:, None]
        )
        at = Points(self, Queries(times.ravel(), np.repeat(opens.first, len(edges)), stops.ravel()))
        found = self.gained(lambda at: term.integral(at) @ rates[:, None], [at], self.gain_of(term))
        return np.diff(found[0].reshape(times.shape)).sum(axis=0)

    @property
    def has_gains(self) -> bool:
        """Whether anything multiplies the terms' rows."""
        return self.gains is not None or self.ratio is not None

    @property
    def gains_differ(self) -> bool:
        """Whether the types' backgrounds have gains of their own, and so rows of their own."""
        return self.gains is not None and self.gains.differ_by_type

    def of_type(self, target: int | None) -> "History":
        """With that type's gains."""
        return replace(self, target=target) if self.gains_differ else self

    def over(self, timeline: Timeline) -> "History":
        """With a likelihood that covers another part of the same events."""
        return replace(self, timeline=timeline)

    def head(self, count: int) -> "History":
        """The first events alone, of a record that is not in bins."""
        columns = {name: getattr(self, name) for name in ("types", "marks", "places")}
        kept: Any = {name: None if own is None else own[:count] for name, own in columns.items()}
        return replace(self, timeline=self.timeline.head(count), _kept={}, **kept)

    def scored(self, target: int | None = None, fading: float = 0.0) -> Points:
        """The scored events, of one type or of all, each at its own place."""
        queries = self.timeline.scored
        if target is not None and self.types is not None:
            queries = queries.take(self.types[queries.stop] == target)
        if self.reports is not None:
            return Reports(self.of_type(target), queries, quadrature=self.reports[queries.stop, 1])
        if self.margins is not None:
            return Bins.of(self.of_type(target), queries)
        places = None if self.places is None else self.places[queries.stop]
        return Points(self.of_type(target), queries, places, fading)

    def evenly(self, count: int) -> Points:
        """Points at even steps through the time that the likelihood covers."""
        timeline, opens, closes = self.timeline, self.timeline.opens, self.timeline.closes
        running = np.cumulative_sum(closes.times - opens.times, include_initial=True)
        steps = (np.arange(count if len(opens.times) else 0) + 0.5) * running[-1] / count
        at = np.searchsorted(running[1:-1], steps, "right")
        times = opens.times[at] + steps - running[at]
        stops = np.searchsorted(timeline.times, times).clip(opens.stop[at], closes.stop[at])
        return Points(self, Queries(times, opens.first[at], stops))

    def events(self) -> Points:
        """Every event, scored or not, each at its own place."""
        times, offsets = self.timeline.times, self.timeline.offsets
        firsts = np.repeat(offsets[:-1], np.diff(offsets))
        return Points(self, Queries(times, firsts, np.arange(len(times))), self.places)

    @cached_property
    def blind(self) -> Blindness | None:
        """The share of events that is recorded through time, unless that is all of them."""
        return self.detection and self.detection.steps(self.timeline, self.marks)  # type: ignore[arg-type]

    def recorded(self, integral: Any, points: list[Points]) -> list[np.ndarray]:
        """At each of some points, an antiderivative of a rate times the share that is recorded."""

        def found(at: Points) -> np.ndarray:
            return np.concatenate([np.asarray(integral(part)) for part in at.chunks()])

        if (blind := self.blind) is None:
            return list(map(found, points))
        at_edges = found(Points(self, blind.edges))
        return [blind.weigh(at.queries, found(at), at_edges) for at in points]

    def gained(self, integral: Any, points: list[Points], columns: slice) -> list[np.ndarray]:
        """The same, times some of the gains. `integral` gives a matrix."""
        if self.gains is None or (columns == TRIGGERING and not self.gains.moves_triggering):
            return self.recorded(integral, points)
        found = self.gains.weigh(
            lambda queries: self.recorded(integral, [Points(self, queries)])[0],
            Queries.join(at.queries for at in points),
            columns,
        )
        return np.split(found, np.cumsum([len(at) for at in points])[:-1])

    def gain_of(self, term: Any) -> slice:
        """Which of the gains multiplies a term. Without a target it is the first type's."""
        first = self.target or 0
        return TRIGGERING if is_triggering(term) else slice(first, first + 1)

    def total(self, integral: Any, term: Any) -> Any:
        """The rise of a term's antiderivative over all that was watched and recorded."""
        runs: Any = zip(*(side.chunks() for side in self.ends()), strict=True)
        runs = runs if self.gains is None else [self.ends()]
        ends = (self.gained(integral, list(sides), self.gain_of(term)) for sides in runs)
        return sum(np.sum(late - early, axis=0) for early, late in ends)

    def seen_after(self, chosen: Any, lags: Float[np.ndarray, " g"]) -> Float[np.ndarray, "n g-1"]:
        """The time covered between these lags after some events, times any share and gain."""
        (opens, closes), blind = (side.queries for side in self.ends()), self.blind
        times, offsets, ends = (
            self.timeline.times,
            self.timeline.offsets,
            self.timeline.bases + self.timeline.lengths,
        )
        steps = np.zeros(0) if blind is None else blind.edges.times
        steps = steps if self.gains is None else np.append(steps, self.gains.edges.times)
        edges = np.unique(np.concatenate([opens.times, closes.times, steps]))
        middles = (edges[1:] + edges[:-1]) / 2
        stretch = np.minimum(np.searchsorted(closes.times, middles), len(closes.times) - 1)
        covered = (opens.times[stretch] < middles) & (middles < closes.times[stretch])
        first = opens.first[stretch]
        at = Points(self, Queries(middles, first, first))
        shares = covered * at.shares * (1 if self.gains is None else at.gains[:, -1])
        totals = np.cumulative_sum(shares * np.diff(edges), include_initial=True)
        until = np.minimum(
            times[chosen, None] + lags, np.repeat(ends, np.diff(offsets))[chosen, None]
        )
        return np.diff(np.interp(until, edges, totals), axis=1)

    def ends(self) -> tuple[Points, Points]:
        """Where the intervals that the likelihood covers open, and where they close."""
        return Points(self, self.timeline.opens), Points(self, self.timeline.closes)

    def kept(self, name: Any, version: Any, make: Any) -> Any:
        """`make()`, remembered until another version is asked for under that name."""
        with self._lock:
            if name not in self._kept or self._kept[name][0] != version:
                self._kept[name] = version, make()
            return self._kept[name][1]

    def forget(self) -> None:
        """Free what was kept, some of which refers back to this."""
        self._kept.clear()

    def source(self, kind: int | None) -> tuple[Timeline, Any, Any]:
        """One type's events alone; their positions among all; and how many precede each of all."""

        def make() -> tuple[Timeline, Any, Any]:
            if kind is None or self.types is None:
                return self.timeline, slice(None), None
            chosen = np.flatnonzero(self.types == kind)
            ranks = np.cumulative_sum(self.types == kind, include_initial=True)
            times, offsets = self.timeline.times[chosen], ranks[self.timeline.offsets]
            return replace(self.timeline, times=times, offsets=offsets), chosen, ranks

        return self.kept(("source", kind), None, make)
