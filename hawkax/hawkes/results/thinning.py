"""Simulation through a link, where events do not add up: by thinning (Ogata, 1981)."""

from typing import Any

import numpy as np

from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.rows.hats import locate
from hawkax.hawkes.terms.base import Instants
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.inputs import Input
from hawkax.hawkes.terms.run import Offspring, Run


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


def _continue(
    process: FittedProcess, run: Run, sequence: int, past: Offspring, law: Marks | None
) -> Offspring:
    link, rng, term, count = process.link, run.rng, process.kernels[0][0], len(process.mix)
    assert link is not None
    own = np.arange(run.paths) * (process.rates.ndim == 3)  # whose parameters each path has
    # By [parameters, source, node, target]. A kernel of the latest event counts as a source.
    halves = [
        np.reshape(r, (-1, count, term.size // len(term.nodes), len(term.nodes)))
        for _, r in process.kernels
    ]
    if process.is_renewal:
        halves = [np.concatenate([0 * half, half], axis=2) for half in halves]
    kernels = np.stack(halves, axis=1).transpose(0, 3, 1, 4, 2)
    kernels = kernels.reshape(len(kernels), -1, *kernels.shape[3:])
    # Each source keeps only the targets that it acts on, so that the cost follows the links.
    is_linked = kernels.any(axis=(0, 2))
    width = max(is_linked.sum(axis=1).max(), 1)
    targets = np.argsort(~is_linked, axis=1, kind="stable")[:, :width]
    kernels = np.take_along_axis(kernels, targets[None, :, None], axis=3)
    # The greatest value over runs of 1, 2, 4, ... cells. Past the last node there is a cell of 0.
    ceilings = [np.maximum(kernels, np.concatenate([kernels[:, :, 1:], 0 * kernels[:, :, :1]], 2))]
    for shift in 2 ** np.arange(int(np.log2(len(term.nodes)))):
        ceilings.append(np.maximum(ceilings[-1], np.roll(ceilings[-1], -shift, axis=2)))
    tops, values = np.reshape(ceilings, (-1, width)), kernels.reshape(-1, width)
    blocks = [(t, np.reshape(r, (-1, count, t.size))) for t, r in process.backgrounds]
    clock, gains, strengths = run.clocks[sequence], np.ones((run.paths, 1)), np.ones(run.paths)
    if run.gains is not None:
        gains, strengths = run.gains.background[:, sequence], run.gains.triggering[:, sequence, 0]
    # In a simulation each path is a sequence, and may have inputs of its own.
    sequences = np.arange(run.paths) if run.pooled else np.full(run.paths, sequence)
    grid = Instants(clock + np.linspace(0, run.length, 4097 if process.in_time else 1))
    highest: Any = np.zeros((len(kernels), count))
    for shape, rates in blocks:
        if isinstance(shape, Input):
            parts = np.unique(sequences) if shape.series.labels else [0]
            highest = highest + np.max([shape._highest(rates, k) for k in parts], axis=0)
        else:
            peaks = (np.maximum(rates, 0) @ np.asarray(shape.rows(grid)).T).max(axis=-1)
            highest = highest + peaks * (1 + 0.1 * bool(process.in_time))
    is_renewal, nodes, rate_of = process.is_renewal, term.nodes, Softplus(link.scale).__call__
    highest, frailties = highest[own] * gains, gains if is_renewal else 1 + 0 * gains
    steady = sum((r[..., 0] for t, r in blocks if type(t) is Constant), np.zeros((1, count)))
    steady = np.broadcast_to(steady, (len(kernels), count))[own] * gains
    blocks = [(shape, rates) for shape, rates in blocks if type(shape) is not Constant]

    def weight(marks: Any, types: np.ndarray, draws: Any) -> np.ndarray:
        found = np.ones(len(types))
        for k, (source, _) in enumerate(process.kernels if process.frame.marked else ()):
            found[types == k] = source.productivity(marks[types == k], draws[types == k])
        return found

    # Each path's recent events, in slots that are used again once those are out of reach.
    kinds = np.zeros(len(past.times), int) if past.types is None else past.types
    times, types = (
        np.tile(np.append(a, b), (run.paths, 1)) for a, b in ((past.times, -np.inf), (kinds, 0))
    )
    marks: Any = None if past.marks is None else np.tile(np.append(past.marks, 0), run.paths)
    weights = (
        np.ones(times.shape)
        if marks is None
        else weight(marks, types.ravel(), np.repeat(own, times.shape[1])).reshape(times.shape)
    )
    now, paths, generations = np.zeros(run.paths), np.arange(run.paths), []
    ahead, latest = np.full(run.paths, nodes[1]), np.full((run.paths, count), -np.inf)
    np.maximum.at(latest.T, kinds, past.times[:, None])
    has_latest, by_any = kernels.shape[1] > count, getattr(term, "by_any", False)

    def recent(paths: np.ndarray) -> tuple[Any, ...]:
        """For each event in reach: its path's position, source, first row, weight and lag."""
        then, sources, live = times[paths], types[paths], weights[paths]
        if has_latest:
            last, kinds = latest[paths], np.tile(count + np.arange(count), (len(paths), 1))
            if by_any:
                last, kinds = last.max(axis=1)[:, None], count + last.argmax(axis=1)[:, None]
            then, sources = np.hstack([then, last]), np.hstack([sources, kinds])
            live = np.hstack([live, np.ones(last.shape)])
        lags = now[paths, None] - then
        near = np.flatnonzero(lags <= nodes[-1])
        path, sources = near // lags.shape[1], sources.take(near)
        rows = (own[paths][path] * kernels.shape[1] + sources) * len(nodes)
        return path, sources, rows, live.take(near) * strengths[paths][path], lags.take(near)

    def summed(paths: np.ndarray, path: np.ndarray, source: np.ndarray, effects: Any) -> np.ndarray:
        """The effects of those events on their targets, added up by [path, type]."""
        cells = path[:, None] * count + targets.take(source, axis=0)
        totals = np.bincount(cells.ravel(), effects.ravel(), len(paths) * count)
        return totals.reshape(-1, count) * frailties[paths]

    while True:
        path, source, rows, live, lags = recent(paths)
        holds = ahead[paths]
        first, last = (np.searchsorted(nodes[1:], lag) for lag in (lags, lags + holds[path]))
        level = np.frexp(last - first + 1)[1].astype(int) - 1
        rows += level * len(values)
        sides = (tops.take(rows + cell, axis=0) for cell in (first, last + 1 - 2**level))
        most = summed(paths, path, source, live[:, None] * np.maximum(*sides))
        most = np.maximum(rate_of(highest[paths] + most).sum(axis=1), 1e-300)
        # The ceiling holds that far ahead. The next looks on for about two candidates.
        wait, ahead[paths] = rng.exponential(size=len(paths)) / most, np.sqrt(2 * holds / most)
        now[paths] += np.minimum(wait, holds)
        going = (now[paths] <= run.length) & ~run.stopped[paths]
        paths, is_candidate = paths[going], (wait < holds)[going]
        heights = (rng.random(len(paths)) * most[going])[is_candidate]
        tried = paths[is_candidate]
        path, source, rows, live, lags = recent(tried)
        cell, x = locate(lags, nodes)
        effects = (live * (1 - x))[:, None] * values.take(rows + cell, axis=0)
        effects += (live * x)[:, None] * values.take(rows + cell + 1, axis=0)
        drives = summed(tried, path, source, effects) + steady[tried]
        for shape, rates in blocks if len(tried) else ():
            rows = np.asarray(shape.rows(Instants(clock + now[tried], sequences[tried])))
            drives += gains[tried] * np.vecdot(rates[own[tried]], rows[:, None])
        kinds = np.sum(np.cumsum(rate_of(drives), axis=1) < heights[:, None], axis=1)
        new, kinds = tried[kinds < count], kinds[kinds < count]
        marks = law and law.draw(kinds, new, rng)[0]
        generations.append(
            run.admit(Offspring(new, now[new], kinds, marks, sequences=0 * new + sequence))
        )
        marks = law and law.effective(marks, kinds)
        if not len(paths):
            return Offspring.join(generations)
        kept_for = -1 if is_renewal else nodes[-1]  # only the latest event matters
        if np.any(now[new] - times[new].min(axis=1) <= kept_for):
            more = ((0, 0), (0, 1 + times.shape[1] // 4))
            times, types, weights = (
                np.pad(times, more, constant_values=-np.inf),
                np.pad(types, more),
                np.pad(weights, more),
            )
        slot, latest[new, kinds] = (new, times[new].argmin(axis=1)), now[new]
        times[slot], types[slot], weights[slot] = now[new], kinds, weight(marks, kinds, own[new])
