"""The proposal that the rate is a hazard in the time since the last event, and nothing else.

It holds regular trains, sharp gaps and bursts, which no sum of kernels does.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import gammaln

from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.inference.signed import Signed
from hawkax.hawkes.selection.candidates import Candidate, Feature
from hawkax.hawkes.selection.loop import Proposal, Selection
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.hazard import Hazards, rough_hazard
from hawkax.hawkes.terms.link import Link

NAME = "a hazard since the last event"
_FEWEST_WAITS, _MOST_TYPES = 30, 16
_QUANTILES, _RUNS = 40, (16, 64)
_SHARP = 1.0  # nats a wait, by which their density beats every one that only falls
_RARE = 3.0  # nats against it, as few processes forget all but their last event
_NEAR = 5.0, 20.0  # nats below the leader at which a rough one is fitted: with one type, and more


def at_once(first: Candidate) -> Candidate | None:
    """The hazard, where the waits gather so sharply at some lags that nothing else is tried."""
    if not _is_allowed(first):
        return None
    waits = first.setup.problem.census.gaps
    edges = np.append(0, np.quantile(waits, np.linspace(0, 1, _count(first.setup.problem))))
    widths = np.maximum(np.diff(edges), 1e-12 * edges[-1])
    shares = np.append(0, np.full(len(widths) - 1, 1 / (len(widths) - 1)))
    falling = isotonic_regression(shares / widths, weights=widths, increasing=False).x
    return _model(first) if np.mean(np.log((shares / widths / falling)[1:])) > _SHARP else None


def propose(
    selection: Selection, extended: Callable[[Candidate], list[Candidate]]
) -> Proposal | None:
    """The leader against a hazard alone, if a rough one comes near it.

    A leader that inhibits is also set against the hazard as `extended` with a level that wanders.
    One that only excites is not, as such a level would mimic its triggering.
    """
    if (leader := selection.leader).has(NAME) or not _is_allowed(leader):
        return None
    problem, may_wander = leader.setup.problem, isinstance(leader.fit, Signed)
    score = _rough_score(problem) + (gain := may_wander and _rough_gain(problem))
    if score <= leader.score - _NEAR[len(problem.mix) > 1 or gain > 0]:
        return None
    alone = selection.known(_model(leader))
    return Proposal([leader, alone, *(extended(alone) if may_wander else [])])


class _Renewal(Refinement):
    """A fit of hazards. Its result has a link, as events are then simulated one at a time."""

    def fitted(self, method: Callable[[Refinement], FittedPosterior]) -> FittedPosterior:
        problem, at = self.problem, self.problem.history.scored()
        # An event that opens its window ends no wait.
        waits = np.count_nonzero(at.elapsed > problem.history.timeline.bases[at.sequences])
        typical = problem.shares * problem.team.holders.sum(waits) / problem.census.duration
        return method(self).through(Link.linear(typical))


def _is_allowed(model: Candidate) -> bool:
    """Whether the record has only times and a few types, and the user has said nothing of it."""
    problem, plan, prior, *_ = model.setup
    said: tuple[Any, ...] = (
        plan.support,
        plan.period,
        plan.covariates,
        plan.terms,
        plan.inputs,
        prior,
    )
    is_free = (
        plan.inhibition is None and plan.kind == "auto" and plan.links is None and not any(said)
    )
    is_plain = not problem.shapes and len(problem.mix) <= _MOST_TYPES
    return is_free and is_plain and len(problem.census.gaps) >= _FEWEST_WAITS


def _model(other: Candidate) -> Candidate:
    problem = other.setup.problem
    feature = Feature(
        NAME,
        _as_hazards,
        partial(_log_prior, problem),
        partial(_note, problem),
        background=lambda: NAME,
    )
    kept = (own for own in other.features if own.name == "outages")
    return Candidate(other.setup, (), features=(*kept, feature))


def _count(problem: Problem) -> int:
    return min(_QUANTILES, int(len(problem.census.gaps) ** 0.5))


def _rough(problem: Problem) -> PiecewiseLinear:
    return rough_hazard(problem.census.gaps, _count(problem), problem.census.longest)


def _as_hazards(fit: Refinement) -> _Renewal:
    problem = fit.problem
    kernels = Hazards.like(problem.kernels, _rough(problem))
    return _Renewal(replace(problem, backgrounds=[], kernels=kernels), fit.prior)


def _log_prior(problem: Problem) -> float:
    """The prior is shaped by the waits' own quantiles, so each pays as in Schwarz (1978)."""
    count = _count(problem)
    return float(-_RARE - count / 2 * np.log(problem.census.events / count))


def _rough_score(problem: Problem) -> float:
    """Of the waits under a rough hazard, and of the types as a Markov chain."""
    waits, curve, types = problem.census.gaps, _rough(problem), problem.history.types
    total = problem.census.span[1] * np.mean(np.log(curve(waits)) - curve.integral(waits))
    if types is not None:
        count = problem.history.targets
        pairs = np.bincount(types[:-1] * count + types[1:], minlength=count**2).reshape(
            count, count
        )
        total += np.sum(gammaln(pairs + 0.5) - gammaln(0.5))
        total -= np.sum(gammaln(pairs.sum(axis=1) + count / 2) - gammaln(count / 2))
    return float(total + _log_prior(problem))


def _rough_gain(problem: Problem) -> float:
    """What that gains, if anything, when each run of waits has a Gamma frailty of its own."""
    spent = _rough(problem).integral(problem.history.timeline.gaps)
    shapes, gains = np.geomspace(1, 100, 9)[:, None], [0.0]
    for length in _RUNS:
        totals = spent[: len(spent) // length * length].reshape(-1, length).sum(axis=1)
        logs = gammaln(shapes + length) - gammaln(shapes) + shapes * np.log(shapes)
        logs = logs - (shapes + length) * np.log(shapes + totals) + totals
        gains.append(problem.team.holders.sum(logs.sum(axis=1)).max() - _RARE)
    return float(max(gains))


def _note(problem: Problem) -> str:
    waits = problem.census.gaps
    spread = waits.std() / waits.mean()
    kind = "a regular train" if spread < 0.5 else "a renewal process"
    return (
        f"The events are {kind}: the rate depends only on the time since the last. Waits have a "
        f"mean of {waits.mean():.4g} and a standard deviation of {waits.std():.3g}. A kernel is "
        "the change from the typical rate until the next event, so with one type it adds up to 0."
    )
