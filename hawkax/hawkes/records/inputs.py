"""What comes from outside a record: events that it does not predict, and signals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError, warn
from hawkax.hawkes.records.events import Events

_SAMPLED = 20  # values, above which a signal is taken to be sampled and not to list its changes


class Signal(NamedTuple):
    """An input that has a value at every time, such as a sound's amplitude or a valve's state.

    Each value holds from its time to the next, and the last one holds on. Before the first time
    the signal is 0, unless that time is where the window opens or earlier.

    Attributes:
        times: numbers, dates or durations, on the clock of the events.
    """

    times: Any
    values: Any


@dataclass(frozen=True, eq=False)
class Series:
    """One input on a fit's clock, for the whole record or for each of its sequences.

    Attributes:
        times, values: the parts end to end. Events have no values.
        offsets: where each part begins among them.
        before: each part's value before its first time.
        labels: of the sequences, if each has a part.
        baseline: the value that has no effect.
        is_clipped: whether a value below the baseline counts as that.
    """

    times: Float[np.ndarray, " n"]
    values: Float[np.ndarray, " n"] | None
    offsets: Int[np.ndarray, " parts+1"]
    before: Float[np.ndarray, " parts"]
    labels: tuple[str, ...] | None = None
    baseline: float = 0.0
    is_clipped: bool = False

    def running(self, times: np.ndarray, sequences: Any, order: int) -> Float[np.ndarray, "..."]:
        """The count of events or the signal's integral so far; or at order 2, its integral."""
        knots, axis, shifts, heads, slopes, totals, doubles = self._tables
        part = np.zeros((), int) if self.labels is None else sequences
        at = (np.searchsorted(axis, times + shifts[part]) - 1).clip(
            heads[part], heads[part + 1] - 1
        )
        since = times - knots[at]
        if order == 1:
            return totals[at] + slopes[at] * since
        return doubles[at] + (totals[at] + slopes[at] * since / 2) * since

    def part(self, sequence: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The times, and any values less the baseline, that one sequence gets."""
        k = 0 if self.labels is None else sequence
        own = slice(*self.offsets[k : k + 2])
        return self.times[own], None if self.values is None else self.excess(self.values[own])

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Over the baseline."""
        return np.maximum(values - self.baseline, 0 if self.is_clipped else -np.inf)

    def take(self, parts: list[int]) -> "Series":
        """Of some sequences."""
        assert self.labels is not None
        rows = np.concatenate([np.arange(*self.offsets[k : k + 2]) for k in parts])
        return replace(
            self,
            times=self.times[rows],
            values=None if self.values is None else self.values[rows],
            offsets=np.cumsum([0, *np.diff(self.offsets)[parts]]),
            before=self.before[parts],
            labels=tuple(self.labels[k] for k in parts),
        )

    @cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        """Knots, with one before each part; the same on one rising axis; and what holds at each."""
        parts = []
        for k, before in enumerate(self.excess(self.before)):
            times, values = self.part(k)
            knots = np.append(times[0] - 1 if len(times) else 0.0, times)
            slopes = 0 * knots if values is None else np.append(before, values)
            widths = np.diff(knots)
            totals = np.append(0, np.cumsum(slopes[:-1] * widths + (values is None)))
            doubles = np.append(0, np.cumsum((totals[:-1] + slopes[:-1] * widths / 2) * widths))
            parts.append((knots, slopes, totals, doubles))
        knots, *rest = map(np.concatenate, zip(*parts, strict=True))
        heads = self.offsets + np.arange(len(self.offsets))
        spans = knots[heads[1:] - 1] - knots[heads[:-1]] + 1
        shifts = np.cumsum(spans) - spans - knots[heads[:-1]]
        return knots, knots + np.repeat(shifts, np.diff(heads)), shifts, heads, *rest


def checked_inputs(events: Events, inputs: Any, offset: float = 0.0) -> dict[str, Series]:
    """Each input by name. `offset` puts the events' times on a fit's clock."""
    if not isinstance(inputs, Mapping):
        raise InputError('inputs must be like {"mail": times, "tone": Signal(times, values)}')
    return {str(k): _series(events, own, f"input {k!r}", offset) for k, own in inputs.items()}


def labels_of(events: Events) -> tuple[str, ...]:
    """The sequences' labels as text, which is how an input keeps them."""
    return tuple(map(str, events.sequence_labels))


def require_in_windows(name: str, series: Series, events: Events) -> None:
    """Raise if a fit could learn nothing of an input, and warn if a signal covers only a part."""
    windows, show = events.windows, events._clock.describe
    windows = windows if series.labels else np.array([[windows.min(), windows.max()]])
    parts: list[Any] = [(*series.part(k), *window) for k, window in enumerate(windows)]
    if not any(np.any((times >= start) & (times < end)) for times, _, start, end in parts):
        raise InputError(
            f"input {name!r} has no time inside the window, which runs from {show(windows.min())} "
            f"to {show(windows.max())}; give it on the clock of the events"
        )
    if series.values is not None and not np.ptp(np.append(series.values, series.before)):
        raise InputError(f"input {name!r} never changes; leave it out")
    for times, values, start, end in parts:
        if values is None or len(times) < _SAMPLED:
            continue
        slack = 2 * np.diff(times).max() + (end - start) / 100
        if times[0] > start + slack or times[-1] < end - slack:
            warn(
                f"input {name!r} runs from {show(times[0])} to {show(times[-1])}, but the window "
                f"from {show(start)} to {show(end)}; it is taken as 0 before, and held after"
            )
            return


def _series(events: Events, given: Any, name: str, offset: float) -> Series:
    is_list = isinstance(given, list) and len(given) > 0
    by_sequence = is_list and all(isinstance(own, Signal) or np.ndim(own) for own in given)
    if by_sequence and len(given) != events.num_sequences:
        raise InputError(
            f"{name} is a list of {len(given)}, for {events.num_sequences} sequences; give one "
            "for each, or one array for all"
        )
    starts = events.windows[:, 0] if by_sequence else [events.windows.min()]
    pairs = zip(given if by_sequence else [given], starts, strict=True)
    times, values, before = zip(*(_part(events, *pair, name) for pair in pairs), strict=True)
    if len({own is None for own in values}) > 1:
        raise InputError(f"{name} mixes events and signals; give one kind for every sequence")
    return Series(
        np.concatenate(times) + offset,
        None if values[0] is None else np.concatenate(values),
        np.cumsum([0, *map(len, times)]),
        np.array(before),
        labels_of(events) if by_sequence else None,
    )


def _part(events: Events, given: Any, start: float, name: str) -> tuple[np.ndarray, Any, float]:
    """Sorted times, any values, and the value before the first."""
    stamps = given.times if isinstance(given, Signal | Events) else given
    if isinstance(given, Events) and isinstance(given.origin, np.datetime64):
        stamps = given._clock.dates(given.times)
    times = np.atleast_1d(events._clock.read(stamps, f"the times of {name}"))
    if times.ndim != 1:
        raise InputError(
            f"{name} has shape {times.shape}; give the times of events, Signal(times, values), "
            "or a list with one of those for each sequence"
        )
    order = np.argsort(times, kind="stable")
    if not isinstance(given, Signal):
        return times[order], None, 0.0
    try:
        values = np.asarray(given.values, float)
    except (TypeError, ValueError):
        raise InputError(f"the values of {name} must be numbers") from None
    if values.shape != times.shape or not len(times):
        raise InputError(f"{name} has {times.size} times and {values.size} values; give one each")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(f"{name} is {values[bad[0]]} at position {bad[0]}; remove or correct it")
    times, values = times[order], values[order]
    step = np.diff(times).max() if len(times) >= _SAMPLED else 0.0
    return times, values, float(values[0]) if times[0] <= start + step else 0.0
