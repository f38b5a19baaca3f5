"""The proposal that each type has its own cycles and its own drift, all fitted at once.

Otherwise the types share every shape of the background but one.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from hawkax.hawkes.backgrounds.shapes import CandidateShape, hinted
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.selection.candidates import Candidate, Feature, Setup
from hawkax.hawkes.selection.loop import Proposal, Selection
from hawkax.hawkes.terms.base import Family
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.drift import Cycle, Drift, Drifts
from hawkax.hawkes.terms.products import Products

NAME = "each type's own shapes"
_MOST_TYPES, _MOST_CYCLES, _DRIFT_NODES = 12, 3, 16


def propose(selection: Selection, unit: str | None) -> Proposal | None:
    """If the types hint at cycles of several periods, or at a cycle and a drift."""
    leader, setup = selection.leader, selection.leader.setup
    plan, count = setup.plan, len(setup.problem.mix)
    is_free = plan.kind == "auto" and not (plan.period or plan.covariates or plan.is_baseline)
    if not (is_free and 1 < count <= _MOST_TYPES) or leader.has(NAME):
        return None
    if all(shape.family.kind != "periodic" for shape in setup.shapes):
        return None
    shapes = cache(partial(_hinted, setup, unit))
    feature = Feature(
        NAME,
        lambda fit: _with_shapes(shapes(), setup, fit),
        lambda: -sum(shape.in_doubt().neg_log_prior for shape in shapes()),
        background=lambda: " and ".join(shape.name for shape in shapes()) + ", by type",
    )
    rival = Candidate(setup, (), features=(feature, *leader.features))
    return Proposal([leader, rival], is_worth_trying=lambda: len(shapes()) > 1)


def _hinted(setup: Setup, unit: str | None) -> list[CandidateShape]:
    """Any drift, and then a cycle of each period that some type hints at."""
    problem, drifts, cycles = setup.problem, [], list[CandidateShape]()
    for kind in np.argsort(-problem.mix).tolist():
        tally = setup.tally(kind)
        for shape in hinted(tally, problem.census.rate, unit, len(problem.mix))[0]:
            turns = tally.length / shape.family.length
            if shape.family.kind != "periodic":
                drifts.append(shape)
            elif all(abs(turns - tally.length / own.family.length) > 0.5 for own in cycles):
                cycles.append(shape)
    return drifts[:1] + cycles[:_MOST_CYCLES]


def _with_shapes(shapes: list[CandidateShape], setup: Setup, fit: Refinement) -> Refinement:
    """The shapes add up. Beside a drift, a cycle is fitted at each end, with a line between."""
    problem, families = fit.problem, list[Family]()
    ends, rate = np.array(setup.tally(None).seen), problem.census.rate
    has_drift = shapes[0].family.kind != "periodic"
    families.append(
        Drifts(Drift(np.linspace(ends[0], ends[1], _DRIFT_NODES), rate))
        if has_drift
        else Family(Constant(rate))
    )
    for shape in shapes[has_drift:]:
        own = shape.family.terms[0].nodes
        cycle = Drifts(Cycle(np.linspace(own[0], own[-1], min(len(own), 25)), rate))
        sides = ([(Drift(ends), side)] for side in np.eye(2))
        families += [Products(cycle, side, ends[0]) for side in sides] if has_drift else [cycle]
    others = len(setup.plan.terms) + len(setup.inputs)
    kept = problem.backgrounds[len(problem.backgrounds) - others :]
    kernels = replace(problem.kernels, longest=np.ptp(ends) / 32 if has_drift else np.inf)
    return replace(fit, problem=replace(problem, backgrounds=families + kept, kernels=kernels))
