"""Triggering by a sum of exponentials, exactly and in O(events)."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.model.axis import LagAxis
from hawkax.hawkes.rows.history import Points
from hawkax.hawkes.rows.parents import Pairs
from hawkax.hawkes.terms.curves import Decaying
from hawkax.hawkes.terms.trigger import Trigger, Triggering

_LIFETIMES, _NODES = 40, 256


class Exponentials(Triggering):
    """A column `decay * exp(-decay * lag)` for each decay, so that its rate counts children."""

    decays: Float[np.ndarray, "*draws k"]
    support: float = np.inf

    @property
    def size(self) -> int:
        return self.decays.shape[-1]

    def rows(self, at: Points) -> Float[np.ndarray, "n k"]:
        return self._in_reach(at)[0] * self.decays

    def integral(self, at: Points) -> Float[np.ndarray, "n k"]:
        parents, (left, reach) = at.parents(self), self._in_reach(at)
        gone = np.outer(parents.total(reach), np.exp(-self.decays * self.support))
        return parents.total(parents.queries.stop)[:, None] - left - gone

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
        shared = {name: getattr(self, name) for name in ("source", "strength", "typical_marks")}
        return Trigger(nodes, **shared), self._curve(rates)(nodes)

    def _at_pairs(self, rates: np.ndarray, at: Points, types: Any, pairs: Pairs) -> np.ndarray:
        lifts = np.broadcast_to(at.lifts, len(at))[pairs[0], None]
        return np.vecdot(
            np.exp(lifts - np.outer(pairs[2], self.decays)), (rates * self.decays)[types]
        )

    def _in_reach(self, at: Points) -> tuple[np.ndarray, np.ndarray]:
        """The decayed sums of the events within the support, and the first of those events."""
        parents, lifts = at.parents(self), at.lifts
        sums = parents.decayed(self.decays, parents.queries.stop, lifts)
        if np.isinf(self.support):
            return sums, parents.queries.first
        reach = parents.timeline.reach(parents.queries, self.support)
        return np.maximum(sums - parents.decayed(self.decays, reach, lifts), 0), reach
