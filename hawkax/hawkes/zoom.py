"""Placing the nodes: a search on a wide grid says where a finer one belongs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.expansion import BlockedDesign
from hawkax.hawkes.model import Problem
from hawkax.hawkes.search import Candidate, Search, Setting, Space, mean_rates, weights
from hawkax.hawkes.timeline import Timeline
from hawkax.kernels import Kernel

PILOT_EVENTS = 32768
_MAX_STAGES = 4
_WARP_RATIO = 4.0
_FIRST_SCALE = 4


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
    resolution: int

    @property
    def limit(self) -> float:
        """The longest support on offer. Lags above half a window are too seldom seen."""
        problem = self.problem
        return problem.support or problem.timeline.longest / (2 if problem.background else 1)

    @property
    def learn_support(self) -> bool:
        """Cascades keep the whole window: a gap beyond the support would have probability 0."""
        return self.problem.support is None and self.problem.background

    def run(self) -> tuple[Search, list[Candidate]]:
        """The last search, which saw every event, and its contenders."""
        whole = self.problem.timeline
        timeline = pilot = whole.thinned(PILOT_EVENTS)
        shortest, finest = self._short_lags(pilot)
        grid = Grid(self.limit, finest, 0.0 if self.learn_support else 0.4)
        last = None
        for stage in range(_MAX_STAGES + 1):
            self.problem.progress(
                f"searching lags up to {grid.reach:.3g} on {len(timeline.scored.times):,} events"
            )
            space = self._space(grid, shortest, finest)
            search = Search(BlockedDesign(timeline, space.nodes), space, self.problem.max_steps)
            found = search.run(*self._start(search, last), near=last is not None)
            wanted = self._wanted(space, found)
            if timeline is whole:
                # More events can only lengthen the tail that is seen, and a pass is dear.
                enough = whole is not pilot and wanted.reach < 1.45 * grid.reach
                if enough or grid.serves(wanted) or stage == _MAX_STAGES:
                    break
            elif grid.serves(wanted) or not self.learn_support or stage >= _MAX_STAGES - 2:
                timeline = whole
            grid, last = wanted, (space, found)
            del search  # free the design before the next is built
        return search, found

    def _short_lags(self, timeline: Timeline) -> tuple[float, float]:
        """The shortest support on offer, and the lag below which there is too little to resolve."""
        gaps = np.sort(timeline.gaps[timeline.gaps > 0])
        if not len(gaps):
            return self.limit, self.limit
        finest = gaps[min(max(3, len(gaps) // 1000), len(gaps) - 1)]
        return gaps[len(gaps) // 20], float(np.clip(finest, self.limit * 1e-12, self.limit))

    def _space(self, grid: Grid, shortest: float, finest: float) -> Space:
        nodes, last = grid.nodes(self.resolution), self.resolution - 1
        count = 1 + int(np.log(max(grid.reach / finest, 1)) / np.log(_WARP_RATIO))
        warped = [grid.reach / _WARP_RATIO**k for k in range(count + 1)]
        offsets = {"auto": [np.inf, *warped], "linear": [np.inf], "log": warped}[self.axis]
        first = int(np.clip(np.searchsorted(nodes, shortest), 3, last))
        return Space(
            nodes,
            offsets if self.offset is None else [self.offset],
            range(last, first - 1 if self.learn_support else last - 1, -2)[::-1],
            self.covariance,
            self.learn_lengthscale,
            self.learn_variance,
            self.problem.rate if self.problem.background else 0.0,
            self.problem.steady_lag,
        )

    def _start(
        self, search: Search, last: tuple[Space, list[Candidate]] | None
    ) -> tuple[np.ndarray, Setting]:
        """First rates and a first setting: the last stage's, or a few steps of plain EM."""
        space, nodes = search.space, search.space.nodes
        if last is not None:
            old, found = last
            rates, axis = mean_rates(found), old.axis(found[0].setting)
            values = np.interp(nodes, old.nodes, rates[1:], right=0)
            bends = np.log1p(axis.support / np.array(space.offsets))
            warp = np.argmin(np.abs(bends - np.log1p(axis.support / axis.offset)))
            cut = min(space.cuts, key=lambda cut: abs(nodes[cut] - axis.support))
            return np.append(rates[0], values), Setting(int(warp), cut, found[0].setting.scale)
        widths = np.gradient(nodes)
        rates = np.append(space.background / 2, 0.5 / len(nodes) / widths)
        for _ in range(5):
            step = search.design.expand(rates, np.zeros((len(rates), len(rates))))
            # Half an event at each node keeps empty stretches of lag above zero.
            rates = (rates * step.gradient + 0.5) / (step.exposure + np.append(0, widths))
            rates[0] *= self.problem.background
        return rates, Setting(max(len(space.offsets) - 2, 0), space.cuts[-1], _FIRST_SCALE)

    def _wanted(self, space: Space, found: list[Candidate]) -> Grid:
        reach = self.limit
        if self.learn_support:
            cuts = [candidate.setting.cut for candidate in found]
            cut = np.quantile(cuts, 0.9, weights=weights(found), method="inverted_cdf")
            reach = min(reach, 1.5 * space.nodes[min(int(cut) + 1, len(space.nodes) - 1)])
        return Grid(reach, min(space.offsets[found[0].setting.warp], reach), 0.25)
