"""Checking a whole record. This is where the processes that hold its parts compare them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError, warn
from hawkax.core.processes import ALONE, Processes
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Record
from hawkax.hawkes.records.ties import Rounding, neighbours
from hawkax.hawkes.records.timeline import Timeline

_FEW_EVENTS, _MANY_SEQUENCES = 20, 5
_BATCH = 8  # rows at an instant, on average
_SAMPLE = 16384
_REGULAR = 0.9  # above this share of the gaps, those of one length are a regular train's
_COARSE = 0.02  # a grid matters without ties once this share of the gaps is a single step


@dataclass(frozen=True, eq=False)
class Census:
    """What is true of the whole of a record without ties.

    Attributes:
        longest: the longest window.
        extent: the earliest start and the latest end.
        span: how many scored events come before this process's, and how many there are.
        gaps: a sorted sample of the positive waits between events.
    """

    events: int
    duration: float
    longest: float
    extent: tuple[float, float]
    span: tuple[int, int]
    gaps: Float[np.ndarray, " sample"]
    shortest_gap: float
    longest_gap: float

    @classmethod
    def of(cls, timeline: Timeline, holders: Processes = ALONE) -> "Census":
        """The census of the timelines that the processes hold between them."""
        gaps, starts, ends = timeline.gaps, *map(timeline.clock, (timeline.opens, timeline.closes))
        events, duration, count = holders.sum((len(timeline.times), timeline.duration, len(gaps)))
        sample = holders.take(gaps, np.arange(0, count, 1 + count // _SAMPLE))
        return cls(
            int(events),
            float(duration),
            float(holders.max(timeline.lengths)),
            (float(holders.min(starts)), float(holders.max(ends))),
            holders.span(len(timeline.scored.times)),
            np.sort(sample[sample > 0]),
            float(holders.min(gaps)),
            float(holders.max(gaps)),
        )

    @property
    def rate(self) -> float:
        """Events per unit of time."""
        return self.events / self.duration

    @property
    def steady_lag(self) -> float:
        """A tenth of the time watched. At longer lags, triggering is hard to tell from drift."""
        return min(self.duration / 10, self.longest)


def checked_sizes(events: Events, background: bool, holders: Processes) -> tuple[int, int, float]:
    """The whole record's events, sequences and duration, if they are enough to fit."""
    roots = 0 if background else np.count_nonzero(np.diff(events.offsets))
    own = (events._total, roots, events.num_sequences, events.duration)
    total, roots, sequences, duration = holders.sum(own)
    count = int(total - roots)
    counted = f"{count} event{'s' * (count != 1)}" + ("" if background else " after the first")
    if count < 2:
        raise InputError(f"a fit needs at least two events, but the record has {counted}")
    if not duration:
        raise InputError("the windows have no length; give start and end, or check the times")
    if count < _FEW_EVENTS:
        warn(f"with only {counted}, the fit reflects its assumptions more than the data")
    return int(total), int(sequences), float(duration)


def begins_with_events(events: Events, holders: Processes) -> bool:
    """Whether many windows each open at an event, which was therefore not waited for."""
    if events.counts is not None:
        return False
    full = np.diff(events.offsets) > 0
    opened = events.times[events.offsets[:-1][full]] == events.windows[full, 0]
    opened, count, total = holders.sum((opened.sum(), events.num_sequences, len(events)))
    return bool(count >= _MANY_SEQUENCES and opened > 0.9 * count and total - count >= 2)


def warn_if_windows_are_guessed(events: Events, record: Record) -> None:
    """A window that ends at its last event leaves out the quiet after it: one wait in each."""
    if events._end_is_guessed and max(_MANY_SEQUENCES, 0.04 * record.events) <= record.sequences:
        warn(
            f"each of {record.sequences:,} short sequences is taken to end at its last event, so "
            "rates and the branching ratio will be too high; say how long each was watched with "
            "watched= (--watched), or give start= and end= (--start, --end)"
        )


def find_rounding(
    events: Events, *, only_if_tied: bool, fallback: float = 0.0, holders: Processes = ALONE
) -> Rounding:
    """How the times were rounded. `fallback` is the resolution if they are too few to show one."""
    if events.counts is not None:
        return Rounding()
    noise = 4 * float(np.spacing(max(holders.max(np.abs(events.times)), 0)))
    tied, gaps = neighbours(events, noise)
    ties, count = holders.sum((np.count_nonzero(tied), len(gaps)))
    if not ties and (only_if_tied or count < 20):
        return Rounding()
    if not count and not fallback:
        raise InputError("every sequence's events are at one instant; check the time column")
    single = gaps <= holders.min(gaps) * 1.1
    if not ties and holders.mean(single) < _COARSE:
        return Rounding()
    is_exact = holders.max(gaps) - holders.min(gaps) <= 2 * noise
    if not ties and not is_exact and holders.mean(single) > _REGULAR:
        return Rounding()
    resolution = float(holders.mean(gaps[single])) if count else fallback
    on_grid = not count or _on_grid(gaps, count, resolution, holders)
    if not on_grid:
        if not ties:
            return Rounding()
        # Rounding makes about as many gaps of one step as it makes tied instants.
        instants = holders.sum(np.sum(np.diff(tied, prepend=False) & tied))
        resolution = holders.smallest(gaps, min(instants, count) - 1)
    too_many = bool(ties > 3 * holders.sum(np.count_nonzero(single)) + 3)
    return Rounding(resolution, on_grid, int(ties), noise, holders.span(len(events))[0], too_many)


def are_batches(events: Events, holders: Processes) -> bool:
    """Whether many rows share each of some scattered instants, as a satellite's detections do.

    Rounding that made so many ties would fill the neighbouring steps of its grid too.
    """
    if events.counts is not None:
        return False
    tied, gaps = neighbours(events, 0.0)
    ties, count = holders.sum((np.count_nonzero(tied), len(gaps)))
    if count < _BATCH or ties < _BATCH * count:
        return False
    return bool(holders.mean(gaps <= 1.5 * holders.min(gaps)) < 2 / 3)


def _on_grid(gaps: Float[np.ndarray, " n"], count: int, step: float, holders: Processes) -> bool:
    # Long gaps would magnify the error in `step`; the shorter half is evidence enough.
    multiples = gaps[gaps <= holders.smallest(gaps, min(max(count // 2, 10), count) - 1)] / step
    return bool(holders.max(np.abs(multiples - np.rint(multiples))) < 0.1)
