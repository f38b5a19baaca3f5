"""A rate that depends only on the time since the last event, and on its type: a renewal process."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

from hawkax.hawkes.rows.hats import hat_integrals, hat_masses, hat_values
from hawkax.hawkes.rows.history import Points
from hawkax.hawkes.terms.base import Setting, Term, leading_directions
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.known_kernel import KnownKernels
from hawkax.hawkes.terms.link import since_last_event
from hawkax.hawkes.terms.trigger import PriorLayout, Trigger
from hawkax.kernels import Matern

_LENGTHSCALES = 0.15, 0.6, 3.0  # on an axis that runs from the first node to the last
_SUDDEN = 5.0  # times its neighbour's width, at which a cell gets a node of its own beside that one
_RANK = 6  # of each hazard's prior, with types
_PARTS = 8  # of a cell, within which survival is taken to be exponential


class Hazard(Trigger):
    """A kernel that acts only until the next event of any type. A window's start counts as one."""

    by_any: ClassVar[bool] = True

    def rows(self, at: Any) -> Float[np.ndarray, "n g"]:
        lags, weights = self._latest(at)
        return (weights * (lags <= self.nodes[-1]))[:, None] * hat_values(lags, self.nodes)

    def integral(self, at: Any) -> Float[np.ndarray, "n g"]:
        def spent(at: Points) -> np.ndarray:
            lags, weights = self._latest(at)
            return weights[:, None] * hat_integrals(lags, self.nodes)

        def running() -> np.ndarray:
            return np.cumulative_sum(spent(at.history.events()), axis=0, include_initial=True)

        totals = at.history.kept(("waits", self.source), np.asarray(self.nodes).tobytes(), running)
        return totals[at.queries.stop] - totals[at.queries.first] + spent(at)

    def changes(
        self, rates: Float[np.ndarray, "*draws types g"], typical: Float[np.ndarray, " types"]
    ) -> Float[np.ndarray, "*draws types g"]:
        """The hazard less each type's typical rate, times the chance that no event has come."""
        fine = np.interp(
            np.arange(0, len(self.nodes) - 1 + 1e-9, 1 / _PARTS), range(len(self.nodes)), self.nodes
        )
        middles, widths = (fine[1:] + fine[:-1]) / 2, np.diff(fine)
        hazards = PiecewiseLinear(self.nodes, rates)(middles)
        spent = hazards.sum(axis=-2, keepdims=True) * widths + 1e-300
        waited = np.exp(spent - np.cumsum(spent, axis=-1)) * -np.expm1(-spent) / spent * widths
        return (
            (hazards - typical[:, None])
            * waited
            @ hat_values(middles, self.nodes)
            / hat_masses(self.nodes)
        )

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
        return Trigger._at_lags(self, rates, lags, ahead, latest, latest)


def rough_hazard(waits: Float[np.ndarray, " n"], count: int, longest: float) -> PiecewiseLinear:
    """That of some sorted waits, on nodes at about `count` of their quantiles, up to `longest`."""
    levels = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    nodes = np.unique(np.append(0, np.quantile(waits, levels)))
    nodes = np.append(nodes, max(longest, 2 * nodes[-1]))
    widths = np.diff(nodes)
    early, late = widths[1:] > _SUDDEN * widths[:-1], widths[:-1] > _SUDDEN * widths[1:]
    beside = (nodes[1:-1] + widths[:-1])[early], (nodes[1:-1] - widths[1:])[late]
    nodes = np.unique(np.concatenate([nodes, *beside]))
    seen, watched = (own(waits, nodes).sum(axis=0) for own in (hat_values, hat_integrals))
    values = (seen + 0.1) / (watched + 0.1 * waits.mean())
    return PiecewiseLinear(
        nodes, np.where(nodes > waits[-1], values[nodes <= waits[-1]][-1], values)
    )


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
        covariance = Matern(_LENGTHSCALES[setting["smoothness"]], 3.0)
        layout = PriorLayout(np.linspace(0, 1, self.count), np.sqrt(self.curve.values))
        if len(self.sources) > 1:
            kept = leading_directions(
                layout.factor(covariance), 1 / self.curve.values, min(_RANK, self.count)
            )
            layout = layout._replace(directions=kept)
        return (replace(term, covariance=covariance, layout=layout) for term in self.terms)

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return {
            "inhibition": True,
            "kernel": "a hazard",
            "lengthscale": _LENGTHSCALES[setting["smoothness"]],
        }

    def _term(self, nodes: np.ndarray, **source: Any) -> Trigger:
        return Hazard(nodes, **source)
