"""A moving branching ratio beyond the fitted window, where each period is predicted from the past.

The belief about its logarithm is normal. Each period's events update it on a grid, and the result
is matched by its mean and variance (Maybeck, 1982).
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from hawkax.core.estimate import Estimate
from hawkax.core.memory import require_memory
from hawkax.hawkes.records.ratio_path import DRAWS_KEY, RatioPath
from hawkax.hawkes.results.productivity_filter import with_productivity
from hawkax.hawkes.rows.hats import locate
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Reports
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess

_GRID = np.linspace(-6, 6, 241)  # in the belief's standard deviations
_ROWS_AT_ONCE = 4096


def log_ratios(process: FittedProcess) -> Float[np.ndarray, "*draws paths periods"]:
    """A process's own values of its moving ratio."""
    assert process.frame.ratio is not None
    logs = process.shape.get(DRAWS_KEY, process.frame.ratio.logs)
    return np.broadcast_to(logs, (*process.rates.shape[:-2], *logs.shape[-2:])).astype(float)


def followed(found: FittedPosterior, plain: History) -> tuple[RatioPath, Any]:
    """The path through a history that has none; and if that runs on, its last mean and variance."""
    process, ratio = found.centre, found.centre.frame.ratio
    assert ratio is not None
    fitted, last = len(ratio.logs.T), plain.ends()[1].times.max()
    if not (count := ratio.periods_until(last)):
        return ratio, None
    mean, variance = ratio.logs[:, -1], np.var(log_ratios(found.draws)[..., -1], axis=0)
    logs, doubts = (np.pad(own, ((0, 0), (0, count))) for own in (ratio.logs, 0 * ratio.logs))
    longer, at = ratio.at(logs), plain.scored(fading=process.fading)
    at = at.take(at.times > ratio.edges[-1])
    background, whole, _ = process.causes(plain, at)
    paths = at.kinds % len(logs) if isinstance(at, Reports) else np.zeros(len(at), int)
    order = np.argsort(periods := longer.periods(at.times), kind="stable")
    cuts, due = np.searchsorted(periods[order], fitted + np.arange(count + 1)), np.zeros(count)
    for term, rates in () if isinstance(at, Reports) else process.kernels:
        due += plain.by_period(term, rates.sum(axis=0), longer.edges[fitted:])
    for k in range(count):
        mean, variance = ratio.expected(mean), ratio.memory**2 * variance + ratio.innovation
        logs[:, fitted + k], doubts[:, fitted + k] = mean + variance / 2, np.expm1(variance)
        grid = mean[:, None] + np.outer(np.sqrt(variance), _GRID)
        scores, own = -(_GRID**2) / 2 - due[k] * np.exp(grid), order[cuts[k] : cuts[k + 1]]
        for rows in np.array_split(own, 1 + len(own) // _ROWS_AT_ONCE):
            rates = background[rows] + np.exp(grid[paths[rows]]).T * (whole - background)[rows]
            np.add.at(scores, paths[rows], at.take(rows).log_probabilities(rates + 1e-300).T)
        chances = softmax(scores, axis=1)
        mean = np.vecdot(chances, grid)
        variance = (
            np.vecdot(chances, (grid - mean[:, None]) ** 2) + variance * np.diff(_GRID)[0] ** 2 / 12
        )
    return replace(longer, doubts=doubts), (mean, variance)


def history_of(found: FittedPosterior, events: Any, background: bool) -> History:
    """A record as a fit reads it, with any moving ratio or productivity followed through it."""
    if (frame := found.centre.frame).ratio is None:
        return with_productivity(found, found.history(events, background))
    plain = History.of(events, replace(frame, ratio=None), background, timed=True)
    ratio, belief = followed(found, plain)
    return replace(plain.under(ratio), followed=(ratio, belief))


def drawn(
    process: FittedProcess, followed: Any, until: float, rng: np.random.Generator
) -> tuple[RatioPath, Float[np.ndarray, "draws paths periods"]]:
    """For each of some draws, a path up to a time, and the periods that they all have.

    They go on from their own last values; or from the belief, where a history was `followed`.
    """
    ratio, belief = followed or (cast(RatioPath, process.frame.ratio), None)
    logs = log_ratios(process)
    if belief is not None:
        logs = np.tile(ratio.logs, (len(logs), 1, 1))
        logs[..., -1] = rng.normal(belief[0], np.sqrt(belief[1]), logs.shape[:2])
    logs, last = ratio.continued(logs, ratio.periods_until(until), rng), len(ratio.logs.T) - 1
    logs[..., last:] = np.minimum(logs[..., last:], _highest(process, ratio))
    return ratio.at(logs[0]), logs


def _highest(process: FittedProcess, ratio: RatioPath) -> Float[np.ndarray, "draws 1 1"]:
    """The logarithm that multiplies the rate by e^2 in a period, or the greatest that was fitted.

    Where a period spans many generations, a ratio just above 1 would give more events than any
    record holds.
    """
    nodes = process.kernels[0][0].nodes
    masses = process.typical(lambda curve: curve.integral(nodes))
    generation = np.interp(masses[:, -1].sum() / 2, masses.sum(axis=0), nodes)
    fastest = np.log((1 + 2 * generation / ratio.period) / np.maximum(masses[:, -1], 1e-300))
    return np.maximum(fastest, ratio.logs.max())[:, None, None]


def through_time(
    both: list[np.ndarray], draws: FittedProcess, times: np.ndarray, seed: int
) -> Estimate:
    """By [target, source, time], from the estimate and the `draws` of a matrix of ratios."""
    centre, links = both
    factors = _factors_at(draws, times, seed) if draws.frame.ratio else np.ones((1, 1, len(times)))
    rows, mean = np.arange(len(centre)) % factors.shape[1], centre[..., None] * factors[0, 0]
    if draws.frame.ratio is not None:
        mean = links.transpose(1, 2, 0) @ factors.swapaxes(0, 1) / len(links)

    def draw(part: slice) -> np.ndarray:
        target, source, at = np.unravel_index(np.arange(*part.indices(mean.size)), mean.shape)
        return links[:, target, source] * factors[:, rows[target], at]

    return Estimate(mean, draw)


def _factors_at(
    draws: FittedProcess, times: Float[np.ndarray, " n"], seed: int
) -> Float[np.ndarray, "draws paths n"]:
    """Draws of the ratio's factor, whose logarithm is linear between the middles of the periods."""
    reporting = draws.frame.reporting
    times = times + (reporting.step / 2 if reporting else 0)
    until, fitted = times.max(initial=-np.inf), cast(RatioPath, draws.frame.ratio)
    until = float(np.clip(until, fitted.start, fitted.edges[-1] + 4 * fitted.timescale))
    ratio, logs = drawn(draws, None, until, np.random.default_rng(seed))
    require_memory(
        3 * logs[..., 0].size * len(times), f"the ratio at {len(times):,} times", "ask for fewer"
    )
    cell, x = locate(times, ratio.edges[:-1] + ratio.period / 2)
    return np.exp((1 - x) * logs[..., cell] + x * logs[..., cell + 1])
