"""Reducing events, on the host, to what the likelihood of one kernel needs."""

import numpy as np
from jaxtyping import ArrayLike, Float

from hawkax.core import validate
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.hawkes.likelihood.data import Design, Pairs
from hawkax.hawkes.likelihood.quadrature import FIRST_EDGES
from hawkax.hawkes.records.events import Events, columns_of, require_events
from hawkax.hawkes.records.timeline import Timeline
from hawkax.hawkes.rows.hats import HatSums

MAX_PAIRS = 50_000_000
_CHUNK = 8192
_SIZE_FOR_AN_END = 5  # each costs a panel of quadrature, which is several pairs' work


def pairs(
    events: Events,
    support: float | None = None,
    *,
    background: bool = True,
    size: int | None = None,
) -> Pairs:
    """List the pairs of events at most `support` apart, on the host. Tied events do not pair.

    Args:
        background: False conditions on each sequence's first event, as for cascades.
        size: pad the pairs and the events to this length, so that records share a compilation or
            stack for `vmap`. By default nothing is padded.
    """
    timeline, longest = _times_alone(events, background), float(np.diff(events.windows).max())
    if len(events.gaps):
        raise InputError("pairs cannot leave out the events' gaps; use design or term_design")
    support = longest if support is None else validate.positive("support", support)
    positions, scored = timeline.scored.stop, timeline.strictly_before(timeline.scored)
    reach = timeline.reach(scored, support)
    refuse_too_many_pairs(int(np.sum(scored.stop - reach)), "shorten the support, or use design()")
    query, parent, lags = timeline.pairs(scored, reach)
    remaining = np.minimum(events.windows[events.sequence, 1] - events.times, support)
    edges, watched = _watched_lags(remaining, support, size)
    return Pairs(
        lags=pad(np.minimum(lags, support), size, support / 2),
        grid=(edges[1:] + edges[:-1]) / 2,
        exposure=watched * np.diff(edges),
        duration=np.float64(events.duration),
        child=pad(positions[query], size, size or 0),
        parent=pad(parent, size, 0),
        mask=pad(np.isin(np.arange(len(events)), positions), size, False),
        edges=edges,
        watched=watched,
    )


def design(
    events: Events,
    nodes: Float[ArrayLike, " g"],
    *,
    background: bool = True,
    size: int | None = None,
) -> Design:
    """Sum each event's parents on the hat functions of `nodes`, on the host.

    It takes O(events x nodes) time and memory however many parents are in reach. Tied events are
    not parents of one another.

    Args:
        nodes: increasing lags from 0 to the support, such as `LagAxis(support).nodes(48)`.
        background: False conditions on each sequence's first event, as for cascades.
        size: the rows to pad to; by default the next power of two, and at least 2,048.
    """
    lags, timeline = checked_nodes(nodes), _times_alone(events, background)
    sums, scored = HatSums(timeline, lags), timeline.strictly_before(timeline.scored)
    rows, mask = empty_rows(len(scored.times), len(lags), size)
    for k in range(0, len(scored.times), _CHUNK):
        sums.add_to(rows[k:], scored.take(slice(k, k + _CHUNK)))
    exposure = np.sum(sums.integrals(timeline.closes) - sums.integrals(timeline.opens), axis=0)
    return Design(lags, lags, exposure, np.float64(events.duration), rows, mask)


def checked_nodes(nodes: Float[ArrayLike, " g"], of_lags: bool = True) -> Float[np.ndarray, " g"]:
    """`nodes`, if a kernel can lie on them, or else a background."""
    lags = np.asarray(nodes, float)
    increasing = lags.ndim == 1 and len(lags) > 1 and np.all(np.diff(lags) > 0)
    if not (increasing and np.isfinite(lags).all() and (lags[0] == 0 or not of_lags)):
        wanted = "lags that increase from 0" if of_lags else "times that increase"
        raise InputError(f"nodes must be two or more finite {wanted}")
    return lags


def empty_rows(count: int, width: int, size: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Zeros for a padded design, and the mask of its `count` real rows."""
    mask = pad(np.ones(count, bool), size or padded_size(count), False)
    work = f"a design of {len(mask):,} rows by {width:,} columns"
    require_memory(2 * len(mask) * width, work, "use part of the record, or the default fit")
    return np.zeros((len(mask), width)), mask


def padded_size(count: int) -> int:
    """One of a few sizes that holds `count` entries, so that compilations are shared."""
    return max(2048, 1 << (count - 1).bit_length())


def pad(values: np.ndarray, size: int | None, fill: float) -> np.ndarray:
    """`values`, extended to `size` entries."""
    if size is not None and size < len(values):
        raise InputError(f"size is {size:,}, but these events need at least {len(values):,}")
    return values if size is None else np.pad(values, (0, size - len(values)), constant_values=fill)


def refuse_too_many_pairs(count: int, remedy: str) -> None:
    """Raise before listing more pairs than memory is likely to hold."""
    if count > MAX_PAIRS:
        raise InputError(f"{count:,} pairs of events is above the limit of {MAX_PAIRS:,}; {remedy}")
    require_memory(10 * count, f"a list of {count:,} pairs of events", remedy)


def _times_alone(events: Events, background: bool) -> Timeline:
    if require_events(events).counts is not None:
        raise InputError("this needs the times of events, not counts; use fit")
    if dropped := columns_of(events):
        warn(
            f"this reads the times alone, and drops the events' {' and '.join(dropped)}; "
            "term_design keeps types and marks"
        )
    return Timeline.of(events) if background else Timeline.of(events).given_first_ties()


def _watched_lags(
    remaining: Float[np.ndarray, " events"], support: float, size: int | None
) -> tuple[Float[np.ndarray, " steps+1"], Float[np.ndarray, " steps"]]:
    """Edges from 0 to the support, and how many events were watched through each step.

    Each event is watched for the time that is `remaining`, so there is an edge at each of those.
    """
    ends = np.unique(remaining[remaining < support])
    if size is not None:
        pad(np.zeros(_SIZE_FOR_AN_END * len(ends)), size, 0)  # raises if there is no room
        ends = pad(ends, size // _SIZE_FOR_AN_END, support)
    edges = np.sort(np.append(support * FIRST_EDGES, ends))
    return edges, len(remaining) - np.searchsorted(np.sort(remaining), edges[1:]).astype(float)
