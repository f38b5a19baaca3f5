"""The link that keeps a rate positive when kernels may be negative, and what goes with it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.compiling import namespace
from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.likelihood.quadrature import crowded_rule
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.hats import hat_values
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.trigger import Trigger


class Link(NamedTuple):
    """rate = scale * log(1 + exp(drive / scale)), for each type, where the drive sums the terms.

    It is the identity well above the scale, and exponential well below.

    Attributes:
        typical: each type's mean rate, about which a kernel's effect is told.
    """

    scale: Float[np.ndarray, " types"]
    typical: Float[np.ndarray, " types"]

    @classmethod
    def linear(cls, typical: Float[np.ndarray, " types"]) -> "Link":
        """One whose scale is so small that it is the identity."""
        return cls(1e-9 * typical, typical)

    def __call__(self, drives: Float[np.ndarray, "... types"]) -> Float[np.ndarray, "... types"]:
        return Softplus(self.scale)(drives)

    @property
    def slope(self) -> Float[np.ndarray, " types"]:
        """Of the rate in the drive, at the typical rate."""
        return -np.expm1(-self.typical / self.scale)

    @property
    def drive(self) -> Float[np.ndarray, " types"]:
        """That which gives the typical rate."""
        return self.typical + self.scale * np.log(-np.expm1(-self.typical / self.scale))


def quadrature(
    ends: Points, starts: Float[np.ndarray, " n"], order: int, finest: float
) -> tuple[Points, Float[np.ndarray, "n order"]]:
    """Points and weights for integrals over spans with no event, from `starts` to `ends`."""
    lags, weights = crowded_rule(np.maximum(ends.elapsed - starts, 0), order, finest)
    first, stop = (np.repeat(index, order) for index in ends.queries[1:])
    queries = Queries((starts[:, None] + lags).ravel(), first, stop)
    return Points(ends.history, queries, quadrature=weights.ravel()), weights


def between_events(history: History, order: int, finest: float) -> Points:
    """Those points for all the time that a likelihood covers."""
    timeline = history.timeline
    ends = Points(history, Queries(*map(np.append, timeline.scored, timeline.closes)))
    opened = timeline.opens.times[np.searchsorted(timeline.opens.times[1:], ends.elapsed, "right")]
    return quadrature(ends, np.maximum(since_last_event(ends), opened), order, finest)[0]


def since_last_event(at: Points) -> Float[np.ndarray, " n"]:
    """When the quiet before each point began: at an event, or else where its sequence does."""
    timeline, (times, first, stop) = at.history.timeline, at.queries
    bases = timeline.bases[np.searchsorted(timeline.bases[1:], times, "right")]
    return np.where(stop > first, np.append(timeline.times, 0)[stop - 1], np.minimum(bases, times))


class Resetting(Trigger):
    """A kernel, and then a second that acts only until the next event.

    No sum over the past can tell what the second does. If it ends at an event of any type, it
    serves types that take turns. If it ends only at one of its source, it is a hazard in the time
    since that source last fired.

    Attributes:
        ending_rate: of the events that end the second kernel. The kernel that a fit reports has
            the second times the chance that none has come, less that which the event cut short.
    """

    by_any: bool = eqx.field(default=True, static=True, kw_only=True)
    ending_rate: float = eqx.field(default=0.0, static=True, kw_only=True)

    @property
    def size(self) -> int:
        return 2 * len(self.nodes)

    def rows(self, at: Points) -> Float[np.ndarray, "n k"]:
        lags, types = at.latest(None if self.by_any else self.source)
        xp, own = namespace(lags), (types == self.source) & (lags <= self.nodes[-1])
        return xp.hstack([super().rows(at), own[:, None] * hat_values(lags, self.nodes)])

    def factor(self) -> Float[Any, "k q"]:
        each = super().factor()
        return namespace(each).kron(np.eye(2), each)

    def _at_lags(
        self,
        rates: Float[Array, "types k"],
        lags: Array,
        ahead: Array,
        weights: Array,
        latest: Array,
    ) -> Any:
        halves = zip(jnp.split(rates, 2, axis=1), (weights, latest), strict=True)
        always, until_next = (Trigger._at_lags(self, r, lags, ahead, w, latest) for r, w in halves)
        return jax.tree.map(jnp.add, always, until_next)

    def _fill(self, at: Points, rows: Float[np.ndarray, "height p"], column: int) -> None:
        Term._fill(self, at, rows, column)

    def _curve(self, rates: Float[np.ndarray, "*many k"]) -> PiecewiseLinear:
        always, until_next = np.split(rates, 2, axis=-1)
        lasts = np.exp(-self.ending_rate * self.nodes)
        if not self.by_any and self.ending_rate:
            # The event also ends the second kernel of the one before it.
            slopes = np.diff(until_next) / np.diff(self.nodes)
            pieces = -np.diff(until_next * lasts) - slopes * np.diff(lasts) / self.ending_rate
            later = np.cumulative_sum(pieces[..., ::-1], axis=-1, include_initial=True)[..., ::-1]
            always = always - later
        return super()._curve(always + until_next * lasts)
