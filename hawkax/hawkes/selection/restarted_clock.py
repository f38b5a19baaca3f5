"""The proposal that the background follows a clock which restarts with each sequence.

Sessions of trading and trials of an experiment have one length, whenever each began.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.selection.candidates import Candidate, Setup
from hawkax.hawkes.selection.loop import Proposal, Proposer, Selection

_ALIKE = 0.8  # the share of the longest window that a typical one must reach


def proposers(setup: Setup, setup_of: Callable[[Problem], Setup]) -> list[Proposer]:
    """One, if the sequences share a length and not a start, and no option reads the clock."""
    problem, plan, holders = setup.problem, setup.plan, setup.problem.team.holders
    lengths, (start, end) = problem.history.timeline.lengths, problem.census.extent
    is_free = plan.kind == "auto" and not (
        plan.period or plan.covariates or plan.terms or plan.inputs
    )
    is_alike = holders.mean(lengths > _ALIKE * problem.census.longest) > 0.5
    if not (is_free and is_alike and _ALIKE * (end - start) > problem.census.longest):
        return []
    restarted = cache(lambda: setup_of(_restarted(problem)))

    def propose(selection: Selection) -> Proposal | None:
        leader = selection.leader
        if leader.setup is not setup or leader.features or not restarted().shapes:
            return None
        return Proposal([leader, Candidate(restarted(), restarted().shapes)])

    return [propose]


def _restarted(problem: Problem) -> Problem:
    timeline = replace(problem.history.timeline, restarts=True)
    extent = Census.of(timeline, problem.team.holders).extent
    return replace(
        problem,
        frame=replace(problem.frame, restarts=True),
        history=replace(problem.history, timeline=timeline, _kept={}),
        census=replace(problem.census, extent=extent),
    )
