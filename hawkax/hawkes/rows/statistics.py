"""Reducing events, on the host, to what the likelihood of one kernel needs."""

import numpy as np
from jaxtyping import ArrayLike, Float

from hawkax.core import validate
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.hawkes.model.data import Design, Pairs
from hawkax.hawkes.records.events import Events, columns_of
from hawkax.hawkes.records.timeline import Timeline
from hawkax.hawkes.rows.hats import HatSums

MAX_PAIRS = 50_000_000
_CHUNK = 8192


def pairs(
    events: Events,
    support: float | None = None,
    *,
    background: bool = True,
    size: int | None = None,
) -> Pairs:
    """List the pairs of events at most `support` apart, on the host. Tied events pair at lag 0.

    Args:
        background: False conditions on each sequence's first event, as for cascades.
        size: pad every array to this length, so that records share a compilation or stack for
            `vmap`. By default nothing is padded.
    """
    timeline, longest = _times_alone(events, background), float(np.diff(events.windows).max())
    if len(events.gaps):
        raise InputError("pairs cannot leave out the events' gaps; use design or term_design")
    support = longest if support is None else validate.positive("support", support)
    scored = timeline.scored
    reach = timeline.reach(scored, support)
    refuse_too_many_pairs(int(np.sum(scored.stop - reach)), "shorten the support, or use design()")
    query, parent, lags = timeline.pairs(scored, reach)
    remaining = np.minimum(events.windows[events.sequence, 1] - events.times, support)
    grid, exposure = _quadrature(remaining, support)
    mask = np.isin(np.arange(len(events)), scored.stop)
    return Pairs(
        lags=pad(np.minimum(lags, support), size, support / 2),
        grid=pad(grid, size, support / 2),
        exposure=pad(exposure, size, 0),
        duration=np.float64(events.duration),
        child=pad(scored.stop[query], size, size or 0),
        parent=pad(parent, size, 0),
        mask=pad(mask, size, False),
    )


def design(
    events: Events,
    nodes: Float[ArrayLike, " g"],
    *,
    background: bool = True,
    size: int | None = None,
) -> Design:
    """Sum each event's parents on the hat functions of `nodes`, on the host.

    It takes O(events x nodes) time and memory however many parents are in reach.

    Args:
        nodes: increasing lags from 0 to the support, such as `LagAxis(support).nodes(48)`.
        background: False conditions on each sequence's first event, as for cascades.
        size: the rows to pad to; by default the next power of two, and at least 2,048.
    """
    lags, timeline = checked_nodes(nodes), _times_alone(events, background)
    sums, scored = HatSums(timeline, lags), timeline.scored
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
    if events.counts is not None:
        raise InputError("this needs the times of events, not counts; use fit")
    if dropped := columns_of(events):
        warn(
            f"this reads the times alone, and drops the events' {' and '.join(dropped)}; "
            "term_design keeps types and marks"
        )
    return Timeline.of(events, background=background)


def _quadrature(remaining: np.ndarray, support: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for sum_j of a function's integral from 0 to `remaining[j]`.

    Gauss-Legendre panels end at each of those limits, and shrink towards 0 for sharp peaks.
    """
    fixed = support * np.append(np.linspace(0, 1, 65), np.geomspace(1e-12, 0.1, 64))
    edges = np.union1d(fixed, remaining)
    watching = len(remaining) - np.searchsorted(np.sort(remaining), edges[1:])
    roots, weights = np.polynomial.legendre.leggauss(5)
    halves = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + halves * (1 + roots)
    return points.ravel(), (watching[:, None] * halves * weights).ravel()
