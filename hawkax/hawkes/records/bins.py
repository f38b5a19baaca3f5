"""Counts in bins. A bin begins at its row's time, and runs to the next time in its sequence."""

import copy
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError

SLICES = 4  # as parents, a bin's events stand at this many even places within it


def checked_counts(counts: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Whole numbers that are not negative, or NaN for one that is unknown."""
    if len(bad := np.flatnonzero((counts < 0) | (counts % 1 > 0))):
        raise InputError(
            f"counts is {counts[bad[0]]:g} at position {bad[0]}; give whole numbers from 0 up"
        )
    return counts


def bin_ends(events: Any, end_is_given: bool) -> Float[np.ndarray, " rows"]:
    """For sorted rows. The last bin ends with a given window, or is as long as the one before."""
    ends = np.zeros(len(events.times))
    for k, rows in enumerate(map(slice, events.offsets[:-1], events.offsets[1:])):
        starts, places = np.unique(events.times[rows], return_inverse=True)
        if len(starts) == 1 and not end_is_given:
            raise InputError("a sequence has one bin, whose length is unknown; give end")
        if len(starts):
            last = events.windows[k, 1] if end_is_given else 2 * starts[-1] - starts[-2]
            if last <= starts[-1]:
                raise InputError("the window ends where its last bin begins; give a later end")
            ends[rows] = np.append(starts[1:], last)[places]
    if len(events.gaps):  # a bin stops where a gap begins
        starts = np.append(events.gaps[:, 0], np.inf)
        ends = np.minimum(ends, starts[np.searchsorted(starts, events.times, "right")])
    return ends


def sliced(events: Any) -> Any:
    """Counts as weighted events, `SLICES` for each; and how far each is from its bin's two ends."""
    rows = np.repeat(np.flatnonzero(events.counts > 0), SLICES)
    starts, ends, sequence = events.times[rows], events._ends[rows], events.sequence[rows]
    times = starts + (ends - starts) * np.resize((np.arange(SLICES) + 0.5) / SLICES, len(rows))
    part, order = copy.copy(events), np.lexsort((times, sequence))
    part.offsets = np.cumsum([0, *np.bincount(sequence, minlength=events.num_sequences)])
    part._keep(rows[order])
    part.times, part.counts = times[order], part.counts / SLICES
    return part, np.column_stack([times - starts, ends - times])[order]
