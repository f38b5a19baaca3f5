"""The proposal that sequences differ: in their background, and in the strength of their triggering.

Effects are learned about a reference process. A fit without them takes the differences for
triggering, so the first reference has none. The second is the fit that the first one gave. A
hazard has no background that could drift, so its effects may also wander within a sequence.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from hawkax.hawkes.inference import effects
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.selection.candidates import Candidate, Feature
from hawkax.hawkes.selection.loop import Proposal, Selection
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.hazard import Hazards
from hawkax.hawkes.terms.population import Population
from hawkax.hawkes.terms.products import scaled
from hawkax.hawkes.terms.sequence_effects import SequenceEffects

NAME, _LEVEL = "sequence effects", "a level that wanders"
_RUNS = 4, 16, 64  # of events, whose residuals a level that wanders would make alike
_NOTABLE = 2.0  # standard errors, at which a variance is worth learning
_WORDS = {
    "shared": "in their background",
    "own": "in each type's background",
    "strength": "in the strength of their triggering",
}


def propose(selection: Selection) -> Proposal | None:
    """The leader with effects, as they are first learned and as they are learned again."""
    leader = selection.leader
    if leader.has(NAME) or leader.has(_LEVEL) or not leader.setup.plan.may_differ:
        return None
    if isinstance(leader.fit.problem.kernels, Hazards):
        return Proposal([leader, *frailer]) if (frailer := with_frailties(leader)) else None
    if _sequences(leader) < 2:
        return None
    first = cache(partial(_first_guess, leader))
    rough = leader.adding(_feature(first, " at a first guess"))
    again = cache(lambda: _learned(rough, rough.fit.stage.process) or first())
    models = [leader, rough, last := leader.adding(_feature(again, ""))]
    if any(shape.is_doubted_drift for shape in leader.shapes):
        # Gains that were learned beside a drift lean on it, so its rival gets its own.
        steady = leader.changed(shapes=leader.shapes[:-1])
        own = cache(lambda: _learned(last, _steady(last, steady)) or again())
        models.append(steady.adding(_feature(own, "")))
    return Proposal(models, is_worth_trying=lambda: first() is not None)


def with_frailties(model: Candidate) -> list[Candidate]:
    """A hazard with effects, if it seems to need any. It has no triggering to mistake them for."""
    if not model.setup.plan.may_differ or (found := _first_guess(model)) is None:
        return []
    if found.population.forgetting:  # which a hazard without it has blurred, and so understates
        rough = model.adding(_feature(partial(replace, found), ""))
        parts = {"shared", "forgetting", *["own"] * bool(found.population.own)}
        found = _learned(rough, rough.fit.stage.process, parts) or found
    name = NAME if _sequences(model) > 1 else _LEVEL
    return [model.adding(_feature(lambda: found, "")._replace(name=name))]


def _sequences(model: Candidate) -> int:
    problem = model.setup.problem
    return int(problem.team.holders.sum(len(problem.history.timeline.lengths)))


def _feature(found: Callable[[], Any], version: str) -> Feature:
    return Feature(
        NAME,
        lambda fit: _with_effects(found(), fit),
        lambda: -effects.neg_log_prior(found().population),
        lambda: _note(found()),
        version=version,
    )


def _first_guess(leader: Candidate) -> SequenceEffects | None:
    parts, reference = _variances(leader), leader.fit.stage.process
    if leader.setup.plan.has_background:
        # With counts, a ratio near 1 carries each sequence's level on, and leaves no residual.
        is_counted = leader.fit.problem.frame.reporting is not None
        screened = _without_triggering(leader, reference) if is_counted else reference
        parts &= _overdispersed(leader.fit.problem, screened) if _sequences(leader) > 1 else set()
        parts |= _wandering(leader.fit.problem, reference) if reference.is_renewal else set()
        if parts - {"strength"} and not reference.is_renewal:
            parts, reference = parts - {"strength"}, _without_triggering(leader, reference)
    return _learned(leader, reference, parts) if parts else None


def _learned(
    model: Candidate, reference: FittedProcess, parts: set[str] | None = None
) -> SequenceEffects | None:
    model.setup.problem.progress("learning how the sequences differ")
    reference = replace(reference, frame=replace(reference.frame, effects=None))
    return effects.learned(model.fit.problem, reference, parts or _variances(model))


def _variances(model: Candidate) -> set[str]:
    """Those that may be other than zero. With many types, all but one would cost too much."""
    problem, kind = model.fit.problem, model.setup.plan.kind
    if kind in ("none", "known"):
        is_cascade = kind == "none" and not model.setup.plan.is_binned
        return {"strength", "wander"} if is_cascade else {"strength"}
    if problem.has_many_types:
        return {"shared"}
    return {"shared", "strength", "own"} if len(problem.mix) > 1 else {"shared", "strength"}


def _overdispersed(problem: Problem, reference: FittedProcess) -> set[str]:
    """The variances that a score test finds above zero, from each sequence's residual counts."""
    history: History = problem.history
    at, count, types = history.scored(fading=reference.fading), len(history.timeline.lengths), 0
    if history.types is not None:
        types = history.types[at.queries.stop]
    background, whole, _ = reference.causes(history, at)
    chances, owners = (
        background / (whole + 1e-300),
        history.timeline.sequence(history.timeline.opens),
    )

    def by_sequence(values: np.ndarray, kinds: Any, width: int) -> np.ndarray:
        cells = np.bincount(at.sequences * width + kinds, values * at.weights, count * width)
        return cells.reshape(count, width)

    def score(shares: np.ndarray, kinds: Any, integral: Any) -> float:
        early, late = history.recorded(integral, list(history.ends()))
        np.add.at(due := np.zeros((count, late.shape[1])), owners, late - early)
        seen, noise = (by_sequence(own, kinds, due.shape[1]) for own in (shares, shares**2))
        sums = np.sum((seen - due) ** 2 - noise), 2 * np.sum(noise**2)
        excess, variance = problem.team.holders.sum(sums)
        return float(excess / np.sqrt(variance + 1e-300))

    scores = {
        "shared": score(chances, 0, lambda at: reference.immigrants(at).sum(1, keepdims=True)),
        "own": score(chances, types, reference.immigrants),
        "strength": score(1 - chances, 0, reference.children),
    }
    found = {name for name, value in scores.items() if value > _NOTABLE}
    return found | {"shared"} if "own" in found else found


