"""Signs of inhibition: lags after one type at which another is rarer than it should be."""

from typing import Any

import numpy as np

from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.model.axis import LagAxis
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History, Points
from hawkax.hawkes.rows.passes import exposure
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.process import Findings, Process
from hawkax.hawkes.terms.trigger import Trigger

_SAMPLE = 16_384  # events
_DEFICIT, _PLAIN = 4.0, 12.0  # standard errors


def is_hinted(problem: Problem, process: Process) -> bool:
    """Whether, at some lags after some type, another is clearly rarer than a fit says."""
    return _deficit(problem, process) > np.sqrt(_DEFICIT**2 + 2 * np.log(problem.history.targets))


def is_plain(problem: Problem) -> bool:
    """Whether one is so much rarer than its mean rate that no exciting fit is worth making."""
    return len(problem.census.gaps) > 0 and _deficit(problem, None) > _PLAIN


def inhibits(found: Findings) -> bool:
    """Whether a signed fit is clearly below zero somewhere. If not, its link made the gain."""
    first = len(found.centre.levels)
    mean, draws = (
        process.linear.rates[..., first:]
        for process in (found.centre, found.draws.take(slice(200)))
    )
    return bool(np.any(mean < -_DEFICIT * draws.std(axis=0)))


def _deficit(problem: Problem, process: Process | None) -> float:
    """The greatest, in standard errors: from a fit, or else at short lags from the mean rate."""
    whole, census, worst = problem.history, problem.census, 0.0
    sample = whole.over(whole.timeline.thinned(_SAMPLE if process else _SAMPLE // 4, census.span))
    scored, anywhere = sample.scored(), _anywhere(sample, _SAMPLE // 8)
    types = np.zeros(len(scored), int) if whole.types is None else whole.types[scored.queries.stop]
    typical = problem.shares * census.span[1] / census.duration
    rates, there, reach = typical[types], typical[None], np.median([*census.gaps, census.longest])
    if process is not None:
        rates, there = process.causes(sample)[1], process.by_type(anywhere)
        reach = 3 / (problem.shares @ typical)
    for term in coarse_kernels(problem, process.shape if process else {}, 10, reach):
        # Each hat alone, and with all the earlier ones.
        runs = np.hstack([np.eye(term.size), np.triu(np.ones((term.size, term.size)))])
        shares = rows_at([term], scored) @ runs / rates[:, None]
        due, own = exposure([term], sample) @ runs, types == np.arange(whole.targets)[:, None]
        # Events show the noise only where there are some. Where the rate is low it is far greater.
        squares = (rows_at([term], anywhere) @ runs) ** 2 * (
            sample.timeline.duration / len(anywhere)
        )
        unseen = (
            np.broadcast_to(1 / (there + 1e-9 * typical), (len(anywhere), len(typical))).T @ squares
        )
        noise = np.maximum.reduce([own @ shares**2, unseen, due / typical[:, None]])
        worst = max(worst, np.max((due - own @ shares) / np.sqrt(noise + 1e-300)))
    return float(worst)


def _anywhere(history: History, count: int) -> Points:
    """Points at even steps through the time that a likelihood covers."""
    timeline, opens = history.timeline, history.timeline.opens
    running = np.cumulative_sum(timeline.closes.times - opens.times, include_initial=True)
    steps = (np.arange(count) + 0.5) * running[-1] / count
    at = np.searchsorted(running[1:-1], steps, "right")
    times = opens.times[at] + steps - running[at]
    stops = np.searchsorted(timeline.times, times).clip(opens.stop[at], timeline.closes.stop[at])
    return Points(history, Queries(times, opens.first[at], stops))


def coarse_kernels(
    problem: Problem, shape: dict[str, Any], nodes: int, reach: float
) -> list[Trigger]:
    """One from each source, on a log axis that bends at a short wait."""
    gaps, kernels = problem.census.gaps, problem.kernels
    reach = kernels.support or min(reach, kernels.limit)
    lags = LagAxis(reach, min(gaps[len(gaps) // 10] if len(gaps) else reach, reach / 4)).nodes(
        nodes
    )
    return [Trigger(lags, **source, **shape) for source in kernels.sources]
