"""Undoing the rounding of event times and locations.

Rounded times put lags on a lattice, with ties at lag 0. A flexible kernel would learn the lattice,
so each event is moved to a random place in the interval that it was rounded from.
"""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records import regions
from hawkax.hawkes.records.events import Events

NOISE = 1e-6  # of a region's side. Locations this close are one.
_TRIES = 50  # to land inside the region


class Rounding(NamedTuple):
    """How a record's times were rounded. A resolution of 0 means that they were not.

    Attributes:
        noise: times no further apart than this are tied.
        skipped: how many events of the record come before these, in other processes.
        too_many: whether there are far more ties than rounding would make.
    """

    resolution: float = 0.0
    on_grid: bool = False
    ties: int = 0
    noise: float = 0.0
    skipped: int = 0
    too_many: bool = False

    def note(self, seed: int) -> str:
        """What `spread` does about it."""
        width, ties = f"{self.resolution:.4g}", f"{self.ties:,}"
        if self.on_grid:
            done = f"times are rounded to {width} ({ties} ties); spread within that"
        else:
            done = f"{ties} tied times lie on no grid, so may be duplicate rows; "
            done += f"spread within {width}"
        remedy = '. If rows that share a time are one event, give ties="merge" (--ties merge)'
        return f"{done}, with seed {seed}" + remedy * (self.too_many or not self.on_grid)


def neighbours(events: Events, noise: float) -> tuple[np.ndarray, Float[np.ndarray, " gaps"]]:
    """Whether each event is tied with the next in its sequence; and the gaps that are not ties."""
    within, steps = np.diff(events.sequence) == 0, np.diff(events.times)
    tied = within & (steps <= noise)
    return tied, steps[within & ~tied]


def spread(
    events: Events, rounding: Rounding, seed: int
) -> tuple[Events, Int[np.ndarray, " events"] | None]:
    """The events, each moved back by a uniform share of the resolution; and their old positions.

    Moving back keeps every event on its side of a cut at a recorded time. A window opens earlier
    if it must. On a grid all events move; off one, only those tied with the next. Only tied events
    that differ in type, mark or place change order.
    """
    if not rounding.resolution:
        return events, None
    times, tied = events.times, neighbours(events, rounding.noise)[0]
    moving = True if rounding.on_grid else np.append(tied, False)[: len(times)]
    stream = np.random.PCG64(seed).advance(rounding.skipped)
    moved = times - rounding.resolution * moving * np.random.Generator(stream).random(len(times))
    result, rows = copy.copy(events), _shuffled_ties(events, tied, seed)
    if rows is not None:
        result._keep(rows)
    result.times = moved[np.lexsort((moved, events.sequence))]
    result.windows = events.windows.copy()
    full = np.diff(events.offsets) > 0
    firsts = result.times[events.offsets[:-1][full]]
    result.windows[full, 0] = np.minimum(events.windows[full, 0], firsts)
    return result, rows


def scatter(events: Events, seed: int) -> Events:
    """With events that share a location moved apart, within a square that seldom holds another.

    At a shared location a density has no bound, so the sharpest term would take every repeat.
    """
    from scipy.spatial import KDTree

    if (locations := events.locations) is None or events.region is None or locations.shape[1] != 2:
        return events
    sides = np.ptp(regions.bounds(events.region), axis=1)
    _, first, which, counts = np.unique_all(
        (locations @ [1, 1j] / (NOISE * sides.max() or 1)).round()
    )
    if not len(moving := np.flatnonzero(counts[which] > 1)):
        return events
    gaps = KDTree(locations[first]).query(locations[first], [2], p=np.inf)[0]
    side = min(np.quantile(gaps, 0.1, method="lower"), sides.min() / 10)
    rng = np.random.default_rng([seed, 3])
    result = copy.copy(events)
    result.locations = locations.copy()
    for _ in range(_TRIES):
        moved = locations[moving] + rng.uniform(-side / 2, side / 2, (len(moving), 2))
        inside = regions.holds(events.region, moved, events.geographic)
        result.locations[moving[inside]], moving = moved[inside], moving[~inside]
    return result


def _shuffled_ties(events: Events, tied: np.ndarray, seed: int) -> np.ndarray | None:
    """An order in which chance, and not the file, says which of two tied events came first."""
    columns = [column for column in (events.types, events.marks) if column is not None]
    columns += [] if events.locations is None else list(events.locations.T)
    if not columns:
        return None
    instants = np.cumsum(np.append(0, ~tied))
    chance = np.random.default_rng([seed, 2]).random(len(instants))
    return np.lexsort((*columns, instants))[np.lexsort((chance, instants))]