def _wandering(problem: Problem, reference: FittedProcess) -> set[str]:
    """What a hazard's gains need, if a score test finds its residuals alike in runs of events."""
    by_type = Population(1.0, float(len(problem.mix) > 1), 0.0, 0.0, 1.0, 0.0, np.zeros(1))
    steps = SequenceEffects(reference, by_type, np.zeros(0)).edges(problem.history).steps
    residuals = ((steps.rates > 0) * steps.counts[:, None] - steps.expected)[:, :-1]

    def score(values: np.ndarray, length: int) -> float:
        heads = np.arange(0, len(values), length)
        totals, squares, fourths = (np.add.reduceat(values**k, heads) for k in (1, 2, 4))
        sums = np.sum(totals**2 - squares), 2 * np.sum(squares**2 - fourths)
        excess, variance = problem.team.holders.sum(sums)
        return float(excess / np.sqrt(max(variance, 1e-300)))

    tried = {"shared": residuals.sum(axis=1)} | ({"own": residuals} if by_type.own else {})
    found = {k for k, own in tried.items() if max(score(own, n) for n in _RUNS) > _NOTABLE + 1}
    return found and found | {"shared", "forgetting"}


def _without_triggering(leader: Candidate, reference: FittedProcess) -> FittedProcess:
    """A process in which each type has its mean rate, times the rough shapes of the background."""
    problem, terms = leader.setup.problem, reference.kernels.terms
    kernels = [replace(term, nodes=term.nodes[:2], strength=None) for term in terms]
    rates = np.pad(problem.shares[:, None] * problem.census.rate, ((0, 0), (0, 2 * len(kernels))))
    return replace(reference, layout=[_level(leader), *kernels], rates=rates, levels=np.ones(1))


def _steady(drifting: Candidate, steady: Candidate) -> FittedProcess:
    """A model's process, with its background's mean in place of its drift."""
    stage, census = drifting.fit.stage, steady.setup.problem.census
    process, first = stage.process, stage.search.priors.first
    means = process.rates[:, :first] @ stage.search.exposure[:first] / census.duration
    layout = [_level(steady), *process.kernels.terms]
    rates = np.column_stack([means, process.rates[:, first:]])
    return replace(process, layout=layout, rates=rates, levels=np.ones(1))


def _level(model: Candidate) -> Term:
    origin = model.setup.problem.census.extent[0]
    return scaled(Constant(), [shape.fixed for shape in model.shapes], origin)


def _with_effects(found: SequenceEffects, fit: Refinement) -> Refinement:
    problem = fit.problem
    history = replace(problem.history, gains=found.filtered(problem.history))
    frame = replace(problem.frame, effects=found)
    return replace(fit, problem=replace(problem, frame=frame, history=history))


def _note(found: SequenceEffects) -> str:
    if forgetting := found.population.forgetting:
        spread = (found.population.shared + found.population.own) ** 0.5
        return (
            f"The hazard is multiplied by a level that wanders by {spread:.0%} (a standard "
            f"deviation), and returns half way to the typical in {np.log(2) / forgetting:.3g} "
            "events. The estimates are at the typical level, and scores follow it from the past."
        )
    spreads = ((words, getattr(found.population, name)) for name, words in _WORDS.items())
    ways = [f"{words} by {variance**0.5:.0%}" for words, variance in spreads if variance]
    notes = [f"Sequences differ {' and '.join(ways)} (standard deviations)."] * bool(ways)
    if len(found.ages):
        notes.append(
            "A cascade's strength changes with its age and size, and wanders through its life."
        )
    ending = "The estimates are of a typical sequence, and each is scored from its own past."
    return " ".join([*notes, ending])
