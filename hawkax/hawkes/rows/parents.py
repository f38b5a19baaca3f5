"""Sums over the earlier events of one source."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkax.hawkes.records.timeline import Queries, Timeline
from hawkax.hawkes.rows.hats import HatSums
from hawkax.hawkes.rows.statistics import pad, padded_size
from hawkax.hawkes.rows.unseen import Unseen

_PAIRS_AT_ONCE = 2**21

Pairs = tuple[Int[np.ndarray, " p"], Int[np.ndarray, " p"], Float[np.ndarray, " p"]]


@dataclass(frozen=True, eq=False)
class Parents:
    """Weighted events, as seen from some queries.

    Attributes:
        kept: their record's memory.
        key: names the events, then their weights.
        unseen: those outside the watch, and the queries among events of every type. They count in
            `sums` and `integrals` alone.
    """

    kept: Callable[[Any, Any, Any], Any]
    timeline: Timeline
    chosen: Any
    weights: Float[np.ndarray, " events"] | None
    queries: Queries
    key: tuple[Any, ...]
    unseen: tuple[Unseen, Queries] | None = None

    def positions(self, parents: Int[np.ndarray, " p"]) -> Int[np.ndarray, " p"]:
        """Where these parents stand among the events of every type."""
        return parents if isinstance(self.chosen, slice) else self.chosen[parents]

    def sums(self, nodes: np.ndarray, out: np.ndarray | None = None, column: int = 0) -> np.ndarray:
        """sum_j weight_j hat_g(lag_j) for each query; added to `out` from `column` on, if given."""
        out = np.zeros((len(self.queries.times), len(nodes))) if out is None else out
        self._hats(nodes).add_to(out, self.queries, column)
        if self.unseen is not None:
            unseen, queries = self.unseen
            out[: len(queries.times), column : column + len(nodes)] += unseen.sums(queries, nodes)
        return out

    def integrals(self, nodes: Float[np.ndarray, " g"]) -> Float[np.ndarray, "q g"]:
        """The same sums of each hat's integral up to the lag."""
        seen = self._hats(nodes).integrals(self.queries)
        return seen + self.unseen[0].integrals(self.unseen[1], nodes) if self.unseen else seen

    def decayed_sums(self, decays: np.ndarray, support: float, lifts: Any) -> tuple[Any, Any, Any]:
        """sum_j weight_j exp(lift - decay lag_j) within the support; the weight beyond; and all."""
        first, stop = self.queries[1:]
        sums = self._decayed_before(decays, stop, lifts)
        if np.isfinite(support):
            first = self.timeline.reach(self.queries, support)
            sums = np.maximum(sums - self._decayed_before(decays, first, lifts), 0)
        return sums, self._total(first), self._total(stop)

    def _total(self, stop: Int[np.ndarray, " q"]) -> Float[np.ndarray, " q"]:
        """The weight of each query's history before `stop`."""
        if self.weights is None:
            return stop - self.queries.first
        totals = self._kept("totals", None, lambda: np.append(0, np.cumsum(self.weights)))  # type: ignore[arg-type]
        return totals[stop] - totals[self.queries.first]

    def _decayed_before(self, decays: np.ndarray, stop: np.ndarray, lifts: Any) -> np.ndarray:
        """sum_j weight_j exp(lift - decay lag_j) over each query's history before `stop`."""
        if not len(self.timeline.times):
            return np.zeros((len(stop), len(decays)))
        at_events = self._kept("decayed", decays.tobytes(), lambda: self._decayed(decays))
        lags = np.maximum(self.queries.times - self.timeline.times[stop - 1], 0)
        exponents = np.reshape(lifts, (-1, 1)) - np.outer(lags, decays)
        exponents[stop <= self.queries.first] = -np.inf
        return at_events[stop - 1] * np.exp(exponents, out=exponents)

    def pairs(self, support: float) -> Iterator[Pairs]:
        """(query, parent, lag) for the pairs within the support, in runs of bounded length."""
        reach = self.timeline.reach(self.queries, support)
        runs = np.cumsum(self.queries.stop - reach) // _PAIRS_AT_ONCE
        edges = [0, *(np.flatnonzero(np.diff(runs)) + 1).tolist(), len(runs)]
        for part in map(slice, edges, edges[1:]):
            query, parent, lags = self.timeline.pairs(self.queries.take(part), reach[part])
            yield query + part.start, parent, lags

    def _kept(self, name: str, version: Any, make: Any) -> Any:
        return self.kept((name, self.key[0]), (self.key, version), make)

    def _hats(self, nodes: np.ndarray) -> HatSums:
        nodes = np.asarray(nodes, float)
        make = lambda: HatSums(self.timeline, nodes, self.weights)  # noqa: E731
        return self._kept("hats", nodes.tobytes(), make)

    def _decayed(self, decays: np.ndarray) -> np.ndarray:
        def padded() -> tuple[Array, Array]:
            times, offsets = self.timeline.times, self.timeline.offsets
            gaps = pad(np.diff(times, prepend=0), size := padded_size(len(times)), 0)
            gaps[offsets[:-1][np.diff(offsets) > 0]] = np.inf
            weights = np.ones(size) if self.weights is None else pad(self.weights, size, 0)
            return jax.device_put((gaps, weights))

        return np.asarray(_ozaki(*self._kept("gaps", None, padded), decays))


@jax.jit
def _ozaki(gaps: Array, weights: Array, decays: Array) -> Float[Array, "n k"]:
    """The decayed sum just after each event, by the recursion of Ozaki (1979)."""

    def advance(total: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        total = step[0] * total + step[1]
        return total, total

    factors = jnp.exp(-jnp.outer(gaps, decays))
    return jax.lax.scan(advance, jnp.zeros_like(decays), (factors, weights))[1]
