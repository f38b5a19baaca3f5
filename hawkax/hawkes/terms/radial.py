"""Triggering in space: a kernel in the lag and the distance, and the priors on offer for it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.hawkes.model.axis import LagAxis
from hawkax.hawkes.records.projection import Places, Plane
from hawkax.hawkes.rows.hats import hat_masses, hat_values, locate
from hawkax.hawkes.rows.history import Pairs, Parents, Points
from hawkax.hawkes.terms.base import Setting, Term
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.kernel_options import Grid, lengthscale, scale_surprise
from hawkax.hawkes.terms.kernel_priors import Kernels, Quantile
from hawkax.hawkes.terms.run import Brood, Run
from hawkax.hawkes.terms.trigger import Trigger, corners, lag_factor
from hawkax.kernels import RBF

_MOST_PAIRS = 3e8


class Radial(Trigger):
    """Columns by [ring, node]. `rings` has its nodes in pi r^2, for a child r from its parent."""

    rings: Trigger = eqx.field(kw_only=True)
    plane: Plane = eqx.field(static=True, kw_only=True)

    @property
    def size(self) -> int:
        return self.rings.size * len(self.nodes)

    def rows(self, at: Points) -> Float[np.ndarray, "n k"]:
        if at.places is None:
            return np.hstack([parents.sums(self.nodes) for parents in self._by_ring(at)])
        rows, parents = np.zeros(len(at) * self.size), at.parents(self)
        for query, parent, lags in parents.pairs(self._reach):
            areas = self._areas(at, query, parents.positions(parent))
            near = areas <= self.rings.nodes[-1]
            weights = 1 if parents.weights is None else parents.weights[parent[near]]
            for column, shares in self._corners(areas[near], lags[near]):
                np.add.at(rows, query[near] * self.size + column, weights * shares)
        return rows.reshape(-1, self.size)

    def integral(self, at: Points) -> Float[np.ndarray, "n k"]:
        return np.hstack([parents.integrals(self.nodes) for parents in self._by_ring(at)])

    def factor(self) -> Float[np.ndarray, "k k"]:
        return np.kron(np.asarray(self.rings.factor()), np.asarray(super().factor()))

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        Term._fill(self, at, rows, column)

    def _curve(self, rates: np.ndarray, distance: float | None = None) -> PiecewiseLinear:
        """Summed over all displacements, or else per unit of area at one distance."""
        areas, rates = self.rings.nodes, rates.reshape(*rates.shape[:-1], -1, len(self.nodes))
        if distance is None:
            return PiecewiseLinear(self.nodes, hat_masses(areas) @ rates)
        hats = PiecewiseLinear(areas, np.eye(len(areas)))(np.array([np.pi * distance**2]))
        return PiecewiseLinear(self.nodes, hats[:, 0] @ rates)

    def _at_pairs(self, rates: np.ndarray, at: Points, types: Any, pairs: Pairs) -> np.ndarray:
        areas = self._areas(at, *pairs[:2])
        parts = (rates[types, column] * share for column, share in self._corners(areas, pairs[2]))
        return sum(parts) * (areas <= self.rings.nodes[-1])

    def _channels(self, rates: np.ndarray) -> Float[np.ndarray, "paths channels g"]:
        masses = np.repeat(hat_masses(self.rings.nodes), len(self.nodes))
        return (rates * masses).reshape(len(rates), -1, len(self.nodes))

    def _born(self, parents: Brood, channel: np.ndarray, lags: np.ndarray, run: Run) -> Brood:
        types, ring = np.divmod(channel, self.rings.size)
        radii = np.sqrt(run.rng.triangular(*corners(self.rings.nodes)[:, ring]) / np.pi)
        angles = run.rng.uniform(0, 2 * np.pi, len(ring))
        places = parents.places + (radii * [np.cos(angles), np.sin(angles)]).T
        children = super()._born(parents._replace(places=places), types, lags, run)
        return children.take(
            np.all((children.places >= 0) & (children.places <= self.plane.sides), 1)
        )

    def _areas(self, at: Any, query: np.ndarray, parent: np.ndarray) -> np.ndarray:
        apart = at.places[query] - at.history.places[parent]
        return np.pi * np.einsum("nd,nd->n", apart, apart)

    def _corners(self, areas: np.ndarray, lags: np.ndarray) -> Any:
        """The four columns around each pair, with its share of each."""
        (ring, out), (cell, late) = locate(areas, self.rings.nodes), locate(lags, self.nodes)
        for i, j in np.ndindex(2, 2):
            shares = (out if i else 1 - out) * (late if j else 1 - late)
            yield (ring + i) * len(self.nodes) + cell + j, shares

    def _by_ring(self, at: Points) -> list[Parents]:
        """The parents, weighted by what each ring around them adds to the whole region."""
        parents, areas = at.parents(self), self.rings.nodes
        masses = at.history.kept("rings", areas.tobytes(), lambda: self._masses(at.history.places))
        key = parents.key[1], areas.tobytes()
        own = masses[:, parents.chosen] * (1 if parents.weights is None else parents.weights)
        return [replace(parents, weights=w, key=((self.source, k), key)) for k, w in enumerate(own)]

    def _masses(self, places: Any) -> Float[np.ndarray, "rings n"]:
        """The integral over the region of each ring's hat, centred on each place."""
        areas, (roots, weights) = self.rings.nodes, np.polynomial.legendre.leggauss(4)
        points = (areas[:-1, None] + np.outer(np.diff(areas), roots + 1) / 2).ravel()
        hats = hat_values(points, areas).T * np.outer(np.diff(areas), weights / 2).ravel()
        return hats @ np.array([self.plane.shares_inside(places, area) for area in points])


