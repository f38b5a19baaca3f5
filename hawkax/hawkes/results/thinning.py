"""Simulation through a link, where events do not add up: by thinning (Ogata, 1981)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.rows.hats import hat_masses, locate
from hawkax.hawkes.terms.base import Instants
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.inputs import Input
from hawkax.hawkes.terms.run import Offspring, Run

# A path that is supercritical has run away once it has so many events in reach, and so many times
# the usual number more. To follow it further would take a time that grows as their square.
_CROWD, _TIMES_USUAL = 200, 5


def thinned(process: FittedProcess, run: Run, law: Marks | None) -> Offspring:
    """Every event of a run. Each of its sequences is continued apart from the others."""
    past = run.past or Offspring(np.zeros(0, int), np.zeros(0))
    if process.is_renewal:  # where there is no past, the start counts as an event
        new = np.setdiff1d(np.arange(len(run.clocks)), past.paths)
        kinds = np.zeros(len(past.paths), int) if past.types is None else past.types
        added = new, np.zeros(len(new)), np.full(len(new), np.argmax(process.mix))
        past = Offspring(*map(np.append, (past.paths, past.times, kinds), added))
        past = past.take(np.unique(past.paths, return_index=True)[1])  # the latest of each
    return Offspring.join(
        [
            _continue(process, run, k, past.take(past.paths == k), law)
            for k in range(len(run.clocks))
        ]
    )


class _Parents(NamedTuple):
    """The events that are in reach of some paths. `row` is where each one's kernel is tabulated."""

    path: Int[np.ndarray, " p"]
    source: Int[np.ndarray, " p"]
    row: Int[np.ndarray, " p"]
    weight: Float[np.ndarray, " p"]
    lag: Float[np.ndarray, " p"]


