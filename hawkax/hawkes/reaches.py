"""Placing the nodes of a `Layout`, starting from a plain fit of the times."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.joint_prior import LENGTHSCALES, Choice, JointPrior
from hawkax.hawkes.layout import Layout
from hawkax.hawkes.model import Problem
from hawkax.hawkes.nonparametric import PriorOptions
from hawkax.hawkes.zoom import Grid

_MOST_PAIRS = 3e8
# Nodes in lag and in area, by whether there are places and whether there are several types.
_SIZES = {
    (False, False): (48, 1),
    (False, True): (24, 1),
    (True, False): (14, 13),
    (True, True): (12, 10),
}


class Reaches:
    """How far the nodes extend in lag and in area, and the priors that go with them."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        options: PriorOptions,
        radius: Any,
        count: int | None,
    ) -> None:
        self.problem, self.layout, self.options = problem, layout, options
        self.count, self.rings = _SIZES[layout.plane is not None, layout.types > 1]
        self.count = validate.integer("num_nodes", count or self.count)
        self._require_memory()
        search, found = options.search(problem)
        space, best = search.space, found[0].setting
        self.end = float(
            space.nodes[min(max(c.setting.cut for c in found) + 1, len(space.nodes) - 1)]
        )
        self.offsets, self.offset = space.offsets, space.offsets[best.warp]
        self.covariance, self.learn_scale = space.covariance, space.learn_lengthscale
        self.lengthscale = space.lengthscale(best)
        # Times alone understate how long an event matters near its own place.
        stretch = 1.3 if layout.plane is None else 10
        self.reach = problem.support or max(self.end, min(stretch * self.end, problem.steady_lag))
        if layout.drift.kind == "smooth" and not problem.support and problem.background:
            # A tail longer than the background's own steps cannot be told from drift.
            self.reach = min(self.reach, layout.drift.length / 32)
            self.end = min(self.end, self.reach)
        self.free_area, self.area = radius is None, 0.0
        if layout.plane is not None:
            from scipy.spatial import KDTree

            radius = (
                np.hypot(*layout.plane.sides) / 2
                if radius is None
                else validate.positive("radius", radius)
            )
            places = np.unique(problem.timeline.columns.places[-20_000:], axis=0)  # type: ignore[union-attr, index]
            nearest = np.median(KDTree(places).query(places, [2])[0])
            self.area, self.finest = np.pi * radius**2, np.pi * min(nearest, radius / 10) ** 2
            self.area_end = self.area
            if (pairs := len(problem.timeline.times) * problem.rate * self.reach) > _MOST_PAIRS:
                self.reach = self.end = self._affordable(pairs)

    def prior(self) -> tuple[JointPrior, Choice]:
        """The priors on the present nodes, and the choice to start from."""
        bend = min(self.offset, self.end / (1 if self.layout.plane is None else 3))
        nodes = Grid(self.reach, bend, 0.25).nodes(self.count)
        layout, may_end = replace(self.layout, nodes=nodes), self.problem.background
        # With only types added, the plain fit has already seen the sum of all the kernels.
        settled = layout.types > 3 and layout.plane is None and layout.drift.kind == "constant"
        ends = (
            nodes[: 3 : -1 if self.count < 32 else -2][::-1].tolist() if may_end else [self.reach]
        )
        options = {"end": [min(ends, key=lambda e: abs(e - self.end))] if settled else ends}
        options["offset"] = [self.offset] if settled else self.offsets
        wanted = {
            "end": self.end,
            "offset": self.offset,
            "lengthscale": self.lengthscale,
            "drift": 0.125,
        }
        if self.learn_scale:
            options["lengthscale"] = LENGTHSCALES
        if layout.drift.kind != "constant":
            options["drift"] = [2.0**-k for k in range(6)]
        if layout.plane is not None:
            layout = replace(
                layout, areas=(areas := LagAxis(self.area, self.finest).nodes(self.rings))
            )
            options |= {"area_end": areas[3:].tolist(), "area_offset": areas[1::2].tolist()}
            options["area_lengthscale"] = LENGTHSCALES[:8]
            wanted |= {"area_end": self.area_end, "area_offset": areas[3], "area_lengthscale": 0.35}
        choice = {
            k: int(np.argmin(np.abs(1 / np.array(v) - 1 / wanted[k]))) for k, v in options.items()
        }
        return JointPrior(layout, self.covariance, options, self.problem.rate), choice

    def far_moves(self, prior: JointPrior) -> list[Choice]:
        """Shorter kernels to try, where the plain fit may have read a drift as a long tail."""
        if self.layout.drift.kind == "constant":
            return []
        smooth = {"lengthscale": LENGTHSCALES.index(0.25)} if self.learn_scale else {}
        ends, offsets = range(len(prior.options["end"])), np.array(prior.options["offset"])
        bends = (
            int(np.argmin(np.abs(np.log(offsets / prior.options["end"][k]) + 1))) for k in ends
        )
        moves = [{"end": k, "offset": bend} | smooth for k, bend in zip(ends, bends, strict=True)]
        return moves[::2]

    def move(self, chosen: dict[str, float]) -> bool:
        """Bring the nodes in to where the kernel ended, if most of them lay beyond it."""
        self.end, self.offset, moved = chosen["end"], chosen["offset"], False
        self.lengthscale, self.area_end = chosen.get("lengthscale", 1), chosen.get("area_end", 0)
        if self.problem.support is None and self.end < self.reach / 4:
            self.reach, moved = 1.5 * self.end, True
        if self.free_area and self.area_end < self.area / 16:
            self.area, moved = 2.5 * self.area_end, True
        return moved

    def _require_memory(self) -> None:
        layout, processes = self.layout, self.problem.team.processes
        rows = self.problem.timeline.size // processes.count
        width = math.prod(layout.background_shape) + layout.types * self.rings * self.count
        work = f"a design of {rows:,} events by {width:,} columns"
        remedy = "use fewer types or features, or part of the record"
        with processes.together():
            require_memory(1.5 * rows * width + 30 * layout.types * width**2, work, remedy)

    def _affordable(self, pairs: float) -> float:
        reach = self.reach * _MOST_PAIRS / pairs
        if self.problem.support or reach < self.end:
            raise InputError(
                f"a fit in space visits every pair of events within the support, and there are "
                f"about {pairs:.1g}; give a support below {reach:.2g}, or fit part of the record"
            )
        return reach
