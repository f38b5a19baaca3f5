"""The proposal that the branching ratio moves through time, in place of any doubted drift."""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from hawkax.core.errors import InputError
from hawkax.hawkes.inference.refinement import PILOT_EVENTS, Refinement
from hawkax.hawkes.records.ratio_path import RatioPath
from hawkax.hawkes.selection.candidates import Candidate, Feature
from hawkax.hawkes.selection.loop import Proposal, Selection
from hawkax.hawkes.terms.base import Family
from hawkax.hawkes.terms.constant import Constant, Imports

NAME = "a moving ratio"
_PERIODS, _BINS, _BINS_BY_TYPE = 48, 224, 96  # the most: for times, for counts, for each type's
_EVENTS_IN_A_PERIOD = 16  # at least
_SCREENED, _NOTABLE = 64, 1e-3  # periods; and the p-value below which the proposal is tried
_RARE = 3.0  # nats against it, unless the record is an epidemic's


def propose(selection: Selection) -> Proposal | None:
    """With one path for all the types; and for overdispersed counts, with a path for each."""
    leader, plan = selection.leader, selection.leader.setup.plan
    if leader.has(NAME) or plan.ratio == "constant":
        return None
    frame, is_asked_for = leader.fit.problem.frame, plan.ratio == "smooth"
    if frame.effects is not None and len(frame.effects.ages):
        if not is_asked_for:
            return None
        raise InputError(
            "each cascade's strength already moves with its age; leave out ratio=, or give "
            "sequence_effects=False"
        )
    shapes = tuple(shape for shape in leader.shapes if not shape.is_doubted_drift)
    steady = leader.changed(shapes=shapes, offset=float)
    cost = 0.0 if is_asked_for or (frame.reporting and plan.kernel) else _RARE
    if frame.reporting and not is_asked_for and _grows(selection.known(steady)):
        cost = -_RARE
    ways = [False, *[True] * bool(frame.reporting and len(frame.labels) > 1)]
    models = [steady.adding(_feature(by_type, cost)) for by_type in ways]
    if is_asked_for:
        return Proposal(models)
    return Proposal([leader, *models], is_worth_trying=partial(_is_hinted, leader))


def _feature(by_type: bool, cost: float) -> Feature:
    change, version = partial(_with_path, by_type), " for each type" * by_type
    return Feature(NAME, change, lambda: -cost, replaces_drift=True, version=version)


def _with_path(by_type: bool, fit: Refinement) -> Refinement:
    problem = fit.problem
    (start, end), frame, backgrounds = problem.census.extent, problem.frame, problem.backgrounds
    most = np.clip(problem.census.events // _EVENTS_IN_A_PERIOD, 4, _PERIODS)
    period = (end - start) / most
    if frame.reporting is not None:
        most, step = _BINS_BY_TYPE if by_type else _BINS, frame.reporting.step
        period = step * np.ceil((end - start) / step / most - 1e-6)
        backgrounds = [_as_imports(family) for family in backgrounds]
    periods = max(int(np.ceil((end - start) / period - 1e-6)), 2)
    ratio = RatioPath(start, float(period), np.zeros((len(problem.mix) if by_type else 1, periods)))
    problem = replace(problem, frame=replace(frame, ratio=ratio), backgrounds=backgrounds)
    return replace(fit, problem=problem)


def _as_imports(family: Family) -> Family:
    term = family.terms[0]
    return Imports(term) if type(term) is Constant else family


def _is_hinted(leader: Candidate) -> bool:
    """For counts, whether their level changes. For times, whether their clustering does."""
    setup, problem = leader.setup, leader.fit.problem
    if problem.frame.reporting is not None:
        return bool(
            setup.plan.kernel or setup.has_aftershocks or _is_unsteady(leader) or _grows(leader)
        )
    if setup.plan.is_binned:  # Poisson counts, whose bins hide the clustering that the screen reads
        return False
    # Large events differ in productivity, which a moving ratio could only follow after the fact.
    if setup.has_aftershocks or problem.has_many_types or problem.frame.detection:
        return False
    scores, variances = _efficient_scores(leader)
    # So where a few sequences of aftershocks hold most of the triggering, it is not tried either.
    if not variances.sum() > 2 * np.sort(variances)[-_SCREENED // 16 :].sum():
        return False
    scores -= variances * scores.sum() / variances.sum()
    return any(_chance(scores, variances, count) < _NOTABLE for count in (2, 4, _SCREENED // 4))


def _chance(scores: np.ndarray, variances: np.ndarray, count: int) -> float:
    """The p-value of a score test that some periods share a ratio, from the parts of each.

    A few very productive events scatter the parts of one period too, and a path that followed
    them would predict nothing. So each variance is at least the sandwich estimate.
    """
    scores, variances = (own.reshape(count, -1) for own in (scores, variances))
    totals, spreads = scores.sum(axis=1), variances.sum(axis=1) + 1
    scatter = np.var(scores - variances * (totals / spreads)[:, None], axis=1, ddof=1)
    statistic = np.sum(totals**2 / np.maximum(spreads, len(scores.T) * scatter))
    return float(fdtrc(count - 1, scores.size - count, statistic / (count - 1)))


def _grows(model: Candidate) -> bool:
    """Whether its ratio is above 1, which cannot last."""
    return bool(model.fit.stage.process.spectral_radius() > 1)


def _is_unsteady(leader: Candidate) -> bool:
    return any(shape.is_doubted_drift for shape in leader.setup.shapes)


def _efficient_scores(leader: Candidate) -> tuple[Float[np.ndarray, " periods"], np.ndarray]:
    """For a factor on each period's triggering, given one on its background; with variances."""
    problem, process = leader.fit.problem, leader.fit.stage.process
    start, end = problem.census.extent
    history = problem.history.over(
        problem.history.timeline.thinned(PILOT_EVENTS, problem.census.span)
    )
    edges, at = np.linspace(start, end, _SCREENED + 1), history.scored()
    background, whole, _ = process.causes(history, at)
    first, periods = background / (whole + 1e-300), np.searchsorted(edges[1:-1], at.times)
    due = (
        sum(
            (history.by_period(term, rates.sum(axis=0), edges) for term, rates in blocks),
            0 * edges[1:],
        )
        for blocks in (process.backgrounds, process.kernels)
    )
    parts = first, 1 - first, first**2, first * (1 - first), (1 - first) ** 2
    sums = [np.bincount(periods, at.weights * part, _SCREENED) for part in parts]
    immigrants, children, own, across, other, *expected = problem.team.holders.sum([*sums, *due])
    slope = across / (own + 1e-9)
    return children - expected[1] - slope * (immigrants - expected[0]), other - slope * across
