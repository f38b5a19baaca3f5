"""Fitted triggering kernels. Parameters with a leading axis hold one kernel per draw."""

import abc
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.decay import decayed_sums_at
from hawkax.hawkes.hats import CHUNK, HatSums, hat_integral_sums, locate
from hawkax.hawkes.timeline import Queries, Timeline


class Triggering(abc.ABC):
    """A kernel that is zero at negative lags and beyond `support`."""

    @property
    @abc.abstractmethod
    def knots(self) -> Float[np.ndarray, " g"]:
        """Lags from 0 to the support, between which the kernel is monotone."""

    @abc.abstractmethod
    def __call__(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        """The kernel's value at each lag."""

    @abc.abstractmethod
    def integral(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        """The kernel's integral from 0 to each lag."""

    @abc.abstractmethod
    def excitation(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        """The kernel summed over each query's history."""

    @abc.abstractmethod
    def offspring(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        """`integral` summed over each query's history: the direct children expected so far."""

    @abc.abstractmethod
    def tabulated(self, longest: float) -> "PiecewiseLinear":
        """The kernel on nodes that serve for lags up to `longest`."""

    def log_excitation(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        """The logarithm of `excitation`; -inf where nothing is in reach."""
        with np.errstate(divide="ignore"):
            return np.log(self.excitation(timeline, queries))

    def branching_ratio(self) -> Float[np.ndarray, "*draws"]:
        """The integral over all lags."""
        return self.integral(self.knots[-1:])[..., 0]


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(Triggering):
    """Straight lines between `values` at `nodes`."""

    nodes: Float[np.ndarray, " g"]
    values: Float[np.ndarray, "*draws g"]

    @property
    def knots(self) -> Float[np.ndarray, " g"]:
        return self.nodes

    def __call__(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        cell, x = locate(lags, self.nodes)
        inside = (lags >= 0) & (lags <= self.nodes[-1])
        return inside * ((1 - x) * self.values[..., cell] + x * self.values[..., cell + 1])

    def integral(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        cell, x = locate(lags, self.nodes)
        widths = np.diff(self.nodes)
        left, right = widths * self.values[..., :-1], widths * self.values[..., 1:]
        before = np.cumulative_sum((left + right) / 2, axis=-1, include_initial=True)
        return before[..., cell] + x * ((1 - x / 2) * left[..., cell] + x / 2 * right[..., cell])

    def excitation(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        sums = HatSums(timeline, self.nodes)
        return np.concatenate([sums(chunk) @ self.values for chunk in queries.chunks(CHUNK)])

    def offspring(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, "q *draws"]:
        blocks = hat_integral_sums(timeline, queries, self.nodes)
        return np.concatenate([rows @ self.values.T for rows in blocks])

    def tabulated(self, longest: float) -> "PiecewiseLinear":
        return self


@dataclass(frozen=True, eq=False)
class Exponentials(Triggering):
    """sum_k weights[k] * decays[k] * exp(-decays[k] * lag), up to a support, if finite."""

    weights: Float[np.ndarray, "*draws k"]
    decays: Float[np.ndarray, "*draws k"]
    support: float

    @property
    def knots(self) -> Float[np.ndarray, " g"]:
        return np.array([0.0, self.support])

    def __call__(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        terms = np.exp(-self.decays[..., None] * np.maximum(lags, 0))
        inside = (lags >= 0) & (lags <= self.support)
        return inside * np.sum((self.weights * self.decays)[..., None] * terms, axis=-2)

    def integral(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        terms = -np.expm1(-self.decays[..., None] * np.clip(lags, 0, self.support))
        return np.sum(self.weights[..., None] * terms, axis=-2)

    def excitation(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        sums, _ = self._within_support(timeline, queries)
        return sums @ (self.weights * self.decays)

    def log_excitation(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        # The decay since the last event is applied in logs, where a long gap cannot underflow.
        last = timeline.times[np.maximum(queries.stop - 1, 0)]
        sums, _ = self._within_support(timeline, queries, last)
        with np.errstate(divide="ignore"):
            logs = np.log(sums * self.weights * self.decays)
        return np.logaddexp.reduce(logs - np.outer(queries.times - last, self.decays), axis=1)

    def offspring(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        sums, reach = self._within_support(timeline, queries)
        finished = (reach - queries.first) * self.branching_ratio()
        return finished + ((queries.stop - reach)[:, None] - sums) @ self.weights

    def tabulated(self, longest: float) -> PiecewiseLinear:
        reach = min(self.support, longest, 40 / self.decays.min())
        nodes = LagAxis(reach, 1 / self.decays.max()).nodes(256)
        return PiecewiseLinear(nodes, self(nodes))

    def _within_support(
        self, timeline: Timeline, queries: Queries, at: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Decayed sums of the events in reach, as of the queries or of `at`; and that reach."""
        reach = timeline.reach(queries, self.support)
        queries = queries if at is None else queries._replace(times=at)
        sums = decayed_sums_at(timeline, queries, self.decays)
        if np.isfinite(self.support):
            sums -= decayed_sums_at(timeline, queries._replace(stop=reach), self.decays)
        return np.maximum(sums, 0), reach
