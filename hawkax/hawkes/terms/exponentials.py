"""Triggering by a sum of exponentials, exactly and in O(events)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.compiling import namespace
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.rows.parents import Pairs
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.curves import Decaying
from hawkax.hawkes.terms.trigger import Trigger, Triggering

_LIFETIMES, _NODES = 40, 256


class Exponentials(Triggering):
    """A column `decay * exp(-decay * lag)` for each decay, so that its rate counts children."""

    decays: Float[np.ndarray, "*draws k"]
    support: float = eqx.field(default=np.inf, static=True, converter=float)

    @property
    def size(self) -> int:
        return self.decays.shape[-1]

    def rows(self, at: Points) -> Float[np.ndarray, "n k"]:
        return (
            at.parents(self).decayed_sums(self.decays, self.support, at.lifts)[0]
            * self.decays[None]
        )

    def integral(self, at: Points) -> Float[np.ndarray, "n k"]:
        left, beyond, total = at.parents(self).decayed_sums(self.decays, self.support, at.lifts)
        gone = (
            0 if np.isinf(self.support) else namespace(left).exp(-self.decays * self.support)[None]
        )
        return total[:, None] - left - beyond[:, None] * gone

    def factor(self) -> Float[np.ndarray, "k k"]:
        return np.eye(self.size)

    @property
    def _fading(self) -> float:
        return float(self.decays.min())

    @property
    def _knots(self) -> Float[np.ndarray, " 2"]:
        return np.array([0.0, self.support])

    @property
    def _reach(self) -> float:
        return min(self.support, _LIFETIMES / self._fading)

    def _curve(self, rates: Float[np.ndarray, "*many k"]) -> Decaying:
        decays = self.decays if self.decays.ndim == rates.ndim else self.decays[..., None, :]
        return Decaying(rates, decays, self.support)

    def _tabulated(self, rates: np.ndarray, longest: float) -> tuple[Trigger, np.ndarray]:
        nodes = LagAxis(min(self._reach, longest), 1 / self.decays.max()).nodes(_NODES)
        shared = {
            name: getattr(self, name)
            for name in ("source", "strength", "typical_marks", "mark_unit")
        }
        return Trigger(nodes, **shared), self._curve(rates)(nodes)

    def _at_pairs(self, rates: np.ndarray, at: Points, types: Any, pairs: Pairs) -> np.ndarray:
        lifts = np.broadcast_to(at.lifts, len(at))[pairs[0], None]
        return np.vecdot(
            np.exp(lifts - np.outer(pairs[2], self.decays)), (rates * self.decays)[types]
        )

    def _at_lags(
        self,
        rates: Float[Array, "types k"],
        lags: Array,
        ahead: Array,
        weights: Array,
        latest: Array,
    ) -> Any:
        columns = self.decays[None] * jnp.exp(-lags[:, None] * self.decays[None])
        now = ((lags <= self.support) * weights) @ columns @ rates.T
        return now, now
