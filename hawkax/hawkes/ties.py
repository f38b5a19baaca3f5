"""Undoing the rounding of event times.

Rounded times put lags on a lattice, with ties at lag 0. A flexible kernel would learn the lattice,
so each event is moved to a random place in the interval that it was rounded from.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.events import Events

_COARSE = 0.02  # a grid matters without ties once this share of the gaps is a single step


class Spread(NamedTuple):
    """Events without ties, and what was done to them. A resolution of 0 means nothing was.

    Tied events that differ in type, mark or place change order: `order` gives their old positions.
    """

    events: Events
    resolution: float = 0.0
    note: str = ""
    order: Int[np.ndarray, " events"] | None = None


def spread(events: Events, seed: int, *, only_if_tied: bool, fallback: float = 0.0) -> Spread:
    """Move events back by a uniform share of the resolution, keeping their order.

    Moving back keeps every event on its side of a cut at a recorded time. A window opens earlier
    if it must. On a grid all events move; off one, only those tied with the next. `fallback` is
    the resolution when the times are too few to show one.
    """
    times = events.times
    within = np.diff(events.sequence) == 0
    noise = 4 * float(np.spacing(np.abs(times).max(initial=0)))
    steps = np.diff(times)
    tied = within & (steps <= noise)
    gaps = steps[within & ~tied]
    count = np.count_nonzero(tied)
    if not count and (only_if_tied or len(gaps) < 20):
        return Spread(events)
    if not len(gaps) and not fallback:
        raise InputError("every sequence's events are at one instant; check the time column")
    smallest = gaps.min() if len(gaps) else fallback
    single = gaps <= smallest * 1.1
    if not count and single.mean() < _COARSE:
        return Spread(events)
    resolution = float(gaps[single].mean()) if len(gaps) else fallback
    if _on_grid(gaps, resolution):
        moving = np.ones(len(times), bool)
        note = f"times are rounded to {resolution:.4g} ({count:,} ties); spread within that"
    elif count:
        # Rounding makes about as many gaps of one step as it makes tied instants.
        rank = min(int(np.sum(np.diff(tied, prepend=False) & tied)), len(gaps)) - 1
        resolution = float(np.partition(gaps, rank)[rank])
        moving = np.append(tied, False)
        note = (
            f"{count:,} tied times lie on no grid, so may be duplicate rows; "
            f"spread within {resolution:.4g}"
        )
    else:
        return Spread(events)
    moved = times - resolution * moving * np.random.default_rng(seed).random(len(times))
    result, rows = copy.copy(events), _shuffled_ties(events, tied, seed)
    if rows is not None:
        result._keep(rows)
    result.times = moved[np.lexsort((moved, events.sequence))]
    result.windows = events.windows.copy()
    full = np.diff(events.offsets) > 0
    firsts = result.times[events.offsets[:-1][full]]
    result.windows[full, 0] = np.minimum(events.windows[full, 0], firsts)
    return Spread(result, resolution, f"{note}, with seed {seed}", rows)


def _shuffled_ties(events: Events, tied: np.ndarray, seed: int) -> np.ndarray | None:
    """An order in which chance, and not the file, says which of two tied events came first."""
    columns = [column for column in (events.types, events.marks) if column is not None]
    columns += [] if events.locations is None else list(events.locations.T)
    if not columns:
        return None
    instants = np.cumsum(np.append(0, ~tied))
    chance = np.random.default_rng([seed, 2]).random(len(instants))
    return np.lexsort((*columns, instants))[np.lexsort((chance, instants))]


def _on_grid(gaps: Float[np.ndarray, " n"], step: float) -> bool:
    # Long gaps would magnify the error in `step`; the shorter half is evidence enough.
    multiples = np.sort(gaps)[: max(len(gaps) // 2, 10)] / step
    return bool(np.all(np.abs(multiples - np.rint(multiples)) < 0.1))
