"""The same reading of a record from padded JAX arrays, so that a design can be traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from hawkax.core.compiling import namespace
from hawkax.core.errors import InputError
from hawkax.hawkes.likelihood.quadrature import crowded_rule
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.rows.hats import hat_integrals


class TracedPoints(NamedTuple):
    """Times, each with the first `stop` of some sorted events as its history."""

    events: Any
    times: Float[Array, " q"]
    stop: Int[Array, " q"]
    places: None = None
    lifts: float = 0.0

    @property
    def elapsed(self) -> Float[Array, " q"]:
        """The times, counted from the window's start."""
        return self.times - self.events.start

    def moved(self, times: Float[Array, " m"]) -> "TracedPoints":
        """Other times in the same sequence, each with the events strictly before it."""
        return TracedPoints(self.events, times, jnp.searchsorted(self.events.times, times))

    def latest(self, source: int | None) -> tuple[Float[Array, " q"], Int[Array, " q"]]:
        """The lag since the last event of a source or of any, and its type, or else -1."""
        counts = self.events.mask & (True if source is None else self.events.types == source)
        lasts = jax.lax.cummax(jnp.where(counts, jnp.arange(len(counts)), -1))
        last = jnp.append(-1, lasts)[self.stop]
        return self.times - self.events.times[last], jnp.where(
            last < 0, -1, self.events.types[last]
        )

    def parents(self, term: Any) -> "TracedParents":
        """The events of a triggering term's source, each weighted by its productivity."""
        weights = self.events.mask.astype(self.times.dtype)
        if term.source is not None:
            weights *= self.events.types == term.source
        if term.strength is not None:
            weights *= term.productivity(self.events.marks)
        return TracedParents(self, weights)


def flattened(batch: PaddedEvents) -> tuple[PaddedEvents, tuple[int, ...]]:
    """The batch with one axis of sequences on every array; and the leading shape that it had."""
    if not isinstance(batch, PaddedEvents):
        raise InputError(f"expected PaddedEvents, not {type(batch).__name__}; use events.padded()")
    xp = namespace(*jax.tree.leaves(batch))
    *leading, size = xp.shape(batch.times)
    own = {"start": (), "end": (), "truncated": (), "locations": (size, 2)}
    own |= {} if batch.gaps is None else {"gaps": xp.shape(batch.gaps)[-2:]}

    def flat(name: str, value: Any) -> Any:
        shape = own.get(name, (size,))
        return xp.broadcast_to(xp.asarray(value), (*leading, *shape)).reshape(-1, *shape)

    fields = vars(batch) | {"mask": True if batch.mask is None else batch.mask}
    return PaddedEvents(**{k: flat(k, v) for k, v in fields.items() if v is not None}), (*leading,)


def traced_points(events: PaddedEvents) -> tuple[TracedPoints, TracedPoints]:
    """The events in order, with the padding last; and where the watch opens and closes, in turn."""
    times = jnp.asarray(events.times, jnp.result_type(events.times, float))
    ends = jnp.array([events.start, events.end], times.dtype)
    # Written so that a time of NaN is not mistaken for padding.
    real = ~(times > ends[1]) & (True if events.mask is None else jnp.asarray(events.mask))
    order = jnp.argsort(jnp.where(real, times, jnp.inf))
    types, marks, counts = (
        None if column is None else jnp.where(real, jnp.asarray(column), 0)[order]
        for column in (events.types, events.marks, events.counts)
    )
    times = jnp.where(real, times, ends[1])[order]
    ordered = PaddedEvents(times, ends[0], ends[1], real[order], types, marks, counts=counts)
    at = TracedPoints(ordered, times, jnp.searchsorted(times, times))
    if events.gaps is not None:
        ends = jnp.insert(ends, 1, jnp.clip(jnp.ravel(events.gaps), ends[0], ends[1]))
    return at, at.moved(ends)


