"""Placing the nodes: a search on a wide grid says where a finer one belongs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.checks import longer_memory
from hawkax.hawkes.expansion import BlockedDesign
from hawkax.hawkes.lattice import Candidate, mean_rates, weights
from hawkax.hawkes.model import Model, Problem
from hawkax.hawkes.search import Search
from hawkax.hawkes.space import Setting, Space
from hawkax.hawkes.timeline import Timeline
from hawkax.hawkes.triggering import PiecewiseLinear
from hawkax.kernels import Kernel

PILOT_EVENTS = 16384
_MAX_STAGES = 4
_SIGNIFICANT = 3.5  # standard errors
_WARP_RATIO = 4.0
_CUT_STEP = 2


class Grid(NamedTuple):
    """Nodes up to `reach`, of which a share is spaced evenly and the rest on a log axis."""

    reach: float
    offset: float
    even_share: float

    def nodes(self, count: int) -> Float[np.ndarray, " count"]:
        """The lags of the nodes."""
        bend = np.log1p(self.reach / self.offset)
        lags = self.offset * np.expm1(np.linspace(0, bend, 4096))
        share = self.even_share * lags / self.reach
        position = share + (1 - self.even_share) * np.linspace(0, 1, len(lags))
        return np.append(np.interp(np.linspace(0, 1, count)[:-1], position, lags), self.reach)

    def serves(self, wanted: "Grid") -> bool:
        """Whether this grid resolves about as much as `wanted` would."""
        reach, offset = wanted.reach / self.reach, wanted.offset / self.offset
        return 0.4 < reach < 1.3 and 0.1 < offset < 10 and self.even_share > 0


class Stage(NamedTuple):
    """A search on one grid, and its contenders, best first."""

    search: Search
    found: list[Candidate]

    def best_only(self) -> "Stage":
        """The stage with one contender and without its design, for a method that builds its own."""
        del self.search.design
        return Stage(self.search, self.found[:1])


@dataclass(frozen=True)
class Zoom:
    """The search for a problem, with whatever the user fixed.

    Attributes:
        axis: "auto", "linear" or "log". `offset` fixes the log axis exactly.
    """

    problem: Problem
    axis: str
    offset: float | None
    covariance: Kernel
    learn_lengthscale: bool
    learn_variance: bool
    num_nodes: int

    @property
    def limit(self) -> float:
        """The longest support on offer. Lags above half a window are too seldom seen."""
        problem = self.problem
        return problem.support or problem.timeline.longest / (2 if problem.background else 1)

    @property
    def learn_support(self) -> bool:
        """Cascades keep the whole window: a gap beyond the support would have probability 0."""
        return self.problem.support is None and self.problem.background

    @property
    def _may_end_early(self) -> bool:
        """A given support is a bound, unless a given lengthscale is measured against it."""
        return self.learn_support or (self.problem.background and self.learn_lengthscale)

    def run(self) -> Stage:
        """The last stage, which saw every event."""
        whole = self.problem.timeline
        pilot = whole.thinned(PILOT_EVENTS)
        wide = Grid(self.limit, self._short_lags[1], 0.0 if self.learn_support else 0.4)
        if pilot is whole:
            stage = self._refine(whole, wide)
        else:
            stage = self._search(pilot, wide._replace(reach=self._pilot_reach(pilot)), None)
            if self.learn_support:
                stage = self._refine(pilot, self._wanted(stage), stage)
            stage = self._search(whole, self._wanted(stage), stage)
            if self.learn_support and self._sees_further(stage):
                del stage  # free its design before the next is built
                stage = self._refine(whole, wide)
        # A support is a bound, not an estimate. The likeliest ones clip the tail, and their bands
        # of zero width would miss it, so only the longer plausible ones are averaged.
        search, cut = stage.search, _cut_quantile(stage.found, 0.8)
        leader = next(candidate for candidate in stage.found if candidate.setting.cut >= cut)
        if not self.learn_support and _is_heavy_tailed(stage):
            cut = self.num_nodes - 1  # such a kernel fades from view without ending
            leader = search.polish(search.evaluate(leader.setting._replace(cut=cut), leader.guess))
        search.space = replace(search.space, cuts=range(cut, self.num_nodes, _CUT_STEP))
        return Stage(search, search.contenders(leader, thorough=True))

    def _pilot_reach(self, pilot: Timeline) -> float:
        return min(self.limit, pilot.duration / 2) if self.learn_support else self.limit

    def _refine(self, timeline: Timeline, grid: Grid, last: Stage | None = None) -> Stage:
        """Search and move the nodes, until they are where the search wants them."""
        for _ in range(_MAX_STAGES):
            last = self._search(timeline, grid, last)
            if grid.serves(wanted := self._wanted(last)):
                break
            grid = wanted
        assert last is not None
        return last

    def _search(self, timeline: Timeline, grid: Grid, last: Stage | None) -> Stage:
        count = timeline.span[1]
        self.problem.progress(f"searching lags up to {grid.reach:.3g} on {count:,} events")
        if last is not None:
            del last.search.design
        space = self._space(grid)
        design = BlockedDesign.of(timeline, space.nodes, self.problem.team)
        search = Search(design, space, self.problem.max_steps)
        leader = search.explore(*_start(search, last))
        return Stage(search, search.contenders(leader, thorough=False))

    def _sees_further(self, stage: Stage) -> bool:
        """Whether all the events show a longer kernel than the pilot's grid allowed for."""
        nodes, rates = stage.search.space.nodes, mean_rates(stage.found)
        if nodes[-1] >= self.limit:
            return False
        model = Model(rates[0], PiecewiseLinear(nodes, rates[1:]))
        at_edge = stage.found[0].setting.cut == len(nodes) - 1
        return at_edge or longer_memory(model, self.problem.timeline, self.limit) > _SIGNIFICANT

    @cached_property
    def _short_lags(self) -> tuple[float, float]:
        """The shortest support on offer, and the lag below which there is too little to resolve."""
        gaps, holders = self.problem.timeline.gaps, self.problem.timeline.holders
        count = holders.sum(len(gaps))
        gaps = holders.take(gaps, np.arange(0, count, 1 + count // PILOT_EVENTS))
        gaps = np.sort(gaps[gaps > 0])
        if not len(gaps):
            return self.limit, self.limit
        finest = gaps[min(max(3, len(gaps) // 1000), len(gaps) - 1)]
        return gaps[len(gaps) // 20], float(np.clip(finest, self.limit * 1e-12, self.limit))

    def _space(self, grid: Grid) -> Space:
        shortest, finest = self._short_lags
        nodes, last = grid.nodes(self.num_nodes), self.num_nodes - 1
        count = 1 + int(np.log(max(grid.reach / finest, 1)) / np.log(_WARP_RATIO))
        warped = [grid.reach / _WARP_RATIO**k for k in range(count + 1)]
        offsets = {"auto": [np.inf, *warped], "linear": [np.inf], "log": warped}[self.axis]
        first = int(np.clip(np.searchsorted(nodes, shortest), 3, last))
        return Space(
            nodes,
            offsets if self.offset is None else [self.offset],
            range(last, first - 1 if self._may_end_early else last - 1, -_CUT_STEP)[::-1],
            self.covariance,
            self.learn_lengthscale,
            self.learn_variance,
            self.problem.rate if self.problem.background else 0.0,
            self.problem.steady_lag if self.learn_support else None,
        )

    def _wanted(self, stage: Stage) -> Grid:
        space, found, reach = stage.search.space, stage.found, self.limit
        if self.learn_support:
            at_edge = found[0].setting.cut == space.cuts[-1]
            beyond = space.nodes[min(_cut_quantile(found, 0.9) + 1, space.cuts[-1])]
            reach = min(reach, beyond * (6 if at_edge else 1.5))
        return Grid(reach, min(space.offsets[found[0].setting.warp], reach), 0.25)


def _cut_quantile(found: list[Candidate], q: float) -> int:
    cuts = [candidate.setting.cut for candidate in found]
    return int(np.quantile(cuts, q, weights=weights(found), method="inverted_cdf"))


def _is_heavy_tailed(stage: Stage) -> bool:
    """Whether the kernel ends early, with 2% of its mass 3,000 times earlier still."""
    nodes, cut = stage.search.space.nodes, stage.found[0].setting.cut
    kernel = PiecewiseLinear(nodes, mean_rates(stage.found)[1:])
    early = kernel.integral(nodes[cut : cut + 1] / 3000)[0]
    return cut < len(nodes) - 1 and bool(early > 0.02 * kernel.branching_ratio())


def _start(search: Search, last: Stage | None) -> tuple[np.ndarray, Setting | None]:
    """First rates and a first setting: the last stage's, or a few steps of plain EM."""
    space, nodes = search.space, search.space.nodes
    if last is not None:
        old, setting = last.search.space, last.found[0].setting
        rates, axis = mean_rates(last.found), old.axis(setting)
        values = np.interp(nodes, old.nodes, rates[1:], right=0)
        bends = np.log1p(axis.support / np.array(space.offsets))
        warp = int(np.argmin(np.abs(bends - np.log1p(axis.support / axis.offset))))
        cut = min(space.cuts, key=lambda cut: abs(nodes[cut] - axis.support))
        return np.append(rates[0], values), Setting(warp, cut, setting.scale)
    widths = np.gradient(nodes)
    rates = np.append(space.background / 2, 0.5 / len(nodes) / widths)
    for _ in range(5):
        step = search.design.expand(rates, np.zeros((len(rates), len(rates))), rough=True)
        # Half an event at each node keeps empty stretches of lag above zero.
        rates = (rates * step.gradient + 0.5) / (step.exposure + np.append(0, widths))
        rates[0] *= space.background > 0
    return rates, None
