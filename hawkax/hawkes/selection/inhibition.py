"""The proposal that events inhibit as well as excite: a softplus link, and signed kernels."""

from collections.abc import Callable
from typing import Any

from hawkax.hawkes.backgrounds.shapes import drift_of_regular_events
from hawkax.hawkes.inference.inhibition_screen import is_hinted, is_plain, may_take_turns
from hawkax.hawkes.inference.signed import Signed
from hawkax.hawkes.selection.candidates import Candidate, Feature
from hawkax.hawkes.selection.loop import Proposal, Selection

NAME = "inhibition"
_SOME_TYPES = 4
_NOTE = (
    "Events may inhibit as well as excite. A kernel is the change that one event makes at the "
    "typical rate, and a ratio is its net integral."
)


def propose(selection: Selection) -> Proposal | None:
    """The leader with signed kernels, if the user asks or some events are rarer than it says."""
    leader, setup = selection.leader, selection.leader.setup
    if leader.has(NAME) or setup.plan.inhibition is False:
        return None
    ways = [False, *[True] * may_take_turns(setup.problem)]
    signed = [leader.adding(_feature(lambda: leader.posterior, way)) for way in ways]
    if setup.plan.inhibition:
        return Proposal(signed)
    # A lull just after a main shock is a saturated recorder. Early in a sequence, a signed fit
    # would win by taking it for inhibition.
    if setup.has_aftershocks or (problem := leader.fit.problem).has_many_types:
        return None
    # A signed fit cannot allow for unrecorded events, so its evidence would not compare.
    if problem.frame.detection:
        return None
    if setup.inputs:  # which may lower the rate too
        return Proposal([leader, *signed])
    return Proposal(
        [leader, *signed], is_worth_trying=lambda: is_hinted(problem, leader.posterior.centre)
    )


def propose_drift(selection: Selection) -> Proposal | None:
    """A signed leader with and without a drift, which exciting kernels could not judge.

    Bursts that end by inhibition pass for one, and regular events show one that Poisson's noise
    would hide.
    """
    leader, setup = selection.leader, selection.leader.setup
    if setup.plan.kind != "auto" or leader.parent is None or not leader.has(NAME):
        return None
    if leader.shapes and leader.shapes[-1].is_doubted_drift:
        shapes = leader.shapes[:-1]
    else:
        tally = setup.tally(None).given([shape.fixed for shape in leader.shapes])
        if (drift := drift_of_regular_events(tally, setup.problem.census.rate)) is None:
            return None
        shapes = (*leader.parent.fitted_shapes(), drift)
    if len(shapes) + len(leader.shapes) > 1 and len(shapes) < len(leader.shapes):
        return None  # beside a cycle, the two scores would not hold the same shapes
    rival = leader.parent.changed(shapes=shapes, learned=-1).adding(leader.features[-1])
    return Proposal([leader, rival])


def at_once(first: Candidate) -> Candidate | None:
    """The signed model, where types so plainly shut one another out that no other is tried.

    A search for exciting kernels would be in vain, and would make the fit four times as long. So
    it would among many types, if the user asks for inhibition.
    """
    problem, plan, *_ = first.setup
    is_simple = not (problem.shapes or first.setup.inputs) and all(
        shape.is_doubted_drift for shape in first.shapes
    )
    if problem.history.targets <= _SOME_TYPES or not is_simple:
        return None
    if first.fit.problem.has_many_types:
        is_signed = (
            plan.inhibition and not first.shapes and len(problem.history.timeline.lengths) == 1
        )
    else:
        is_signed = plan.inhibition is None and is_plain(problem)
    return first.adding(_feature(lambda: None, may_take_turns(problem))) if is_signed else None


def _feature(exciting: Callable[[], Any], take_turns: bool) -> Feature:
    return Feature(
        NAME,
        lambda fit: Signed(fit.problem, fit.prior, exciting(), take_turns),
        note=lambda: _NOTE,
        version=" among types that take turns" * take_turns,
    )
