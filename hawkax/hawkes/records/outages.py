"""Waits that are far longer than the rest: a recorder that was off, or a stray row."""

import copy
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import warn
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.gaps import checked_gaps, watched_stretches

Spans = tuple[tuple[float, float], ...]
_MOST, _TAIL = 24, 40  # outages; and the next longest waits, whose tail they are set against
_NOTABLE = 5.0  # nats, above those that the longest of so many waits would have by chance
_FAR, _FEWEST_EVENTS = 5.0, 20  # times the span of the other events, of which there are so many


def long_waits(events: Events) -> Spans:
    """In a record of one sequence, the longest waits that the tail of the others cannot explain."""
    if events.num_sequences > 1 or events.counts is not None or len(events) < 2 * (_MOST + _TAIL):
        return ()
    stretches = watched_stretches(events.windows, events.gaps)[1]
    edges = np.sort(np.append(events.times, stretches))
    waits = np.diff(edges) * (np.searchsorted(events.gaps.ravel(), edges[:-1], "right") % 2 == 0)
    order = np.argpartition(-waits, _MOST + _TAIL)[: _MOST + _TAIL + 1]
    longest = waits[order := order[np.argsort(-waits[order])]]
    for count in range(_MOST, 0, -1):
        floor, scale = (
            longest[count + _TAIL],
            np.mean(longest[count:][:_TAIL]) - longest[count + _TAIL],
        )
        if longest[count - 1] > max(floor + scale * (np.log(_TAIL) + _NOTABLE), 2 * floor):
            chosen = np.sort(order[:count])
            spans = np.column_stack([edges[chosen], edges[chosen + 1]])
            wait = (waits.sum() - longest[:count].sum()) / len(events)
            spans = _clear_of_lone_events(spans, events.times, stretches, wait)
            return tuple((float(start), float(end)) for start, end in spans)
    return ()


def _clear_of_lone_events(
    spans: Float[np.ndarray, "n 2"],
    times: Float[np.ndarray, " events"],
    stretches: Float[np.ndarray, "m 2"],
    wait: float,
) -> Float[np.ndarray, "n 2"]:
    """Outages that are shortened where they would leave events with less than a mean wait watched.

    An event in no watched time adds its log rate to the likelihood, and nothing to the integral. A
    drift could then rise there without bound, and pay for any outage by doing so.
    """
    opens = np.sort(np.append(stretches[:, 0], spans[:, 1]))
    closes = np.sort(np.append(stretches[:, 1], spans[:, 0]))
    before = spans[:, 0] - opens[np.searchsorted(opens, spans[:, 0], "right") - 1]
    after = closes[np.searchsorted(closes, spans[:, 1])] - spans[:, 1]
    lacking = np.maximum(wait - np.column_stack([before, after]), 0)
    return spans + np.isin(spans, times) * lacking * [0.5, -0.5]


def as_gaps(events: Events, spans: Spans, offset: float = 0.0) -> Events:
    """With those of some spans on the fit's clock as gaps, in which it has no events."""
    pairs: Float[np.ndarray, "n 2"] = np.reshape(spans, (-1, 2)) - offset
    slack = 1e-6 * np.diff(pairs) * [1, -1]  # the ends are events, on another clock
    inner, times = pairs + slack, np.sort(events.times)
    is_empty = np.equal(*np.searchsorted(times, inner.T)) & (events.counts is None)
    found = copy.copy(events)
    found.gaps = checked_gaps(np.vstack([events.gaps, inner[is_empty]]), events._clock, times)
    return found


def warn_if_events_stray(events: Events) -> None:
    """Name the one or two events at either end of a sequence that lie far from all its others."""
    full = np.flatnonzero(np.diff(events.offsets) >= _FEWEST_EVENTS + 4)
    for head, way in ((events.offsets[full], 1), (events.offsets[full + 1] - 1, -1)):
        span = events.times[events.offsets[full + 1] - 3] - events.times[events.offsets[full] + 2]
        stray: Any = np.abs(events.times[head + 2 * way] - events.times[head]) > _FAR * span
        if (stray & (span > 0)).any() and events.counts is None:
            k, show = np.argmax(stray & (span > 0)), events._clock.describe
            warn(
                f"the event at {show(events.times[head[k]])}{events._name(full[k])} lies far from "
                f"the others, which {'begin' if way > 0 else 'end'} near "
                f"{show(events.times[head[k] + 2 * way])}; if its time is wrong, correct that row, "
                "or leave it out with where= (--where)"
            )
