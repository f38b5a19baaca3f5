"""The proposal that small events go unrecorded just after large ones.

The marks suggest it. But large marks may also just follow one another, so the times must agree,
and then any places.
"""

from dataclasses import replace
from functools import partial

from hawkax.core.errors import warn
from hawkax.hawkes.inference.completeness import find_detection
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.records.detection import Detection
from hawkax.hawkes.selection.candidates import Feature, Setup
from hawkax.hawkes.selection.loop import Proposal, Proposer, Selection
from hawkax.hawkes.terms.sources import mark_unit

NAME = "unrecorded events"
_NOTE = "Small events go unrecorded just after large ones, and the kernel allows for that."


def proposers(setup: Setup) -> list[Proposer]:
    """One, if the marks are larger after large events."""
    history, plan = setup.problem.history, setup.plan
    if history.marks is None or plan.is_baseline or mark_unit(history.marks):
        return []
    if (detection := find_detection(history.timeline, history.marks)) is None:
        return []
    if plan.inhibition:
        warn(
            "small events seem to go unrecorded after large ones, but a fit with inhibition=True "
            "cannot allow for that; leave it out"
        )
        return []
    return [
        partial(_propose, Feature(NAME, partial(_with_detection, detection), note=lambda: _NOTE))
    ]


def _propose(feature: Feature, selection: Selection) -> Proposal | None:
    leader = selection.leader
    return None if leader.has(NAME) else Proposal([leader, leader.adding(feature)])


def _with_detection(detection: Detection, fit: Refinement) -> Refinement:
    frame, history = (
        replace(part, detection=detection) for part in (fit.problem.frame, fit.problem.history)
    )
    return replace(fit, problem=replace(fit.problem, frame=frame, history=history))  # type: ignore[arg-type]
