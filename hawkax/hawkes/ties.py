"""Undoing the rounding of event times.

Rounded times put lags on a lattice, with ties at lag 0. A flexible kernel would learn the lattice,
so each event is moved to a random place in the interval that it was rounded from.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.core.processes import ALONE, Processes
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


def spread(
    events: Events,
    seed: int,
    *,
    only_if_tied: bool,
    fallback: float = 0.0,
    holders: Processes = ALONE,
) -> Spread:
    """Move events back by a uniform share of the resolution, keeping their order.

    Moving back keeps every event on its side of a cut at a recorded time. A window opens earlier
    if it must. On a grid all events move; off one, only those tied with the next. `fallback` is
    the resolution when the times are too few to show one.
    """
    times = events.times
    within = np.diff(events.sequence) == 0
    noise = 4 * float(np.spacing(max(holders.max(np.abs(times)), 0)))
    steps = np.diff(times)
    tied = within & (steps <= noise)
    gaps = steps[within & ~tied]
    ties, count = holders.sum((np.count_nonzero(tied), len(gaps)))
    if not ties and (only_if_tied or count < 20):
        return Spread(events)
    if not count and not fallback:
        raise InputError("every sequence's events are at one instant; check the time column")
    single = gaps <= holders.min(gaps) * 1.1
    if not ties and holders.mean(single) < _COARSE:
        return Spread(events)
    resolution = float(holders.mean(gaps[single])) if count else fallback
    if not count or _on_grid(gaps, count, resolution, holders):
        moving = np.ones(len(times), bool)
        note = f"times are rounded to {resolution:.4g} ({ties:,} ties); spread within that"
    elif ties:
        # Rounding makes about as many gaps of one step as it makes tied instants.
        instants = holders.sum(np.sum(np.diff(tied, prepend=False) & tied))
        resolution = holders.smallest(gaps, min(instants, count) - 1)
        moving = np.append(tied, False)[: len(times)]
        note = (
            f"{ties:,} tied times lie on no grid, so may be duplicate rows; "
            f"spread within {resolution:.4g}"
        )
    else:
        return Spread(events)
    stream = np.random.PCG64(seed).advance(holders.span(len(times))[0])
    moved = times - resolution * moving * np.random.Generator(stream).random(len(times))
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


def _on_grid(gaps: Float[np.ndarray, " n"], count: int, step: float, holders: Processes) -> bool:
    # Long gaps would magnify the error in `step`; the shorter half is evidence enough.
    multiples = gaps[gaps <= holders.smallest(gaps, min(max(count // 2, 10), count) - 1)] / step
    return bool(holders.max(np.abs(multiples - np.rint(multiples))) < 0.1)