class _Kernels:
    """Tables of each kernel's values and upper bounds, for only the targets that it acts on.

    A kernel that acts only until the next event counts as a further source.
    """

    def __init__(self, process: FittedProcess) -> None:
        term, self.types = process.kernels[0][0], len(process.mix)
        self.nodes, self.by_any = term.nodes, getattr(term, "by_any", False)
        shape = -1, self.types, term.size // len(term.nodes), len(term.nodes)
        halves = [np.reshape(rates, shape) for _, rates in process.kernels]
        if process.is_renewal:
            halves = [np.concatenate([0 * half, half], axis=2) for half in halves]
        table = np.stack(halves, axis=1).transpose(0, 3, 1, 4, 2)
        table = table.reshape(len(table), -1, *table.shape[3:])  # by [draw, source, node, target]
        self.sources = table.shape[1]
        self._masses = hat_masses(self.nodes) @ table[:, : self.types]
        is_linked = table.any(axis=(0, 2))
        width = max(is_linked.sum(axis=1).max(), 1)
        self._targets = np.argsort(~is_linked, axis=1, kind="stable")[:, :width]
        table = np.take_along_axis(table, self._targets[None, :, None], axis=3)
        # The greatest value over runs of 1, 2, 4, ... cells. Past the last node is a cell of 0.
        tops = [np.maximum(table, np.concatenate([table[:, :, 1:], 0 * table[:, :, :1]], 2))]
        for shift in 2 ** np.arange(int(np.log2(len(term.nodes)))):
            tops.append(np.maximum(tops[-1], np.roll(tops[-1], -shift, axis=2)))
        self._tops, self._values = np.reshape(tops, (-1, width)), table.reshape(-1, width)

    def at(self, parents: _Parents, paths: int) -> Float[np.ndarray, "paths types"]:
        """The sum of the parents' effects."""
        cell, x = locate(parents.lag, self.nodes)
        rows, weight = parents.row + cell, parents.weight
        effects = (weight * (1 - x))[:, None] * self._values.take(rows, axis=0)
        effects += (weight * x)[:, None] * self._values.take(rows + 1, axis=0)
        return self._summed(parents, effects, paths)

    def bound(
        self, parents: _Parents, ahead: Float[np.ndarray, " paths"]
    ) -> Float[np.ndarray, "paths types"]:
        """An upper bound on that sum, which holds so far ahead on each path."""
        lags = parents.lag, parents.lag + ahead[parents.path]
        first, last = (np.searchsorted(self.nodes[1:], lag) for lag in lags)
        level = np.frexp(last - first + 1)[1].astype(int) - 1
        rows = parents.row + level * len(self._values)
        sides = (self._tops.take(rows + cell, axis=0) for cell in (first, last + 1 - 2**level))
        return self._summed(parents, parents.weight[:, None] * np.maximum(*sides), len(ahead))

    def growth(self, draws: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The children of an event when the rate is so high that the link is the identity."""
        return np.linalg.eigvals(self._masses[draws]).real.max(axis=-1, initial=0)

    def _summed(self, parents: _Parents, effects: np.ndarray, paths: int) -> np.ndarray:
        cells = parents.path[:, None] * self.types + self._targets.take(parents.source, axis=0)
        totals = np.bincount(cells.ravel(), effects.ravel(), paths * self.types)
        return totals.reshape(-1, self.types)


class _Backgrounds:
    """Each path's background in one sequence, and an upper bound on it over the whole run."""

    def __init__(
        self, process: FittedProcess, run: Run, sequence: int, draws: Int[np.ndarray, " paths"]
    ) -> None:
        count, self._clock, self._draws = len(process.mix), run.clocks[sequence], draws
        self.gains = np.ones((run.paths, 1))
        if run.gains is not None:
            self.gains = run.gains.background[:, sequence]
        # In a simulation each path is a sequence, and may have inputs of its own.
        self._sequences = np.arange(run.paths) if run.pooled else np.full(run.paths, sequence)
        grid = Instants(self._clock + np.linspace(0, run.length, 4097 if process.in_time else 1))
        self._moving = []
        highest, steady = np.zeros((run.paths, count)), np.zeros((run.paths, count))
        for term, own in process.backgrounds:
            rates = np.reshape(own, (-1, count, term.size))
            if isinstance(term, Input):
                parts = np.unique(self._sequences) if term.series.labels else [0]
                highest += np.max([term._highest(rates, k) for k in parts], axis=0)[draws]
            else:
                peaks = (np.maximum(rates, 0) @ np.asarray(term.rows(grid)).T).max(axis=-1)
                highest += peaks[draws] * (1 + 0.1 * bool(process.in_time))
            if type(term) is Constant:
                steady += rates[draws, :, 0]
            else:
                self._moving.append((term, rates))
        self.bound, self._steady = highest * self.gains, steady * self.gains

    def at(
        self, paths: Int[np.ndarray, " n"], times: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n types"]:
        """At one time on each of some paths."""
        found = self._steady[paths]
        for term, rates in self._moving if len(paths) else ():
            rows = np.asarray(term.rows(Instants(self._clock + times, self._sequences[paths])))
            found += self.gains[paths] * np.vecdot(rates[self._draws[paths]], rows[:, None])
        return found


class _RecentEvents:
    """Each path's events, in slots that are used again once those are out of reach."""

    def __init__(
        self,
        process: FittedProcess,
        kernels: _Kernels,
        past: Offspring,
        draws: Int[np.ndarray, " paths"],
    ) -> None:
        self._marked = [term for term, _ in process.kernels] if process.frame.marked else []
        self._kernels, self._draws, paths = kernels, draws, len(draws)
        self._kept_for = -1 if process.is_renewal else kernels.nodes[-1]  # or only the latest
        kinds = np.zeros(len(past.times), int) if past.types is None else past.types
        self._times = np.tile(np.append(past.times, -np.inf), (paths, 1))
        self._types = np.tile(np.append(kinds, 0), (paths, 1))
        self._weights: np.ndarray = np.ones(self._times.shape)
        if past.marks is not None:
            marks, each = np.tile(np.append(past.marks, 0), paths), len(past.times) + 1
            weights = self._productivity(marks, self._types.ravel(), np.repeat(draws, each))
            self._weights = weights.reshape(paths, each)
        self._latest = np.full((paths, kernels.types), -np.inf)
        np.maximum.at(self._latest.T, kinds, past.times[:, None])

    def in_reach(self, paths: Int[np.ndarray, " n"], now: Float[np.ndarray, " n"]) -> _Parents:
        """The parents of one time on each of some paths."""
        kernels, count = self._kernels, self._kernels.types
        then, sources, weights = self._times[paths], self._types[paths], self._weights[paths]
        if kernels.sources > count:
            last, kinds = self._latest[paths], np.tile(count + np.arange(count), (len(paths), 1))
            if kernels.by_any:
                last, kinds = last.max(axis=1)[:, None], count + last.argmax(axis=1)[:, None]
            then, sources = np.hstack([then, last]), np.hstack([sources, kinds])
            weights = np.hstack([weights, np.ones(last.shape)])
        lags = now[:, None] - then
        near = np.flatnonzero(lags <= kernels.nodes[-1])
        path, sources = near // lags.shape[1], sources.take(near)
        rows = (self._draws[paths][path] * kernels.sources + sources) * len(kernels.nodes)
        return _Parents(path, sources, rows, weights.take(near), lags.take(near))

    def add(self, paths: np.ndarray, times: np.ndarray, types: np.ndarray, marks: Any) -> None:
        """One event on each of some paths."""
        if np.any(times - self._times[paths].min(axis=1) <= self._kept_for):
            more = (0, 0), (0, 1 + self._times.shape[1] // 4)
            self._times = np.pad(self._times, more, constant_values=-np.inf)
            self._types, self._weights = np.pad(self._types, more), np.pad(self._weights, more)
        slots = paths, self._times[paths].argmin(axis=1)
        self._latest[paths, types], self._times[slots], self._types[slots] = times, times, types
        self._weights[slots] = self._productivity(marks, types, self._draws[paths])

    def crowded(self, paths: np.ndarray, now: np.ndarray, most: float) -> Int[np.ndarray, " few"]:
        """Those of some paths that have more than so many events in reach."""
        if self._times.shape[1] <= most:
            return paths[:0]
        return paths[np.sum(now[:, None] - self._times[paths] <= self._kept_for, axis=1) > most]

    def keep(self, paths: Int[np.ndarray, " n"], now: Float[np.ndarray, " n"]) -> None:
        """Give up the slots that these paths do not need."""
        needed = np.sum(now[:, None] - self._times[paths] <= self._kept_for, axis=1).max(initial=0)
        latest = np.argsort(-self._times, axis=1)[:, : needed + 1]
        self._times, self._types, self._weights = (
            np.take_along_axis(own, latest, 1) for own in (self._times, self._types, self._weights)
        )

    def _productivity(self, marks: Any, types: np.ndarray, draws: np.ndarray) -> np.ndarray:
        found = np.ones(len(types))
        for k, source in enumerate(self._marked):
            found[types == k] = source.productivity(marks[types == k], draws[types == k])
        return found


def _continue(
    process: FittedProcess, run: Run, sequence: int, past: Offspring, law: Marks | None
) -> Offspring:
    """Every path of one sequence, each of which takes one step in each turn of the loop."""
    assert process.link is not None
    rng, rate_of, kernels = run.rng, Softplus(process.link.scale).__call__, _Kernels(process)
    draws = np.arange(run.paths) * (process.rates.ndim == 3)  # whose parameters each path has
    backgrounds = _Backgrounds(process, run, sequence, draws)
    recent = _RecentEvents(process, kernels, past, draws)
    gains = backgrounds.gains if process.is_renewal else np.ones((run.paths, 1))
    if run.gains is not None:
        gains = gains * run.gains.triggering[:, sequence, :1]
    now, paths, generations = np.zeros(run.paths), np.arange(run.paths), []
    ahead = np.full(run.paths, kernels.nodes[1])
    usual = max(process.link.typical.sum(), rate_of(backgrounds.bound).sum(axis=1).max())
    crowd = _CROWD + _TIMES_USUAL * max(usual * kernels.nodes[-1], len(past.times))
    while len(paths):
        holds = ahead[paths]
        drives = kernels.bound(recent.in_reach(paths, now[paths]), holds) * gains[paths]
        most = np.maximum(rate_of(backgrounds.bound[paths] + drives).sum(axis=1), 1e-300)
        # The bound holds that far ahead. The next looks on for about two candidates.
        wait, ahead[paths] = rng.exponential(size=len(paths)) / most, np.sqrt(2 * holds / most)
        now[paths] += np.minimum(wait, holds)
        going = (now[paths] <= run.length) & ~run.stopped[paths]
        paths, is_candidate = paths[going], (wait < holds)[going]
        heights = (rng.random(len(paths)) * most[going])[is_candidate]
        tried = paths[is_candidate]
        drives = kernels.at(recent.in_reach(tried, now[tried]), len(tried)) * gains[tried]
        drives += backgrounds.at(tried, now[tried])
        types = np.sum(np.cumsum(rate_of(drives), axis=1) < heights[:, None], axis=1)
        new, types = tried[types < kernels.types], types[types < kernels.types]
        marks: Any = law and law.draw(types, new, rng)[0]
        generations.append(
            run.admit(Offspring(new, now[new], types, marks, sequences=0 * new + sequence))
        )
        recent.add(new, now[new], types, law and law.effective(marks, types))
        if run.gains is not None and run.gains.after_event is not None:
            gains[new] = run.gains.after_event(gains[new], rng)
        if len(new := recent.crowded(new, now[new], crowd)):
            run.stopped[new] |= kernels.growth(draws[new]) * gains[new, 0] > 1
            recent.keep(left := paths[~run.stopped[paths]], now[left])
    return Offspring.join(generations)
