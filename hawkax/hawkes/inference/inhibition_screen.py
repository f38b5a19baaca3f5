"""Signs of inhibition: lags after one type at which another is rarer than it should be."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.rows.passes import exposure
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.trigger import Trigger

_SAMPLE = 16_384  # events
_NOTABLE, _DEFICIT, _PLAIN = 3.0, 4.0, 12.0  # standard errors


def is_hinted(problem: Problem, process: FittedProcess) -> bool:
    """Whether, at some lags after some type, another is clearly rarer than a fit says."""
    return _deficit(problem, process, _few_waits(problem)) > _threshold(problem)


def is_beyond_excitation(problem: Problem, process: FittedProcess) -> bool:
    """Whether a type is then rarer than its mean rate too, so that no exciting kernel would fit.

    A fit with a fixed shape or prior may overstate a rate for other reasons than inhibition.
    """
    rarer = _deficit(problem, None, _few_waits(problem)) > _threshold(problem)
    return rarer and is_hinted(problem, process)


def is_plain(problem: Problem) -> bool:
    """Whether one is so much rarer than its mean rate that no exciting fit is worth making."""
    gaps, longest = problem.census.gaps, problem.census.longest
    return len(gaps) > 0 and _deficit(problem, None, np.median([*gaps, longest])) > _PLAIN


def notable_links(problem: Problem) -> Bool[np.ndarray, "types sources"]:
    """Each type's own, and those after whose source the target is rarer or commoner than usual."""
    found = np.abs(_deficits(problem, None, _few_waits(problem))).max(axis=2) > _NOTABLE
    return found | np.eye(len(found), dtype=bool)


def may_take_turns(problem: Problem) -> bool:
    """Whether some type seldom comes next after another, even when the wait was a long one."""
    history, count = problem.history, problem.history.targets
    if history.types is None or not len(gaps := problem.census.gaps):
        return False
    times, first, stop = history.timeline.scored
    late = stop[(stop > first) & (times - history.timeline.times[stop - 1] > np.median(gaps))]
    pairs = np.bincount(history.types[late - 1] * count + history.types[late], minlength=count**2)
    pairs = problem.team.holders.sum(pairs).reshape(count, count)
    half_due = np.outer(pairs.sum(axis=1), pairs.sum(axis=0)) / max(2 * pairs.sum(), 1)
    return bool(np.any(half_due - pairs > _DEFICIT * np.sqrt(half_due)))


def _threshold(problem: Problem) -> float:
    return float(np.sqrt(_DEFICIT**2 + 2 * np.log(problem.history.targets)))


def _few_waits(problem: Problem) -> float:
    """Three mean waits between events of a typical event's type."""
    return 3 / (problem.shares @ _typical_rates(problem))


def _typical_rates(problem: Problem) -> np.ndarray:
    return problem.shares * problem.census.span[1] / problem.census.duration


def _deficit(problem: Problem, process: FittedProcess | None, reach: float) -> float:
    """The greatest at lags up to `reach`, in standard errors: from a fit, or from the mean rate."""
    return float(_deficits(problem, process, reach).max(initial=0))


def _deficits(
    problem: Problem, process: FittedProcess | None, reach: float
) -> Float[np.ndarray, "types sources ranges"]:
    """Each of them, over some ranges of lags. An excess is negative."""
    whole, census, found = problem.history, problem.census, []
    sample = whole.over(whole.timeline.thinned(_SAMPLE if process else _SAMPLE // 4, census.span))
    scored, anywhere = sample.scored(), sample.evenly(_SAMPLE // 8)
    types = np.zeros(len(scored), int) if whole.types is None else whole.types[scored.queries.stop]
    typical = _typical_rates(problem)
    rates, there, shape = typical[types], typical[None], {}
    if process is not None:
        _, lifted, lifts = process.causes(sample)
        rates, there = np.maximum(lifted * np.exp(-lifts), 1e-100), process.by_type(anywhere)
        shape = {name: value for name, value in process.shape.items() if name == "strength"}
    for term in coarse_kernels(problem, shape, 10, reach):
        # Each hat alone, and with all the earlier ones.
        runs = np.hstack([np.eye(term.size), np.triu(np.ones((term.size, term.size)))])
        shares = rows_at([term], scored) @ runs / rates[:, None]
        due, own = exposure([term], sample) @ runs, types == np.arange(whole.targets)[:, None]
        # Events show the noise only where there are some. Where the rate is low it is far greater.
        squares = (rows_at([term], anywhere) @ runs) ** 2 * (
            sample.timeline.duration / max(len(anywhere), 1)
        )
        unseen = (
            np.broadcast_to(1 / (there + 1e-9 * typical), (len(anywhere), len(typical))).T @ squares
        )
        sums = due - own @ shares, own @ shares**2, unseen, due / typical[:, None]
        missing, *noises = problem.team.holders.sum(sums)
        found.append(missing / np.sqrt(np.maximum.reduce(noises) + 1e-300))
    return np.stack(found, axis=1)


def coarse_kernels(
    problem: Problem, shape: dict[str, Any], nodes: int, reach: float, offset: float | None = None
) -> list[Trigger]:
    """A kernel from each source, on a log axis that bends at `offset` or else at a short wait."""
    gaps, kernels = problem.census.gaps, problem.kernels
    reach = kernels.support or min(reach, kernels.limit)
    offset = offset or min(gaps[len(gaps) // 10] if len(gaps) else reach, reach / 4)
    lags = LagAxis(reach, offset).nodes(nodes)
    return [Trigger(lags, **source, **shape) for source in kernels.sources]
