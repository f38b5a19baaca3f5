"""A record of events: one or many sequences, each watched over a window."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core import validate
from hawkax.core.errors import InputError, warn
from hawkax.hawkes.records.arrays import (
    checked_column,
    checked_labels,
    is_nested,
    joined,
    sequence_stamps,
)
from hawkax.hawkes.records.bins import bin_ends, checked_counts
from hawkax.hawkes.records.clock import Clock, time_of_day
from hawkax.hawkes.records.gaps import checked_gaps, watched_stretches
from hawkax.hawkes.records.regions import checked_region

if TYPE_CHECKING:
    from hawkax.hawkes.records.padded import PaddedEvents

COLUMNS = ("types", "marks", "locations")
TIES = ("spread", "merge", "error")


class Events:
    """Event times, sorted within each sequence, with the windows in which they were watched.

    Args:
        times: one array, or a list with one array per sequence. Numbers, dates or durations.
        start, end: the window, as one value or one per sequence. Omitted, they are each
            sequence's first and last event; an empty sequence then takes the widest window. With
            dates, a time of day such as "14:30" is that nearest each one's first or last event.
        watched: how long each sequence was watched, from `start` or else from its first event.
        gaps: (start, end) pairs of stretches that were not watched, in any sequence.
        types, marks, locations: one label, number or row of coordinates per event, shaped like
            `times`. They follow their events through sorting and selection. A mark may be NaN,
            for one that is missing.
        counts: the events in each bin. `times` are then where the bins begin, and each runs to
            the next. A count may be NaN, for one that is unknown.
        type_labels: every possible type, for records in which some never occur.
        region: a (lower, upper) pair for each coordinate of the rectangle that was watched, or
            three or more corners of a polygon. By default the least rectangle that holds them.
        geographic: whether locations are (longitude, latitude) in degrees, to be projected.
        sequence_labels: a name for each sequence; 0, 1, ... by default.
        unit: what dates and durations are converted to ("day" by default), counting from the
            first event. For plain numbers it only names their unit.
        ties: "spread" keeps equal times for a fit to spread out; "error" refuses them. "merge"
            makes those of one type and sequence one event, with the sum of their marks.

    Attributes:
        times, types, marks, locations, counts: read-only arrays with all sequences end to end.
        offsets: sequence `k` is `times[offsets[k]:offsets[k + 1]]`.
        windows, gaps: one row of (start, end) per sequence, and per unwatched stretch.
    """

    times: Float[np.ndarray, " events"]
    offsets: Int[np.ndarray, " sequences+1"]
    windows: Float[np.ndarray, "sequences 2"]
    gaps: Float[np.ndarray, "gaps 2"]
    types: np.ndarray | None
    marks: Float[np.ndarray, " events"] | None
    locations: Float[np.ndarray, "events d"] | None
    counts: Float[np.ndarray, " events"] | None
    _ends: Any = None
    type_labels: tuple[Any, ...]
    sequence_labels: tuple[Any, ...]
    region: Float[np.ndarray, "k 2"] | None
    geographic: bool

    def __init__(
        self,
        times: Any,
        *,
        start: Any = None,
        end: Any = None,
        watched: Any = None,
        gaps: Any = None,
        types: Any = None,
        marks: Any = None,
        locations: Any = None,
        counts: Any = None,
        type_labels: Sequence[Any] | None = None,
        region: Any = None,
        geographic: bool = False,
        sequence_labels: Sequence[Any] | None = None,
        unit: str | None = None,
        ties: str = "spread",
    ) -> None:
        validate.choice("ties", ties, TIES)
        self._time_from: str | None = None
        self._end_is_guessed = end is None and watched is None
        nested = is_nested(times)
        parts = sequence_stamps(times, nested)
        sizes = [len(part) for part in parts]
        stamps = joined(parts, "times")
        self._clock = Clock.for_stamps(stamps, unit)
        self.offsets = np.cumsum([0, *sizes])
        self.times = self._clock.read(stamps, "times")
        self.sequence_labels = tuple(
            range(len(sizes)) if sequence_labels is None else sequence_labels
        )
        if len(self.sequence_labels) != len(sizes):
            raise InputError(
                f"sequence_labels has {len(self.sequence_labels)} names for {len(sizes)} sequences"
            )
        self.types = checked_column(types, "types", sizes, nested)
        self.marks = checked_column(marks, "marks", sizes, nested)
        self.locations = checked_column(locations, "locations", sizes, nested)
        self.counts = checked_column(counts, "counts", sizes, nested)
        self.type_labels = checked_labels(self.types, type_labels)
        self.region = checked_region(self.locations, region, geographic)
        self.geographic = bool(geographic)
        self.windows = self._windows(start, end, watched)
        self._check_inside_windows()
        self.gaps = checked_gaps(gaps, self._clock, self.times)
        in_order = (np.diff(self.times) >= 0) | (np.diff(self.sequence) > 0)
        self._keep(slice(None) if in_order.all() else np.lexsort((self.times, self.sequence)))
        if self.counts is not None:
            self._bin(not self._end_is_guessed)
        elif ties == "error":
            self._refuse_ties()
        elif ties == "merge":
            vars(self).update(vars(self._merged()))

    @property
    def start(self) -> Any:
        """The window's start: a float for one sequence, an array for several."""
        return float(self.windows[0, 0]) if self.num_sequences == 1 else self.windows[:, 0]

    @property
    def end(self) -> Any:
        """The window's end: a float for one sequence, an array for several."""
        return float(self.windows[0, 1]) if self.num_sequences == 1 else self.windows[:, 1]

    @property
    def num_sequences(self) -> int:
        """How many sequences there are, empty ones included."""
        return len(self.windows)

    @property
    def sequence(self) -> Int[np.ndarray, " events"]:
        """The number of the sequence that each event belongs to."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def duration(self) -> float:
        """The total time watched, over all sequences."""
        return float(np.diff(watched_stretches(self.windows, self.gaps)[1]).sum())

    @property
    def unit(self) -> str | None:
        """The unit of `times`, if known."""
        return self._clock.unit

    @property
    def origin(self) -> np.datetime64 | int | None:
        """What time 0 stands for, when times were dates or integers too large for float64."""
        return self._clock.origin

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        first, last = map(self._clock.describe, (self.windows.min(), self.windows.max()))
        many = f" in {self.num_sequences} sequences" if self.num_sequences > 1 else ""
        many += "" if self.counts is None else f" counted in {len(self):,} bins"
        return f"<Events: {self._total:,} events{many}, from {first} to {last}>"

    def until(self, time: Any) -> "Events":
        """The record up to and including `time`: one value, or one per sequence.

        A window never grows, and a sequence that starts later is left empty.
        """
        cut = self._per_sequence(time, "time")
        if (cut < self.windows[:, 0]).all():
            raise InputError(
                f"time {self._clock.describe(cut[0])} is before the window's start, "
                f"{self._clock.describe(self.windows[0, 0])}"
            )
        kept = self.times <= cut[self.sequence]
        if self.counts is not None:  # whole bins only
            kept, cut = (
                self._ends <= cut[self.sequence] + 1e-9 * (self._ends - self.times),
                self.windows[:, 0].copy(),
            )
            np.maximum.at(cut, self.sequence[kept], self._ends[kept])
        sizes = np.bincount(self.sequence[kept], minlength=self.num_sequences)
        part = copy.copy(self)
        part.offsets = np.cumsum([0, *sizes])
        part.windows = np.column_stack([self.windows[:, 0], np.clip(cut, *self.windows.T)])
        part._keep(kept)
        return part

    def select(self, sequences: Any) -> "Events":
        """The sequences at these positions: an index, a list of them, a mask or a slice."""
        try:
            chosen = np.atleast_1d(np.arange(self.num_sequences)[sequences])
        except IndexError:
            chosen = np.empty(0, int)
        if not chosen.size:
            raise InputError(
                f"{sequences!r} selects none of the sequences 0 to {self.num_sequences - 1}"
            )
        part = copy.copy(self)
        part.offsets = np.cumsum([0, *np.diff(self.offsets)[chosen]])
        part.windows = self.windows[chosen]
        part.sequence_labels = tuple(self.sequence_labels[k] for k in chosen)
        part._keep(np.concatenate([np.arange(*self.offsets[k : k + 2]) for k in chosen]))
        return part

    def padded(self, size: int | None = None, *, seed: int = 0) -> "PaddedEvents":
        """The record as `PaddedEvents`, with a leading axis of sequences, for the pure functions.

        Types become positions in `type_labels`. Tied and rounded times are spread as `fit` spreads
        them with this seed. Dates count from the record's own origin, so take the parts of one
        record with `until` and `select`, and do not read them apart.

        Args:
            size: the length to pad to, so that records stack; by default the longest sequence's.
        """
        from hawkax.hawkes.records import census, padded, ties  # they import this module

        size = None if size is None else validate.integer("size", size)
        if (rounding := census.find_rounding(self, only_if_tied=False)).resolution:
            warn(rounding.note(seed))
        return padded.padded(ties.spread(self, rounding, validate.seed(seed))[0], size)

    def _keep(self, index: Any) -> None:
        for name in ("times", "counts", "_ends", *COLUMNS):
            if (column := getattr(self, name)) is not None:
                column = column[index]
                column.flags.writeable = False
                setattr(self, name, column)
        self.offsets.flags.writeable = self.windows.flags.writeable = False

    def _per_sequence(self, values: Any, name: str) -> Float[np.ndarray, " sequences"]:
        numbers, count = self._clock.read(values, name), len(self.offsets) - 1
        if numbers.shape not in ((), (1,), (count,)):
            raise InputError(
                f"{name} has {numbers.size} values; give one, or one for each of {count} sequences"
            )
        return np.broadcast_to(numbers, count)

    def _windows(self, start: Any, end: Any, watched: Any) -> Float[np.ndarray, "sequences 2"]:
        full = np.diff(self.offsets) > 0
        windows = np.empty((len(full), 2))
        sides = (("start", start, np.minimum), ("end", end, np.maximum))
        for side, (name, given, extreme) in enumerate(sides):
            if given is not None and time_of_day(given) is None:
                windows[:, side] = self._per_sequence(given, name)
            elif not full.any():
                raise InputError("there are no events; give some, or both start and end")
            else:
                windows[:, side] = extreme.reduce(self.times)
                windows[full, side] = extreme.reduceat(self.times, self.offsets[:-1][full])
                if given is not None:
                    windows[:, side] = self._clock.nearest(
                        time_of_day(given), windows[:, side], name
                    )
        if watched is not None:
            if end is not None:
                raise InputError("watched sets each window's end, so give that or end, not both")
            if np.any((lengths := self._per_sequence(watched, "watched")) <= 0):
                raise InputError(f"watched must be positive, not {lengths.min():g}")
            ends = windows[:, 0] + lengths
            windows[:, 1] = np.where(
                np.isclose(ends, windows[:, 1], 1e-14, 0), np.maximum(ends, windows[:, 1]), ends
            )
        if (backwards := np.flatnonzero(windows[:, 1] < windows[:, 0])).size:
            first, last = map(self._clock.describe, windows[backwards[0]])
            raise InputError(f"end {last} is before start {first}{self._name(backwards[0])}")
        return windows

    def _check_inside_windows(self) -> None:
        first, last = (np.repeat(side, np.diff(self.offsets)) for side in self.windows.T)
        if (outside := np.flatnonzero((self.times < first) | (self.times > last))).size:
            at, show = outside[0], self._clock.describe
            k = self.sequence[at]
            raise InputError(
                f"the event at {show(self.times[at])} (position {at - self.offsets[k]}"
                f"{self._name(k)}) is outside the window from {show(first[at])} to "
                f"{show(last[at])}; widen start and end or watched, or remove it"
            )

    @property
    def _total(self) -> int:
        """The events, whether they have a row each or are counted."""
        return len(self) if self.counts is None else int(np.nansum(self.counts))

    @property
    def _last_date(self) -> Any:
        """The date at which every window ends, if there is one."""
        dated = isinstance(self.origin, np.datetime64) and not np.ptp(self.windows[:, 1])
        return self._clock.dates(self.windows[0, 1]) if dated else None

    def _bin(self, end_is_given: bool) -> None:
        assert self.counts is not None
        checked_counts(self.counts)
        if self.marks is not None or self.locations is not None:
            raise InputError("counts cannot have marks or locations; leave those out")
        kinds = 0 if self.types is None else np.unique(self.types, return_inverse=True)[1]
        keys = np.column_stack(np.broadcast_arrays(self.sequence, self.times, kinds))
        if len(np.unique(keys, axis=0)) < len(keys):
            raise InputError("some bins have several rows of counts; give types, or add them up")
        self._ends, self._end_is_guessed = bin_ends(self, end_is_given), False
        self.windows = self.windows.copy()
        np.maximum.at(self.windows[:, 1], self.sequence, self._ends)
        self._keep(slice(None))

    def _merged(self) -> "Events":
        """With one event for each instant, type and sequence, at the first of their places."""
        if self.counts is not None:
            return self
        sequence = self.sequence
        instants = np.cumsum(
            (np.diff(self.times, prepend=np.nan) != 0) | (np.diff(sequence, prepend=-1) > 0)
        )
        if self.types is not None:
            instants = (
                instants * len(self.type_labels) + np.unique(self.types, return_inverse=True)[1]
            )
        _, firsts, groups = np.unique(instants, return_index=True, return_inverse=True)
        part = copy.copy(self)
        if self.marks is not None:
            sums, known = (
                np.bincount(groups, v) for v in (np.nan_to_num(self.marks), ~np.isnan(self.marks))
            )
            part.marks = np.where(known > 0, sums, np.nan)[groups]
        part.offsets = np.cumsum([0, *np.bincount(sequence[firsts], minlength=self.num_sequences)])
        part._keep(np.sort(firsts))
        return part

    def _refuse_ties(self) -> None:
        tied = np.flatnonzero((np.diff(self.times) == 0) & (np.diff(self.sequence) == 0))
        if tied.size:
            raise InputError(
                f"{tied.size} events are tied with the one before, first at "
                f"{self._clock.describe(self.times[tied[0]])}{self._name(self.sequence[tied[0]])}; "
                'ties="spread" spreads them within the resolution of the times'
            )

    def _name(self, sequence: int) -> str:
        many = len(self.sequence_labels) > 1
        return f" in sequence {self.sequence_labels[sequence]}" if many else ""


def require_events(events: Any) -> Events:
    """`events`, which must be an `Events`: a bare array would leave the window to guesswork."""
    if not isinstance(events, Events):
        raise InputError(
            f"expected Events, not {type(events).__name__}; "
            "build them with Events(times, start=..., end=...) or read_events(path)"
        )
    return events


def columns_of(events: Events) -> list[str]:
    """Which of types, marks and locations the events have."""
    return [name for name in COLUMNS if getattr(events, name) is not None]
