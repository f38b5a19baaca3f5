"""The same reading of a record from padded JAX arrays, so that a design can be traced."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hawkax.hawkes.rows.hats import hat_integrals


class PaddedEvents(eqx.Module):
    """One sequence as arrays of a fixed length, in any order, for `jit`, `vmap` and `grad`.

    Events before `start` are history, and those after `end` are ignored. Tied events are not
    parents of one another.

    Attributes:
        mask: False marks padding. By default there is none.
        types: integers, which a term's `source` and a design's `target` refer to.
    """

    times: Float[ArrayLike, " n"]
    start: Float[ArrayLike, ""]
    end: Float[ArrayLike, ""]
    mask: Bool[ArrayLike, " n"] | None = None
    types: Int[ArrayLike, " n"] | None = None
    marks: Float[ArrayLike, " n"] | None = None


class TracedPoints(NamedTuple):
    """Times, each with the first `stop` of some sorted events as its history."""

    events: Any
    times: Float[Array, " q"]
    stop: Int[Array, " q"]
    places: None = None

    @property
    def elapsed(self) -> Float[Array, " q"]:
        """The times, counted from the window's start."""
        return self.times - self.events.start

    def parents(self, term: Any) -> "TracedParents":
        """The events of a triggering term's source, each weighted by its productivity."""
        weights = self.events.mask.astype(self.times.dtype)
        if term.source is not None:
            weights *= self.events.types == term.source
        if term.strength is not None:
            weights *= term.productivity(self.events.marks)
        return TracedParents(self, weights)


def traced_points(events: PaddedEvents) -> tuple[TracedPoints, TracedPoints]:
    """The events in order, with the padding last; and the two ends of the window."""
    times = jnp.asarray(events.times, jnp.result_type(events.times, float))
    ends = jnp.array([events.start, events.end], times.dtype)
    # Written so that a time of NaN is not mistaken for padding.
    real = ~(times > ends[1]) & (True if events.mask is None else jnp.asarray(events.mask))
    order = jnp.argsort(jnp.where(real, times, jnp.inf))
    types, marks = (
        None if column is None else jnp.where(real, jnp.asarray(column), 0)[order]
        for column in (events.types, events.marks)
    )
    times = jnp.where(real, times, ends[1])[order]
    events = PaddedEvents(times, ends[0], ends[1], real[order], types, marks)
    whole = jnp.full(2, len(times))
    earlier = jnp.searchsorted(times, times)
    return TracedPoints(events, times, earlier), TracedPoints(events, ends, whole)


class TracedParents(NamedTuple):
    """Weighted events, as seen from some points."""

    at: TracedPoints
    weights: Float[Array, " n"]

    def integrals(self, nodes: Float[ArrayLike, " g"]) -> Float[Array, "q g"]:
        """sum_j weight_j times each hat's integral up to lag_j, for a few points."""
        lags = self.at.times[:, None] - self.at.events.times[None, :]
        each = hat_integrals(lags.ravel(), jnp.asarray(nodes, lags.dtype))
        return jnp.einsum("qng,n->qg", each.reshape(*lags.shape, -1), self.weights)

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
