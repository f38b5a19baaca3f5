"""The priors on offer for triggering in space, and where their rings lie."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.records.ties import NOISE
from hawkax.hawkes.rows.graded import Graded
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.surroundings import surroundings
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.kernel_options import Grid, default_nodes, lengthscale, scale_neg_log_prior
from hawkax.hawkes.terms.kernel_priors import Kernels, Quantile, tilted
from hawkax.hawkes.terms.radial import Radial
from hawkax.hawkes.terms.site_kernel import SiteKernel
from hawkax.hawkes.terms.spatial_baseline import SpatialBaseline
from hawkax.hawkes.terms.trigger import PriorLayout
from hawkax.kernels import RBF

_SPLITS = 4
_SPARE = 50.0  # times the area that a pilot needs, as a whole record has rarer and further children
_TILTS = (0.0, 0.3, 0.6, 1.0)
_FIRST = {"ring_warp": 3, "ring_scale": 3, "ring_tilt": 1}


@dataclass(frozen=True, eq=False)
class RadialKernels(Kernels):
    """With four more axes, for the area: "ring_warp", "ring_cut", "ring_scale" and "ring_tilt".

    Attributes:
        area, finest: how far the rings extend, and the least area that is worth resolving.
        spacing: as for `Radial`.
        spatial_baseline: what the children keep to, if anything.
    """

    plane: Plane = field(kw_only=True)
    area: float = field(kw_only=True)
    finest: float = field(kw_only=True)
    learns_area: bool = field(kw_only=True)
    spacing: Float[np.ndarray, " 2"] = field(kw_only=True)
    spatial_baseline: SpatialBaseline | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, kernels: Kernels, plane: Plane, history: History, radius: Any) -> "RadialKernels":
        """For a record, with triggering up to `radius`, or else across half the region."""
        from scipy.spatial import KDTree

        given, places = radius is not None, history.places
        assert places is not None
        radius = validate.positive("radius", radius) if given else np.hypot(*plane.sides) / 2
        # Between distinct places, so that those which were rounded to a grid are not resolved.
        distinct = np.unique(places[-20_000:], axis=0)
        gaps = KDTree(distinct).query(distinct, [2])[0]
        least = max(np.quantile(gaps, 0.1, method="lower") / 2, NOISE * plane.sides.max())
        finest = float(min(least, radius / 10))
        metrics, offsets = plane.metrics(places), history.timeline.offsets
        logs = history.kept(
            "neighbours", finest, lambda: surroundings(places, metrics, offsets, finest)
        )[:, 0]
        typical = 0.0 if np.isnan(logs).all() else np.nanmean(logs)
        areas = {"area": np.pi * radius**2, "finest": np.pi * finest**2, "learns_area": not given}
        return cls(**vars(kernels), plane=plane, spacing=np.array([typical, finest]), **areas)

    @cached_property
    def areas(self) -> Float[np.ndarray, " rings"]:
        """The nodes in pi r^2."""
        return LagAxis(self.area, self.finest).nodes(
            14 if len(self.sources) == 1 and self.spatial_baseline is None else 10
        )

    @cached_property
    def axes(self) -> dict[str, range]:  # type: ignore[override]
        count = len(self.areas)
        least = 3 if self.background else count - 1  # in a cascade, no event may be out of reach
        rings = {"ring_cut": range(least, count), "ring_warp": range(1, count, 2)}
        rings |= {"ring_scale": range(-2, 6), "ring_tilt": range(len(_TILTS)), "start": range(1)}
        return Kernels.axes.func(self) | rings  # type: ignore[attr-defined]

    def in_lag(self, rates: Float[np.ndarray, " k"]) -> PiecewiseLinear:
        nodes, values = self.terms[0]._curve(rates)
        return PiecewiseLinear(nodes[::_SPLITS], values[::_SPLITS])

    def starts(self) -> list[dict[str, int]]:
        return [start | _FIRST | {"ring_cut": len(self.areas) - 1} for start in super().starts()]

    def shapes(self) -> tuple[Float[np.ndarray, "s k"], Float[np.ndarray, " s"]]:
        (in_lag, priors), areas = super().shapes(), self.areas
        rings = np.exp(-areas[None] / areas[1::2, None])
        table = np.kron(rings, in_lag)
        return table / (table @ self._masses)[:, None], np.tile(priors, len(rings)) - np.log(
            len(rings)
        )

    def nearest(self, other: Kernels, setting: Setting) -> Setting:
        setting, last = super().nearest(other, setting), len(self.areas) - 1
        # From the longest: an expansion about a short kernel is unfair to a longer one.
        setting = setting.moved(cut=self.count - 1)
        if not isinstance(other, RadialKernels):
            return setting.moved(ring_cut=last, **_FIRST)
        warp = np.searchsorted(self.areas, other.areas[setting["ring_warp"]])
        warp = min(self.axes["ring_warp"], key=lambda k: abs(k - warp))
        return setting.moved(ring_cut=last, ring_warp=warp)

    def carried(self, other: Kernels, rates: np.ndarray) -> None:
        """None: rates that end early rule out the far children of a longer record."""

    def placed(self, other: Kernels, best: Setting, quantile: Quantile) -> "RadialKernels":
        """Times alone understate how long an event matters near its own place."""
        end, area, finest = other.nodes[best["cut"]], self.area, self.finest
        reach, offset = super().placed(other, best, quantile).grid[:2]
        if isinstance(other, RadialKernels):
            used = other.areas[quantile("ring_cut", 0.9)]
            area = min(area, _SPARE * used) if self.learns_area else area
            finest = min(max(finest, other.areas[best["ring_warp"]] / 16), area / 100)
        elif self.learns_support:
            reach = min(max(reach, self.census.steady_lag), self.limit)
        grid = Grid(reach, min(offset, end) / 3, 0.25 if reach < 1e3 * offset else 0.05)
        return replace(self, grid=grid, area=area, finest=finest)

    def serves(self, wanted: Any, slack: float = 1.0) -> bool:
        rings = wanted.area > self.area / 4 and wanted.finest < 10 * self.finest
        return super().serves(wanted, slack) and rings

    def with_prior(self, setting: Setting) -> Iterator[Radial]:
        """The products of a direction in the area and one in the lag that hold most of the mass."""
        axis = LagAxis(*(float(self.areas[setting[name]]) for name in ("ring_cut", "ring_warp")))
        layout = tilted(
            PriorLayout.on(axis, self.areas), axis, self.areas, _TILTS[setting["ring_tilt"]]
        )
        rings, layout = (
            layout.factor(RBF(lengthscale(setting["ring_scale"]))),
            self._layout(setting),
        )
        covariance, sizes, directions = self.options.kernel(setting.get("scale")), [], []
        for factor in (rings, layout.factor(covariance)):
            # Every decade counts alike, as a faint tail is seen against an even fainter background.
            norms = np.linalg.norm(factor, axis=1, keepdims=True)
            _, values, own = np.linalg.svd(factor / np.where(norms > 0, norms, 1))
            sizes.append(values)
            directions.append(own.T)
        order = np.argsort(-np.kron(*sizes), kind="stable")[: self._rank]
        in_area, in_lag = np.divmod(order, self.count)
        prior: dict[str, Any] = {
            "covariance": covariance,
            "layout": layout._replace(directions=directions[1][:, in_lag]),
            "ring_factor": rings @ directions[0][:, in_area],
        }
        return (replace(term, **prior) for term in cast(list[Radial], self.terms))

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return super().neg_log_prior(setting, rates) + scale_neg_log_prior(setting["ring_scale"])

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        radius = float(np.sqrt(self.areas[setting["ring_cut"]] / np.pi))
        radial = {"radius": radius, "radial_scale": lengthscale(setting["ring_scale"])}
        return super().describe(setting, variance) | radial

    def _term(self, nodes: np.ndarray, **source: Any) -> Radial:
        shared: dict[str, Any] = {
            "plane": self.plane,
            "splits": (_SPLITS, _SPLITS),
            "spacing": self.spacing,
        }
        if self.spatial_baseline is not None:
            return SiteKernel(
                nodes, areas=self.areas, spatial_baseline=self.spatial_baseline, **shared, **source
            )
        return Radial(nodes, areas=self.areas, **shared, **source)

    @property
    def _default_count(self) -> int:
        return default_nodes(len(self.sources) > 1, has_places=True)

    @property
    def _warp_ratio(self) -> float:
        """Places say which event is the parent, so the short lags are seen more sharply."""
        return 2.0

    @property
    def _rank(self) -> int:
        return 64

    @property
    def _masses(self) -> Float[np.ndarray, " k"]:
        return np.kron(*(Graded.of(nodes, _SPLITS).masses for nodes in (self.areas, self.nodes)))