def between_events(
    at: TracedPoints, ends: TracedPoints, order: int, finest: Any
) -> tuple[TracedPoints, Float[Array, " m"]]:
    """Points and weights for an integral over the watched time, with `order` between two events."""
    edges = jnp.sort(jnp.append(jnp.maximum(at.times, ends.times[0]), ends.times))
    is_watched = jnp.searchsorted(ends.times, edges[:-1], "right") % 2 == 1
    lags, weights = crowded_rule(jnp.diff(edges) * is_watched, order, finest)
    stop = jnp.repeat(jnp.searchsorted(at.times, edges[:-1], "right"), order)
    return TracedPoints(at.events, (edges[:-1, None] + lags).ravel(), stop), weights.ravel()


class TracedParents(NamedTuple):
    """Weighted events, as seen from some points."""

    at: TracedPoints
    weights: Float[Array, " n"]

    def integrals(self, nodes: Float[ArrayLike, " g"]) -> Float[Array, "q g"]:
        """sum_j weight_j times each hat's integral up to lag_j, for a few points."""
        lags = self.at.times[:, None] - self.at.events.times[None, :]
        each = hat_integrals(lags.ravel(), jnp.asarray(nodes, lags.dtype))
        return jnp.einsum("qng,n->qg", each.reshape(*lags.shape, -1), self.weights)

    def decayed_sums(
        self, decays: Array, support: float, lifts: float
    ) -> tuple[Array, Array, Array]:
        """sum_j weight_j exp(-decay lag_j) within the support; the weight beyond it; and all."""
        times, (_, now, stop, *_) = self.at.events.times, self.at
        factors = jnp.exp(-jnp.outer(jnp.diff(times, prepend=times[0]), decays))
        steps = factors, jnp.broadcast_to(self.weights[:, None], factors.shape)
        after = jax.lax.associative_scan(lambda a, b: (a[0] * b[0], a[1] * b[0] + b[1]), steps)[1]

        def before(stop: Array) -> Array:
            lags = jnp.maximum(now - times[stop - 1], 0)
            return (stop > 0)[:, None] * after[stop - 1] * jnp.exp(-jnp.outer(lags, decays))

        first = jnp.minimum(jnp.searchsorted(times, now - support), stop)
        totals = jnp.cumulative_sum(self.weights, include_initial=True)
        return jnp.maximum(before(stop) - before(first), 0), totals[first], totals[stop]

    def sums(self, nodes: Float[ArrayLike, " g"]) -> Float[Array, "q g"]:
        """sum_j weight_j hat_g(lag_j), in O(n g log n).

        Each cell's run of parents is cut into blocks of 1, 2, 4, ... events. A block's ages are
        counted from its own last event, so nothing cancels as it would in a prefix sum.
        """
        times, now, stop = self.at.events.times, self.at.times[:, None], self.at.stop[:, None]
        nodes, index = jnp.asarray(nodes, times.dtype)[None, :], jnp.arange(len(times))
        far = jnp.minimum(jnp.searchsorted(times, now - nodes[:, 1:]), stop)
        near = jnp.concatenate([stop, far[:, :-1]], axis=1)

        def add_blocks(carry: Any, size: Array) -> tuple[Any, None]:
            mass, ages, last, count, across = carry
            used = ((near - far) & size) > 0
            count += jnp.where(used, mass[last], 0)
            beyond = now - times[last] - nodes[:, :-1]
            across += jnp.where(used, ages[last] + mass[last] * beyond, 0)
            before = jnp.maximum(index - size, 0)
            ages += ages[before] + mass[before] * (times - times[before])
            return (mass + mass[before], ages, last - used * size, count, across), None

        zeros = jnp.zeros(far.shape, times.dtype)
        first = self.weights, jnp.zeros_like(times), near - 1, zeros, zeros
        sizes = 2 ** jnp.arange(len(times).bit_length(), dtype=near.dtype)
        *_, count, across = jax.lax.scan(add_blocks, first, sizes)[0]
        upper = jnp.clip(across / jnp.diff(nodes), 0, count)
        return jnp.pad(count - upper, ((0, 0), (0, 1))) + jnp.pad(upper, ((0, 0), (1, 0)))
