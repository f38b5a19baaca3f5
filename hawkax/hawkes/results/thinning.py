"""Simulation through a link, where events do not add up: by thinning (Ogata, 1981)."""

from typing import Any

import numpy as np

from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.rows.hats import locate
from hawkax.hawkes.terms.base import Instants
from hawkax.hawkes.terms.process import Process
from hawkax.hawkes.terms.run import Brood, Run


def thinned(process: Process, run: Run, law: Marks | None) -> Brood:
    """Every event of a run. Each of its sequences is continued apart from the others."""
    past = run.past or Brood(np.zeros(0, int), np.zeros(0))
    return Brood.join(
        [
            _continue(process, run, clock, past.take(past.paths == k), law)
            for k, clock in enumerate(run.clocks)
        ]
    )


def _continue(process: Process, run: Run, clock: float, past: Brood, law: Marks | None) -> Brood:
    link, rng, term, count = process.link, run.rng, process.kernels[0][0], len(process.mix)
    assert link is not None
    own = np.arange(run.paths) * (process.rates.ndim == 3)  # whose parameters each path has
    # By [parameters, source, node, target]. A kernel of the latest event counts as a source.
    halves = [
        np.reshape(r, (-1, count, term.size // len(term.nodes), len(term.nodes)))
        for _, r in process.kernels
    ]
    kernels = np.stack(halves, axis=1).transpose(0, 3, 1, 4, 2)
    kernels = kernels.reshape(len(kernels), -1, *kernels.shape[3:])
    ceilings = np.maximum(kernels[:, :, :-1], kernels[:, :, 1:])
    blocks = [(t, np.reshape(r, (-1, count, t.size))) for t, r in process.backgrounds]
    grid = Instants(clock + np.linspace(0, run.length, 4097 if process.in_time else 1))
    highest: Any = sum(
        (np.maximum(r, 0) @ np.asarray(t.rows(grid)).T).max(axis=-1) for t, r in blocks
    )
    highest = highest * (1 + 0.1 * bool(process.in_time))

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
    marks = None if past.marks is None else np.tile(np.append(past.marks, 0), run.paths)
    weights = (
        np.ones(times.shape)
        if marks is None
        else weight(marks, types.ravel(), np.repeat(own, times.shape[1])).reshape(times.shape)
    )
    now, paths, broods = np.zeros(run.paths), np.arange(run.paths), []

    def recent() -> tuple[Any, ...]:
        """Each event's path and source, its weight if in reach, and where its lag lies."""
        lags, sources, live = now[paths, None] - times[paths], types[paths], weights[paths]
        if kernels.shape[1] > count:
            latest = np.arange(len(paths)), lags.argmin(axis=1)
            lags, sources = (
                np.column_stack([lags, lags[latest]]),
                np.column_stack([sources, count + sources[latest]]),
            )
            live = np.column_stack([live, np.ones(len(paths))])
        return own[paths, None], sources, live * (lags <= term.nodes[-1]), *locate(lags, term.nodes)

    while True:
        path, source, live, cell, x = recent()
        drives = np.einsum("pm,pmk->pk", live, ceilings[path, source, cell])
        most = link(highest[own[paths]] + drives).sum(axis=1)
        # The ceiling holds until some event's lag reaches its next node.
        wait, holds = (
            rng.exponential(size=len(paths)) / most,
            np.where(live > 0, (1 - x) * np.diff(term.nodes)[cell], np.inf).min(axis=1),
        )
        now[paths] += np.minimum(wait, holds + 1e-9 * term.nodes[1])
        most = np.where(wait < holds, most, np.inf)
        going = (now[paths] <= run.length) & ~run.stopped[paths]
        paths, most = paths[going], most[going]
        path, source, live, cell, x = recent()
        drives = np.einsum("pm,pmk->pk", live * (1 - x), kernels[path, source, cell])
        drives += np.einsum("pm,pmk->pk", live * x, kernels[path, source, cell + 1])
        for shape, rates in blocks:
            drives += np.vecdot(
                rates[own[paths]], np.asarray(shape.rows(Instants(clock + now[paths])))[:, None]
            )
        kinds = np.sum(
            np.cumsum(link(drives), axis=1) < (rng.random(len(paths)) * most)[:, None], axis=1
        )
        new, kinds = paths[kinds < count], kinds[kinds < count]
        marks = law and law.draw(kinds, new, rng)[0]
        broods.append(run.admit(Brood(new, now[new], kinds, marks)))
        marks = law and law.effective(marks, kinds)
        if not len(paths):
            return Brood.join(broods)
        if np.any(now[new] - times[new].min(axis=1) <= term.nodes[-1]):
            more = ((0, 0), (0, 1 + times.shape[1] // 4))
            times, types, weights = (
                np.pad(times, more, constant_values=-np.inf),
                np.pad(types, more),
                np.pad(weights, more),
            )
        slot = new, times[new].argmin(axis=1)
        times[slot], types[slot], weights[slot] = now[new], kinds, weight(marks, kinds, own[new])
