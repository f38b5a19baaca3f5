"""The proposal that nothing was recorded in some stretches, which are then taken as gaps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.outages import Spans, as_gaps, long_waits
from hawkax.hawkes.records.timeline import Timeline
from hawkax.hawkes.selection.candidates import Candidate, Feature, Setup
from hawkax.hawkes.selection.loop import Proposal, Proposer, Selection

NAME = "outages"


def proposers(events: Events, setup: Setup, setup_of: Callable[[Problem], Setup]) -> list[Proposer]:
    """One, if some waits are far longer than the rest, and the background is left to the fit."""
    problem = setup.problem
    if setup.plan.kind != "auto" or setup.has_aftershocks or problem.team.apart:
        return []
    if not (spans := long_waits(events)):
        return []
    # Each begins at one of the events, and any end is pinned down to about one wait.
    lengths = np.diff(spans)[:, 0] * problem.census.rate
    has_ended = np.array(spans)[:, 1] < events.end
    cost = float(np.sum(np.log(len(events)) + has_ended * np.log1p(lengths)))
    feature = Feature(NAME, lambda fit: fit, lambda: -cost, lambda: _note(events, spans))
    watched = cache(lambda: setup_of(_without(spans, events, problem)))

    def propose(selection: Selection) -> Proposal | None:
        if (leader := selection.leader).setup is not setup:
            return None
        return Proposal([leader, Candidate(watched(), watched().shapes, features=(feature,))])

    return [propose]


def propose_none(first: Setup, selection: Selection) -> Proposal | None:
    """Against the record as it was given, for a model in the average that has lost a shape.

    A drift may have been what made a quiet stretch look too long. Strong triggering on a low
    background makes such stretches, and leaving them out would take away its best evidence.
    """
    leader = selection.leader
    if not leader.has(NAME):
        return None
    simplest = min((own.model for own in selection.weighted()), key=lambda own: len(own.shapes))
    if len(simplest.shapes) >= len(first.shapes):
        return None
    names = {shape.name for shape in simplest.shapes}
    shapes = tuple(shape for shape in first.shapes if shape.name in names)
    return Proposal([leader, Candidate(first, shapes)])


def _without(spans: Spans, events: Events, problem: Problem) -> Problem:
    timeline = Timeline.of(as_gaps(events, spans))
    census = Census.of(timeline)
    return replace(
        problem,
        frame=replace(problem.frame, outages=spans),
        history=replace(problem.history, timeline=timeline, _kept={}),
        census=census,
        kernels=replace(problem.kernels, census=census),
    )


def _note(events: Events, spans: Spans) -> str:
    start, end = map(events._clock.describe, spans[np.argmax(np.diff(spans))])
    which = "a stretch" if len(spans) == 1 else f"{len(spans)} stretches, the longest"
    return (
        f"Nothing seems to have been recorded in {which} from {start} to {end}. That is "
        "taken as an outage, and left out; gaps= gives those that you know."
    )
