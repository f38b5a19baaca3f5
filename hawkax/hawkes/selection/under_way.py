"""The proposal that the process went on while it was not watched.

Slow triggering is the rival of a drift, and gets a fair hearing only if the record may open on a
process that is already under way.
"""

from dataclasses import replace

import numpy as np

from hawkax.hawkes.backgrounds.shapes import swells
from hawkax.hawkes.inference.refinement import PILOT_EVENTS, Refinement
from hawkax.hawkes.rows.unseen import Unseen
from hawkax.hawkes.selection.candidates import Candidate, Feature
from hawkax.hawkes.selection.loop import Proposal, Selection

_NAME = "already under way"
# Nats, so that a start stays empty where that makes no difference. Without it the exponential
# method takes one drift in twelve for a process under way, with a ratio over 10.
_ONGOING = 0.5
_NOTE = (
    "The process seems to have gone on while it was not watched, so events there are taken at "
    "their mean rate, here and in scores."
)


def propose(selection: Selection, in_place_of: str | None = None) -> Proposal | None:
    """The leader with unseen events before each window and in its gaps, in place of any drift.

    Each window's unseen past also makes it differ from the others, so they may be `in_place_of`
    a feature that says so.
    """
    leader, plan = selection.leader, selection.leader.setup.plan
    if not plan.has_background or leader.fit.problem.has_many_types:
        return None
    if leader.fit.problem.frame.reporting is not None:  # which has its own rate for those times
        return None
    if not (leader.has(in_place_of) if in_place_of else not leader.has(_NAME)):
        return None
    shapes = tuple(shape for shape in leader.shapes if not shape.is_doubted_drift)
    kept = tuple(own for own in leader.features if own.name not in (_NAME, in_place_of))
    empty, hinted = (
        selection.known(leader.changed(shapes=shapes, features=kept)),
        leader.setup.shapes,
    )

    def is_worth_trying() -> bool:
        if any(shape.is_doubted_drift for shape in hinted):
            return True
        if plan.is_baseline:
            return False
        events, tally = leader.setup.problem.census.events, leader.setup.tally(None)
        # A short record's fit may miss slow triggering altogether; a long one's shows its lags.
        return (
            swells(tally.given([shape.fixed for shape in hinted]))
            and (events <= PILOT_EVENTS or _orphans(empty) > events ** (1 / 3) / 4)
        ) or _has_orphans(empty)

    feature = Feature(
        _NAME, _with_unseen_events, lambda: -_ONGOING, lambda: _NOTE, replaces_drift=True
    )
    return Proposal([leader, empty.adding(feature)], not in_place_of, is_worth_trying)


def _with_unseen_events(fit: Refinement) -> Refinement:
    problem = fit.problem
    unseen = Unseen.of(problem.history.timeline, problem.mix * problem.census.rate)
    frame, history = (
        replace(problem.frame, unseen=unseen.rates),
        replace(problem.history, unseen=unseen),
    )
    return replace(fit, problem=replace(problem, frame=frame, history=history))


def _has_orphans(model: Candidate) -> bool:
    """Whether the watch opens so often that children of unseen events could sway the fit."""
    problem = model.fit.problem
    openings = problem.team.holders.sum(len(problem.history.timeline.opens.times))
    return bool(openings > 1 and openings * _orphans(model) > np.sqrt(problem.census.events) / 2)


def _orphans(model: Candidate) -> float:
    """The children that unseen events would have after the watch opens once."""
    problem, stage = model.fit.problem, model.fit.stage
    lags = stage.kernels.mass(problem.mix @ stage.rates * stage.kernels.nodes)
    return float(problem.census.rate * lags)
