"""A rate that depends only on the time since the last event, and on its type: a renewal process."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from hawkax.hawkes.rows.hats import hat_integrals, hat_masses, hat_values
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.base import Setting, Term
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.known_kernel import KnownKernels
from hawkax.hawkes.terms.link import since_last_event
from hawkax.hawkes.terms.trigger import PriorLayout, Trigger
from hawkax.kernels import Matern

_LENGTHSCALES = 0.15, 0.6, 3.0  # on an axis that runs from the first node to the last
_SUDDEN = 5.0  # times its neighbour's width, at which a cell gets a node of its own beside that one
_COLUMNS, _EACH = 96, (4, 12)  # with types: in all, and the fewest and most for each source
_BESIDE, _CLIFF, _MOST_CLIFFS = 8, 8.0, 6  # waits; times their span; and in all
_EM_STEPS, _ROUNDING = 20, 1e-7
_PARTS = 8  # of a cell, within which survival is taken to be exponential


class Hazard(Trigger):
    """A kernel that acts only until the next event of any type. A window's start counts as one.

    It is a baseline hazard, so a sequence's gains on its background multiply it, as frailties.

    Attributes:
        basis: the value at each node of each column, if the columns are not the nodes' own hats.
    """

    basis: Any = eqx.field(default=None, kw_only=True)
    by_any: ClassVar[bool] = True
    is_baseline: ClassVar[bool] = True
    _structure = (*Trigger._structure, "basis")

    @property
    def size(self) -> int:
        return len(self.nodes) if self.basis is None else self.basis.shape[1]

    def rows(self, at: Any) -> Float[np.ndarray, "n k"]:
        lags, weights = self._latest(at)
        return self._weighted(hat_values, lags, weights * (lags <= self.nodes[-1]))

    def integral(self, at: Any) -> Float[np.ndarray, "n k"]:
        def spent(at: Points) -> np.ndarray:
            return self._weighted(hat_integrals, *self._latest(at))

        def running() -> np.ndarray:
            return np.cumulative_sum(spent(at.history.events()), axis=0, include_initial=True)

        version = np.asarray(self.nodes).tobytes(), np.asarray(self.basis).tobytes()
        totals = at.history.kept(("waits", self.source), version, running)
        return totals[at.queries.stop] - totals[at.queries.first] + spent(at)

    def changes(
        self, rates: Float[np.ndarray, "*draws types k"], typical: Float[np.ndarray, " types"]
    ) -> Float[np.ndarray, "*draws types g"]:
        """The hazard less each type's typical rate, times the chance that no event has come."""
        middles, hazards, waited = self._waits(rates)
        changes = (hazards - typical[:, None]) * waited
        return changes @ hat_values(middles, self.nodes) / hat_masses(self.nodes)

    def next_event(
        self, rates: Float[np.ndarray, "*draws types k"]
    ) -> tuple[Float[np.ndarray, "*draws types"], Float[np.ndarray, "*draws 1"]]:
        """The chance of each type, and the mean wait for it."""
        _, hazards, waited = self._waits(rates)
        return np.sum(hazards * waited, axis=-1), waited.sum(axis=-1)

    def _waits(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For short spans of lag: their middles, the hazards, and the time spent waiting there."""
        fine = np.interp(
            np.arange(0, len(self.nodes) - 1 + 1e-9, 1 / _PARTS), range(len(self.nodes)), self.nodes
        )
        middles, widths = (fine[1:] + fine[:-1]) / 2, np.diff(fine)
        hazards = self._curve(rates)(middles)
        spent = hazards.sum(axis=-2, keepdims=True) * widths + 1e-300
        waited = np.exp(spent - np.cumsum(spent, axis=-1)) * -np.expm1(-spent) / spent * widths
        return middles, hazards, waited

    @property
    def _is_tabulated(self) -> bool:
        return self.basis is None

    def _tabulated(self, rates: np.ndarray, longest: float) -> tuple[Trigger, np.ndarray]:
        return replace(self, basis=None, layout=None), self._at_nodes(rates)

    def _curve(self, rates: Float[np.ndarray, "*many k"]) -> PiecewiseLinear:
        return PiecewiseLinear(self.nodes, self._at_nodes(rates))

    def _at_nodes(self, rates: Float[Any, "*many k"]) -> Float[Any, "*many g"]:
        return rates if self.basis is None else rates @ self.basis.T

    def _weighted(self, table: Any, lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The hats' values or integrals, as columns. Most lags have no weight, and are skipped."""
        found, used = np.zeros((len(lags), self.size)), np.flatnonzero(weights)
        hats = weights[used, None] * table(lags[used], np.asarray(self.nodes))
        found[used] = hats if self.basis is None else hats @ self.basis
        return found

    def _latest(self, at: Points) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The lag since the last event, and whether that was of this source."""
        (times, first, stop), types = at.queries, at.history.types
        weights = np.ones(len(times))
        if types is not None and self.source is not None:
            is_own = np.append(types, 0)[stop - 1] == self.source
            weights = np.where(stop > first, is_own, 1 / at.history.targets)
        return times - since_last_event(at), weights

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        Term._fill(self, at, rows, column)

    def _at_lags(
        self,
        rates: Float[Array, "types k"],
        lags: Array,
        ahead: Array,
        weights: Array,
        latest: Array,
    ) -> Any:
        return Trigger._at_lags(self, self._at_nodes(rates), lags, ahead, latest, latest)


def rough_hazard(waits: Float[np.ndarray, " n"], count: int, longest: float) -> PiecewiseLinear:
    """That of some sorted waits, on nodes at about `count` of their quantiles, up to `longest`."""
    levels = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    nodes = _distinct([0, *np.quantile(waits, levels), *_cliffs(waits)], waits)
    nodes = np.append(nodes, max(longest, 2 * nodes[-1]))
    widths = np.diff(nodes)
    early, late = widths[1:] > _SUDDEN * widths[:-1], widths[:-1] > _SUDDEN * widths[1:]
    beside = (nodes[1:-1] + widths[:-1])[early], (nodes[1:-1] - widths[1:])[late]
    nodes = _distinct(np.concatenate([nodes, *beside]), waits)
    hats, watched = hat_values(waits, nodes), hat_integrals(waits, nodes).sum(axis=0)
    values = np.ones(len(nodes))
    for _ in range(_EM_STEPS):
        values = (values * (1 / (hats @ values) @ hats) + 0.1) / (watched + 0.1 * waits.mean())
    return PiecewiseLinear(
        nodes, np.where(nodes > waits[-1], values[nodes <= waits[-1]][-1], values)
    )


def _distinct(lags: Any, waits: Float[np.ndarray, " n"]) -> Float[np.ndarray, " distinct"]:
    """In order, less those that only rounding sets apart, as it does waits on a clock's ticks."""
    lags = np.sort(lags)
    return lags[np.diff(lags, prepend=-np.inf) > _ROUNDING * lags + _ROUNDING**2 * waits[-1]]


def _cliffs(waits: Float[np.ndarray, " n"]) -> Float[np.ndarray, " nodes"]:
    """Two lags at each edge of a stretch that no wait ends in, though many end just outside it.

    By chance, about one spacing in forty million is so much longer than those beside it.
    """
    lags = _distinct(np.append(0, waits), waits)
    if len(lags) <= 2 * _BESIDE:
        return np.zeros(0)
    spacings, spans = np.diff(lags), lags[_BESIDE:] - lags[:-_BESIDE]
    edges = np.append(lags[_BESIDE:-1], lags[1:-_BESIDE])
    margins = np.append(spans[:-1], -spans[1:])
    ratios = np.append(spacings[_BESIDE:], spacings[:-_BESIDE]) / (np.abs(margins) + 1e-300)
    found = np.argsort(-ratios)[: min(np.sum(ratios > _CLIFF), _MOST_CLIFFS)]
    return np.append(edges[found], edges[found] + margins[found])


@dataclass(frozen=True, eq=False)
class Hazards(KnownKernels):
    """A hazard after each source, as a rough one for all the events times a smooth factor."""

    has_idle_links: ClassVar[bool] = False

    @cached_property
    def axes(self) -> dict[str, range]:  # type: ignore[override]
        choices = range(len(_LENGTHSCALES)) if len(self.sources) == 1 else range(1, 2)
        return KnownKernels.axes.func(self) | {"smoothness": choices}  # type: ignore[attr-defined]

    def starts(self) -> list[dict[str, int]]:
        return [{name: values[-1] for name, values in self.axes.items()}]

    def with_prior(self, setting: Setting) -> Iterator[Trigger]:
        covariance, size = Matern(_LENGTHSCALES[setting["smoothness"]], 3.0), self.terms[0].size
        envelope = np.sqrt(self.curve.values) if self._basis is None else np.ones(size)
        layout = PriorLayout(np.linspace(0, 1, size), envelope)
        return (replace(term, covariance=covariance, layout=layout) for term in self.terms)

    def carried(self, other: Any, rates: Float[np.ndarray, "types k"]) -> np.ndarray:
        return rates

    def mass(self, rates: Float[np.ndarray, " k"]) -> float:
        """A hazard ends at the next event, so it has one child."""
        return 1.0

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return {
            "inhibition": True,
            "kernel": "a hazard",
            "lengthscale": _LENGTHSCALES[setting["smoothness"]],
        }

    def _term(self, nodes: np.ndarray, **source: Any) -> Trigger:
        return Hazard(nodes, basis=self._basis, **source)

    @cached_property
    def _basis(self) -> Float[np.ndarray, "g k"] | None:
        """With types, the rough hazard times a few broad hats in the rank of the lag."""
        if len(self.sources) == 1:
            return None
        ranks = -np.expm1(-self.curve.integral(self.nodes))
        knots = np.linspace(0, 1, np.clip(_COLUMNS // len(self.sources), *_EACH))
        return self.curve.values[:, None] * hat_values(ranks, knots)
