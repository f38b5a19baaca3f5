"""The design of a list of terms as plain arrays, from a record or from padded JAX arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkax.core.compiling import is_known, namespace
from hawkax.core.constraints import unwrapped
from hawkax.core.errors import InputError
from hawkax.core.precision import in_float64, require_resolved
from hawkax.hawkes.likelihood.data import TermDesign
from hawkax.hawkes.records.events import Events, require_events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.rows.antiderivatives import require_antiderivative
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import exposure, fill
from hawkax.hawkes.rows.points import CHUNK, Points
from hawkax.hawkes.rows.statistics import empty_rows
from hawkax.hawkes.rows.traced import TracedPoints, flattened, traced_points


def term_design(
    terms: Sequence[Any],
    events: Events | PaddedEvents,
    *,
    target: Any = None,
    background: bool = True,
    size: int | None = None,
) -> TermDesign:
    """Every term's rows at the events, and their integrals: what `marginal_elbo` reads.

    `Events` are reduced on the host, in float64. `PaddedEvents` are reduced in JAX, so the design
    can be traced, and differentiated in whatever shapes a term's rows. Times that are too large
    for float32 are refused; where they are traced the exposure is NaN instead, and the status of
    `maximize_elbo` says so. A term of your own is refused if its integral is not that of its rows,
    unless it or the window is traced.

    Args:
        target: the position of the type whose intensity this is. Given the terms, types are
            independent, so each has a design and a posterior of its own. By default, all events.
        background: False conditions on each sequence's first event, as for cascades.
        size: for `Events`, the rows to pad to; by default a power of two, and at least 2,048.
    """
    terms, padded = unwrapped(terms), isinstance(events, PaddedEvents)
    count = None if isinstance(events, PaddedEvents) else len(require_events(events).type_labels)
    for kind in [
        k for k in (target, *(getattr(t, "source", None) for t in terms)) if k is not None
    ]:
        if events.types is None:
            raise InputError("a source or a target is given, but the events have no types")
        if not padded and kind not in range(count or 0):
            raise InputError(
                f"a source or a target is a position among {count} types, not {kind!r}"
            )
    require_marks(terms, events)
    if events.counts is not None:
        raise InputError("term_design needs the times of events, not counts; use fit or infer")
    if events.locations is not None:
        raise InputError("these terms are in time alone; leave out the locations, or use fit")
    if isinstance(events, PaddedEvents):
        check_integrals(terms, events.start, events.end)
        if np.ndim(events.times) == 1:
            return _traced(terms, events, target, background)
        batch, leading = flattened(events)
        found = jax.vmap(lambda one: _traced(terms, one, target, background))(batch)
        return jax.tree.map(lambda a: a.reshape(leading + a.shape[1:]), found)
    check_integrals(terms, *events.windows.T)
    history = History.of(events, Frame.of(events), True)
    history = history if background else history.over(history.timeline.given_first_ties())
    return dense_design(terms, history, target, size)


@in_float64
def dense_design(terms: Any, history: History, target: int | None, size: int | None = None) -> Any:
    """`term_design`, for the part of a record that a history covers."""
    scored = history.scored(target)
    scored = replace(scored, queries=history.timeline.strictly_before(scored.queries))
    rows, mask = empty_rows(len(scored), sum(term.size for term in terms), size)
    for k, at in enumerate(scored.chunks()):
        fill(terms, at, rows[k * CHUNK :])
    return TermDesign(rows, exposure(terms, scored.history), mask)


def rows_at(terms: Any, at: Points) -> Float[np.ndarray, "n p"]:
    """Every term's rows at some points, on the host."""
    fill(terms, at, rows := np.zeros((len(at), sum(term.size for term in terms))))
    return rows


def require_marks(terms: Any, events: Events | PaddedEvents) -> None:
    """Raise if a term reads marks that the events do not have."""
    if events.marks is None and any(getattr(term, "strength", None) is not None for term in terms):
        raise InputError("a term has a strength, but the events have no marks")


@in_float64
def check_integrals(terms: Any, start: Any, end: Any) -> None:
    """Raise unless each term whose values are known has the integral of its rows."""
    for term in terms:
        if is_known(term, start, end):
            with jax.ensure_compile_time_eval():
                require_antiderivative(term, float(np.min(start)), float(np.max(end)))


def is_resolved(terms: Any, events: Any, dtype: Any) -> Any:
    """Whether the times are fine enough for the mean wait, and for each kernel's support."""
    supports = [
        term.nodes[-1] for term in terms if hasattr(term, "source") and hasattr(term, "nodes")
    ]
    xp = namespace(events.start, events.end, events.mask, *supports)
    count = xp.size(events.times) if events.mask is None else xp.sum(events.mask)
    distances = xp.asarray([(events.end - events.start) / xp.maximum(count, 1), *supports])
    largest = xp.maximum(xp.abs(events.start), xp.abs(events.end))
    # An empty window is a padded sequence, unless it has events and rounding has closed it.
    is_padding = (events.end == events.start) & (count < 2)
    return require_resolved("the times", largest * ~xp.asarray(is_padding), distances.min(), dtype)


def _traced(terms: Any, events: PaddedEvents, target: Any, background: bool) -> TermDesign:
    at, ends = traced_points(events)
    rows, watched, mask = traced_design(terms, events, at, ends, background)
    mask = mask if target is None else mask & (at.events.types == target)
    return TermDesign(jnp.where(mask[:, None], rows, 0), watched, mask)


def traced_design(
    terms: Any, events: PaddedEvents, at: TracedPoints, ends: TracedPoints, background: bool
) -> tuple[Float[Array, "n p"], Float[Array, " p"], Bool[Array, " n"]]:
    """One sequence's rows, their integral over the watched time, and which events are scored."""
    mask = at.events.mask & ~(at.times < events.start) & (background | (at.stop > 0))
    integrals = traced_rows(terms, ends, "integral")
    watched = jnp.sum(integrals[1::2] - integrals[::2], axis=0)
    resolved = is_resolved(terms, events, at.times.dtype)
    return traced_rows(terms, at), jnp.where(resolved, watched, jnp.nan), mask


def traced_rows(terms: Any, at: TracedPoints, method: str = "rows") -> Float[Array, "n p"]:
    """Every term's rows at some points, or else their antiderivatives."""
    parts = [getattr(term, method)(at) for term in terms]
    return jnp.concatenate(parts, axis=1, dtype=at.times.dtype)
