"""From a record and the user's options to a first model and the proposals that may change it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.special import expit

from hawkax.core.diagnostics import Progress
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.core.team import Team
from hawkax.hawkes.backgrounds import given, trials
from hawkax.hawkes.backgrounds.filters import filter_priors
from hawkax.hawkes.backgrounds.shapes import (
    CandidateShape,
    cycle,
    drift,
    has_cycle,
    hidden_rate,
    hinted,
)
from hawkax.hawkes.backgrounds.tally import Tally
from hawkax.hawkes.inference.problem import Problem, Shape
from hawkax.hawkes.options import Plan
from hawkax.hawkes.records.census import Census, begins_with_events
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.selection import (
    background_shapes,
    hazard,
    inhibition,
    maps,
    moving_ratio,
    outages,
    overdispersion,
    own_shapes,
    restarted_clock,
    sequence_effects,
    sites,
    under_way,
    unrecorded,
)
from hawkax.hawkes.selection.candidates import Candidate, Setup
from hawkax.hawkes.selection.loop import LEEWAY, Selection, Weighted
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.kernel_priors import Kernels
from hawkax.hawkes.terms.known_kernel import KnownKernels
from hawkax.hawkes.terms.productivity import on_scale
from hawkax.hawkes.terms.sources import sources_of

_DRIFTS = "smooth", "rough"
_MOST_TURNS = 10_000
_TYPES_SCREENED = 12
_FLOATS_IN_SPACE = 3500  # for an event's row and its pairs
_STRENGTH_SPREAD = 3.0  # the prior's, per standard deviation of the marks


def problem_of(
    events: Events,
    plan: Plan,
    max_steps: int,
    rng: np.random.Generator,
    progress: Progress,
    team: Team,
) -> Problem:
    """A record without ties, with kernels in time and no background yet."""
    frame = Frame.of(events)
    scores_first = plan.has_background and not begins_with_events(events, team.holders)
    history = History.of(events, frame, scores_first or plan.is_binned)
    history = replace(history, is_rough=True)
    census = Census.of(history.timeline, team.holders)
    if history.margins is not None:  # nothing is resolved within a bin, and no pilot is needed
        widths = np.quantile(history.margins.sum(axis=1), np.linspace(0, 0.5, 20))
        census = replace(
            census, events=events._total, span=(0, 1), gaps=np.maximum(widths, census.gaps[0])
        )
    _check_support(census, plan)
    if plan.period is not None and census.duration / plan.period > _MOST_TURNS * census.events:
        raise InputError(
            f"period is {plan.period:g}, which turns over {_MOST_TURNS:,} times between one event "
            "and the next; give it in the events' own unit"
        )
    if frame.plane is not None:  # before the search on the times alone
        work = f"a fit of {census.events:,} events in space"
        require_memory(_FLOATS_IN_SPACE * census.events, work, "use part of the record")
    for term in plan.terms:
        given.check_term(term, History(history.timeline), census.extent)
    kernels = Kernels(census, sources_of(history), plan.support, plan.has_background)
    if plan.kernel is not None:
        kernels = KnownKernels.like(kernels, plan.kernel.curve)
    marked = []
    if history.marks is not None:
        spread = np.nanstd(on_scale(history.marks, kernels.sources[0]["mark_unit"]))
        marked = [Shape("strength", "mark_strength", _STRENGTH_SPREAD / spread)]
    return Problem(
        frame, history, census, [], kernels, marked, max_steps, rng, progress, team, plan.links
    )


def select(
    whole: Problem,
    plan: Plan,
    prior: dict[str, Any],
    method: Callable[..., FittedPosterior],
    events: Events,
) -> Selection:
    """Choose among the models of a record: first by its times, and then with any places."""
    plane, locations = whole.frame.plane, whole.history.places
    frame, history = replace(whole.frame, plane=None), replace(whole.history, places=None)
    problem = replace(whole, frame=frame, history=history)
    setup_of = partial(_setup, plan, prior, method, events.unit, 12 if plane else 32)
    counts = None if events.counts is None else overdispersion.Counts(events, problem, plan)
    setup = setup_of(counts.first_problem(problem) if counts else problem)._replace(problem=problem)
    first = Candidate(setup, setup.shapes, features=counts.features if counts else ())
    if plane is None and (renewal := hazard.at_once(first)):
        (selection := Selection(renewal)).run([sequence_effects.propose])
        return selection
    if signed := inhibition.at_once(first):
        return Selection(signed)
    selection = Selection(first)
    selection.run(outages.proposers(events, setup, setup_of))
    selection.run(restarted_clock.proposers(setup, setup_of) if plane is None else [])
    selection.run([counts.propose_within_bins] if counts else [])
    selection.run(
        [
            sequence_effects.propose,
            *[partial(under_way.propose, in_place_of=sequence_effects.NAME)] * (plane is None),
            background_shapes.fit_earlier_shape,
            background_shapes.drop_last_shape,
            *[under_way.propose] * (plane is None),
            *unrecorded.proposers(selection.leader.setup),
        ]
    )
    selection.run([partial(outages.propose_none, setup), background_shapes.drop_last_shape])
    if plane is None:
        selection.run([partial(own_shapes.propose, unit=events.unit)])
        selection.run([inhibition.propose, inhibition.propose_drift])
        if not counts:
            selection.run([partial(hazard.propose, extended=sequence_effects.with_frailties)])
        if selection.leader.has(hazard.NAME):
            selection.run([sequence_effects.propose])
        last = [moving_ratio.propose] * (
            not any(map(selection.leader.has, (inhibition.NAME, hazard.NAME)))
        )
        selection.run(last + ([counts.propose_no_weekdays] if counts else []))
        selection.run([counts.propose_links] if counts else [])
        return selection
    selection.run([maps.hold_shapes, partial(maps.add_places, plane, locations)])
    selection.run([partial(maps.drop_feature, unrecorded.NAME, plane, locations), maps.shift_map])
    selection.run([sites.propose])
    return selection


def for_one(models: list[Weighted]) -> list[Weighted]:
    """For a method that fits only the first. A drift stays there if it leads by the leeway.

    That keeps a cascade that takes off from getting a ratio of 0, and costs as many faint drifts.
    """
    first, *rest = models
    doubted = any(shape.is_doubted_drift for shape in first.model.shapes)
    return [*rest, first] if doubted and first.chance < expit(LEEWAY) else models


def _setup(
    plan: Plan,
    prior: dict[str, Any],
    method: Callable[..., FittedPosterior],
    unit: str | None,
    steps: int,
    problem: Problem,
) -> Setup:
    tally = cache(partial(Tally.of, problem.history, problem.census, problem.team.holders))
    shapes, has_aftershocks = _candidate_shapes(problem, tally, plan, unit, steps)
    inputs = tuple(
        filter_priors(name, series, problem.history, problem.census, problem.team.holders)
        for name, series in plan.inputs.items()
    )
    if inputs:  # which may explain a cycle that seemed certain
        is_asked_for = len(plan.covariates) + (plan.period is not None) + (plan.kind in _DRIFTS)
        shapes[is_asked_for:] = [own.in_doubt() for own in shapes[is_asked_for:]]
    return Setup(problem, plan, prior, method, tuple(shapes), has_aftershocks, tally, inputs)


def _candidate_shapes(
    problem: Problem, whole: Callable[[int | None], Tally], plan: Plan, unit: str | None, steps: int
) -> tuple[list[CandidateShape], bool]:
    """The shapes that were asked for and those that the counts hint at, a drift last; and notes."""
    if plan.kind not in ("auto", *_DRIFTS, "periodic") and not plan.covariates:
        return [], False
    rate, found = problem.census.rate, list[CandidateShape]()

    def tally(kind: int | None = None) -> Tally:
        return whole(kind).given([shape.fixed for shape in found])

    for name, series in plan.covariates.items():
        found.append(given.response(name, series, tally(), rate))
    if plan.period is not None:
        found.append(cycle(tally(), rate, plan.period, steps))
    if plan.kind == "smooth":
        found.append(drift(tally(), rate, steps))
    elif plan.kind == "rough":
        found.append(hidden_rate(tally(), rate))
    elif plan.kind == "auto" and not (plan.is_binned and plan.rules_out_drift):
        # Types may move in ways that cancel, so the commonest are also looked at one by one.
        kinds = np.argsort(-problem.mix)[: _TYPES_SCREENED * (len(problem.mix) > 1)].tolist()
        if trials.are_trials(problem.census) and not whole(None).step:
            course = trials.time_course([tally(kind) for kind in [None, *kinds]], rate)
            if course is not None and not has_cycle(tally(), rate, unit, plan.period):
                return [*found, course], False
        for kind in [None, *kinds]:
            more, shocks = hinted(
                tally(kind), rate, unit, 1 if kind is None else len(kinds), plan.period
            )
            if plan.rules_out_drift:
                more, shocks = [shape for shape in more if not shape.is_doubted_drift], False
            if more or shocks:
                return found + more, shocks
    return found, False


def _check_support(census: Census, plan: Plan) -> None:
    if (support := plan.support) is None:
        return
    if not plan.has_background and not plan.is_binned and census.longest_gap >= support:
        raise InputError(
            f"with no background, the support ({support:g}) must exceed the longest gap between "
            f"events ({census.longest_gap:g}); raise it or leave it out"
        )
    if support > 2 * census.longest:
        warn(
            f"the support ({support:g}) is far longer than the longest window "
            f"({census.longest:g}), so most of the kernel is not informed by the data"
        )
