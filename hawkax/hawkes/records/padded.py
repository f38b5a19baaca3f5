"""Events as arrays of a fixed length, which JAX can trace."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.hawkes.records.events import Events


class PaddedEvents(eqx.Module):
    """A sequence as arrays of a fixed length, in any order, for `jit`, `vmap` and `grad`.

    Leading axes are further sequences. Events before `start` are history, and those after `end`
    are ignored. Tied events are not parents of one another.

    Attributes:
        mask: False marks padding. By default there is none.
        types: integers, which a term's `source` and a design's `target` refer to.
        counts: the events in each bin, if `times` are where bins begin.
        gaps: the (start, end) of stretches that were not watched, in order.
        truncated: for a sample, whether it stopped before `end` because the arrays were full.
    """

    times: Float[ArrayLike, "*sequences n"]
    start: Float[ArrayLike, "*sequences"]
    end: Float[ArrayLike, "*sequences"]
    mask: Bool[ArrayLike, "*sequences n"] | None = None
    types: Int[ArrayLike, "*sequences n"] | None = None
    marks: Float[ArrayLike, "*sequences n"] | None = None
    counts: Float[ArrayLike, "*sequences n"] | None = eqx.field(default=None, kw_only=True)
    locations: Float[ArrayLike, "*sequences n 2"] | None = eqx.field(default=None, kw_only=True)
    gaps: Float[ArrayLike, "*sequences gaps 2"] | None = eqx.field(default=None, kw_only=True)
    truncated: Bool[ArrayLike, "*sequences"] | None = eqx.field(default=None, kw_only=True)


def padded(events: Events, size: int | None) -> PaddedEvents:
    """A record with an axis of sequences, each padded to `size` or else to the longest."""
    sizes, count = np.diff(events.offsets), events.num_sequences
    if (size := size or max(int(sizes.max()), 1)) < sizes.max():
        raise InputError(f"size is {size:,}, but a sequence has {sizes.max():,} events")
    work = f"{count:,} sequences padded to {size:,} events"
    require_memory(4 * count * size, work, "select sequences of like length")
    mask = np.arange(size) < sizes[:, None]

    def spread(column: Any, fill: Any = 0) -> Any:
        if column is None:
            return None
        found = np.full((count, size, *column.shape[1:]), fill, column.dtype)
        found[mask] = column
        return found

    types = None
    if events.types is not None:
        seen, codes = np.unique(events.types, return_inverse=True)
        types = np.array([events.type_labels.index(label) for label in seen], int)[codes]
    start, end = events.windows.T.copy()
    return PaddedEvents(
        spread(events.times, end[:, None]),
        start,
        end,
        mask,
        spread(types),
        spread(events.marks),
        counts=spread(events.counts),
        locations=spread(events.locations),
        gaps=np.tile(events.gaps, (count, 1, 1)) if len(events.gaps) else None,
    )