@dataclass(frozen=True, eq=False)
class RadialKernels(Kernels):
    """With the same three axes for the area within reach: "ring_warp", "ring_cut", "ring_scale".

    Attributes:
        area, finest: how far the rings extend, and the least area that is worth resolving.
    """

    plane: Plane = field(kw_only=True)
    area: float = field(kw_only=True)
    finest: float = field(kw_only=True)
    learns_area: bool = field(kw_only=True)

    @classmethod
    def of(cls, kernels: Kernels, plane: Plane, places: Places, radius: Any) -> "RadialKernels":
        """For these places, with triggering up to `radius`, or else across half the region."""
        from scipy.spatial import KDTree

        given = radius is not None
        radius = validate.positive("radius", radius) if given else np.hypot(*plane.sides) / 2
        places = np.unique(places[-20_000:], axis=0)
        finest = min(np.median(KDTree(places).query(places, [2])[0]), radius / 10)
        areas = {"area": np.pi * radius**2, "finest": np.pi * finest**2, "learns_area": not given}
        return cls(**vars(kernels), plane=plane, **areas)

    @cached_property
    def areas(self) -> Float[np.ndarray, " rings"]:
        """The nodes in pi r^2."""
        return LagAxis(self.area, self.finest).nodes(13 if len(self.sources) == 1 else 10)

    @cached_property
    def axes(self) -> dict[str, range]:  # type: ignore[override]
        count = len(self.areas)
        rings = {"ring_cut": range(3, count), "ring_warp": range(1, count, 2)}
        rings |= {"ring_scale": range(-2, 6), "start": range(1)}
        return Kernels.axes.func(self) | rings  # type: ignore[attr-defined]

    def in_lag(self, rates: Float[np.ndarray, " k"]) -> PiecewiseLinear:
        return self.terms[0]._curve(rates)

    def starts(self) -> list[dict[str, int]]:
        rings = {"ring_cut": len(self.areas) - 1, "ring_warp": 3, "ring_scale": 3}
        return [start | rings for start in super().starts()]

    def shapes(self) -> tuple[Float[np.ndarray, "s k"], Float[np.ndarray, " s"]]:
        (in_lag, priors), areas = super().shapes(), self.areas
        rings = np.exp(-areas[None] / areas[1::2, None])
        rings /= (rings @ hat_masses(areas))[:, None]
        return np.kron(rings, in_lag), np.tile(priors, len(rings)) - np.log(len(rings))

    def nearest(self, other: Kernels, setting: Setting) -> Setting:
        setting, last = super().nearest(other, setting), len(self.areas) - 1
        if self.grid.reach > other.grid.reach or not isinstance(other, RadialKernels):
            # From the longest: an expansion about a short kernel is unfair to a longer one.
            setting = setting.moved(cut=self.count - 1)
        if not isinstance(other, RadialKernels):
            return setting.moved(ring_cut=last, ring_warp=3, ring_scale=3)
        cut = np.searchsorted(self.areas, other.areas[setting["ring_cut"]])
        return setting.moved(ring_cut=int(np.clip(cut, 3, last)))

    def carried(self, other: Kernels, rates: np.ndarray) -> None:
        return None

    def placed(self, other: Kernels, best: Setting, quantile: Quantile) -> "RadialKernels":
        """Times alone understate how long an event matters near its own place."""
        end, census, area = other.nodes[best["cut"]], self.census, self.area
        reach, offset = super().placed(other, best, quantile).grid[:2]
        if isinstance(other, RadialKernels):
            used = other.areas[quantile("ring_cut", 0.9)]
            area = 2.5 * used if self.learns_area and used < area / 16 else area
        elif self.learns_support:
            reach = min(max(reach, min(10 * end, census.steady_lag)), self.limit)
        if (pairs := census.events * census.rate * reach) > _MOST_PAIRS:
            reach *= _MOST_PAIRS / pairs
            if not self.learns_support or reach < end:
                raise InputError(
                    "a fit in space visits every pair of events within the support, and there are "
                    f"about {pairs:.1g}; give a support below {reach:.2g}, or fewer events"
                )
        return replace(self, grid=Grid(reach, min(offset, end / 3), 0.25), area=area)

    def serves(self, wanted: Any, slack: float = 1.0) -> bool:
        return super().serves(wanted, slack) and wanted.area == self.area

    def surprise(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return super().surprise(setting, rates) + scale_surprise(setting["ring_scale"])

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        radius = float(np.sqrt(self.areas[setting["ring_cut"]] / np.pi))
        radial = {"radius": radius, "radial_scale": lengthscale(setting["ring_scale"])}
        return super().describe(setting, variance) | radial

    def _term(self, nodes: np.ndarray, **source: Any) -> Radial:
        return Radial(nodes, rings=Trigger(self.areas), plane=self.plane, **source)

    def _whole_factor(self, setting: Setting) -> Float[np.ndarray, "k k"]:
        axis = LagAxis(*(float(self.areas[setting[name]]) for name in ("ring_cut", "ring_warp")))
        rings = lag_factor(RBF(lengthscale(setting["ring_scale"])), axis, self.areas)
        return np.kron(np.asarray(rings), super()._whole_factor(setting))

    @property
    def _default_count(self) -> int:
        return 14 if len(self.sources) == 1 else 12

    @property
    def _rank(self) -> int:
        return 56

    @property
    def _masses(self) -> Float[np.ndarray, " k"]:
        return np.outer(hat_masses(self.areas), hat_masses(self.nodes)).ravel()
