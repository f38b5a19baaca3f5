"""Stretches that were not watched."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.records.clock import Clock


def checked_gaps(
    gaps: Any, clock: Clock, times: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "g 2"]:
    """In order, with overlapping ones joined. An event may lie at either end of one."""
    pairs = np.atleast_2d(clock.read([] if gaps is None else gaps, "gaps"))
    pairs = pairs if pairs.size else np.zeros((0, 2))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"gaps must be (start, end) pairs, not an array of shape {pairs.shape}")
    if len(backwards := pairs[pairs[:, 1] < pairs[:, 0]]):
        raise InputError(
            "a gap ends at {1}, before it starts at {0}".format(*map(clock.describe, backwards[0]))
        )
    if not len(pairs := pairs[pairs[:, 1] > pairs[:, 0]]):
        return pairs
    starts, ends = pairs[np.argsort(pairs[:, 0])].T
    apart = starts[1:] >= (ends := np.maximum.accumulate(ends))[:-1]
    pairs = np.column_stack([starts[np.append(True, apart)], ends[np.append(apart, True)]])
    gap = np.searchsorted(pairs[:, 0], times) - 1
    if len(inside := np.flatnonzero((gap >= 0) & (times < pairs[gap, 1]))):
        when, start, end = map(clock.describe, (times[inside[0]], *pairs[gap[inside[0]]]))
        raise InputError(
            f"the event at {when} is in the gap from {start} to {end}, and {len(inside):,} are in "
            "gaps in all; narrow the gaps, or remove those events"
        )
    pairs.flags.writeable = False
    return pairs


def watched_stretches(
    windows: Float[np.ndarray, "sequences 2"], gaps: Float[np.ndarray, "g 2"]
) -> tuple[Int[np.ndarray, " stretches"], Float[np.ndarray, "stretches 2"]]:
    """Whose each part of the windows between the gaps is, and the parts. Each has one or more."""
    opens, closes = np.append(-np.inf, gaps[:, 1]), np.append(gaps[:, 0], np.inf)
    first = np.searchsorted(closes, windows[:, 0])
    counts = np.maximum(np.searchsorted(opens, windows[:, 1], side="right") - first, 1)
    owner = np.repeat(np.arange(len(windows)), counts)
    part = np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]
    return owner, np.column_stack([opens[part], closes[part]]).clip(
        windows[owner, :1], windows[owner, 1:]
    )
