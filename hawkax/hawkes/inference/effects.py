"""Learning the population of sequence effects, by the likelihood of the filter's predictions."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.compiling import namespace, quick_array_jit
from hawkax.hawkes.inference import scoring
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.rows.hats import hat_values
from hawkax.hawkes.rows.statistics import padded_size
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.population import Population, Steps, filtered
from hawkax.hawkes.terms.sequence_effects import LATER_PERIODS, SequenceEffects

# Nats against each parameter that is chosen and not summed over. Equal sequences then get a
# variance by chance less than once in a hundred.
_COST = 3.0
_TYPICAL_VARIANCE, _SPREAD = 0.2, 2.0  # of a log-normal prior
_PERIOD, _KNOTS = 2**0.5, 8  # the ratio of two ages; and those between which a profile is linear
_MOST_STEPS, _MOST_SEQUENCES = 2**15, 4096
_SIZES_IN_AN_E_FOLD = 10
_TYPICAL_FORGETTING = 0.02  # for each event
_PARTS = ("shared", "own", "strength", "wander", "forgetting")


class _Parameters(NamedTuple):
    """How a point stands for a population.

    The point is the logs of the four variances and of the forgetting, the logit of the memory, the
    depletion, the log of the background's mean gain, and the profile at its knots.

    Attributes:
        is_on: whether each of the first five may be other than zero.
        basis: from the profile at its knots to that in each period.
    """

    is_on: Float[Any, " 5"]
    basis: Float[Any, "periods knots"]

    def population(self, point: Any) -> Population:
        xp = namespace(point)
        memory, profile = 1 / (1 + xp.exp(-point[5])), self.basis @ point[8:]
        shared, own, strength, wander, forgetting = xp.exp(point[:5]) * self.is_on
        return Population(shared, own, strength, wander, memory, point[6], profile, forgetting)


def learned(problem: Problem, reference: FittedProcess, parts: set[str]) -> SequenceEffects | None:
    """The effects about a reference process, with those of these parts that gain enough."""
    is_on = np.isin(_PARTS, list(parts)).astype(float)
    ages = _ages(problem) if "wander" in parts else np.zeros(0)
    fitted = max(len(ages) + 1 - LATER_PERIODS, 1)
    knots = np.linspace(0, fitted, min(_KNOTS, fitted + 1))
    basis = hat_values(np.arange(len(ages) + 1.0), knots) if len(ages) else np.ones((1, 1))
    typical = np.log([*[_TYPICAL_VARIANCE] * 4, _TYPICAL_FORGETTING])
    centre = np.concatenate([typical, [1.0], np.zeros(2 + basis.shape[1])])
    form = _Parameters(is_on, basis)
    steps = SequenceEffects(reference, form.population(centre), ages).edges(problem.history).steps
    steps = _merged(steps) if len(ages) else _leading(steps)
    steps, total = (
        jax.device_put(steps.padded(padded_size(len(steps.counts)))),
        problem.team.holders.sum,
    )

    def evaluate(form: _Parameters, point: np.ndarray) -> float:
        values = np.asarray(quick_array_jit(_log_probabilities)(point, form, steps))
        return float(total(values.sum()) - np.sum(((point - centre) / _SPREAD) ** 2) / 2)

    def derivatives(form: _Parameters, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = np.asarray(quick_array_jit(_scores)(point, form, steps))
        gradient, information = total((scores.sum(axis=0), scores.T @ scores))
        return gradient - (point - centre) / _SPREAD**2, information

    def climb(form: _Parameters, start: np.ndarray) -> scoring.Peak:
        both = partial(evaluate, form), partial(derivatives, form)
        return scoring.climb(*both, start, np.full(len(start), _SPREAD), **limits)

    limits: dict[str, Any] = {"enough": 0.05, "max_steps": 60, "longest": 0.5}
    limits["bounds"] = np.outer([-np.inf, np.inf], np.ones(len(centre)))
    limits["bounds"][:, 6] = 0, 2 * bool(len(ages))
    peak = climb(form, centre)
    for k in np.flatnonzero(is_on)[::-1]:
        without = form._replace(is_on=form.is_on * (np.arange(len(_PARTS)) != k))
        rival = climb(without, np.where(np.arange(len(centre)) == k, centre, peak.point))
        if rival.trace[-1] > peak.trace[-1] - _COST:
            form, peak = without, rival
    point = peak.point
    population = form.population(point)
    alike = evaluate(form._replace(is_on=0 * is_on), centre)
    if not (cost := neg_log_prior(population)) or peak.trace[-1] - cost < alike:
        return None
    # The mean gains move into the reference, so that those of a typical event's sequence are 1.
    periods, due = _periods(steps), np.asarray(steps.expected[:, -1])
    left = np.maximum(np.asarray(steps.sizes), 1) ** -population.depletion
    due, gained = total((due.sum(), due @ (left * np.exp(population.profile[periods]))))
    level = np.log(gained / due) if due > 0 else 0.0
    profile = population.profile - (level if len(ages) else population.profile)
    profile[fitted:] -= np.log(2) * np.arange(len(profile) - fitted)
    factors = np.exp(np.where(reference.is_baseline, point[7], level))
    reference = replace(reference, rates=reference.rates * factors)
    return SequenceEffects(reference, population._replace(profile=profile), ages)


def neg_log_prior(population: Population) -> float:
    """The log prior odds against a population: for each parameter that it uses."""
    has_profile = len(population.profile) > 1
    used = np.count_nonzero([*population[:4], population.forgetting])
    return _COST * (used + (_KNOTS + 1) * has_profile)


def _log_probabilities(point: Array, form: _Parameters, steps: Steps) -> Float[Array, " n"]:
    size = steps.expected.shape[1]
    means = jnp.where(jnp.arange(size) < size - 1, jnp.exp(point[7]), 1)[None]
    population = form.population(point)
    # Where the triggering's integral was not taken, its gain stays at 1.
    population = population._replace(profile=population.profile * steps.expected[:, -1].any())
    scaled = steps._replace(expected=steps.expected * means, rates=steps.rates * means)
    return filtered(population, scaled)[0]


def _scores(point: Array, form: _Parameters, steps: Steps) -> Float[Array, "n parameters"]:
    return jax.jacfwd(_log_probabilities)(point, form, steps)


def _ages(problem: Problem) -> Float[np.ndarray, " periods-1"]:
    """Periods that lengthen with age, from that by which a typical cascade has a few events."""
    timeline, longest = problem.history.timeline, problem.census.longest
    at = problem.history.scored()
    ages = at.elapsed - timeline.bases[at.sequences]
    holders, (_, count) = problem.team.holders, problem.census.span
    rank = min(4 * int(holders.sum(len(timeline.lengths))), count // 4)
    first = max(float(holders.smallest(ages, rank)), longest * 1e-9)
    fitted = np.exp(np.arange(np.log(longest), np.log(first), -np.log(_PERIOD)))[:0:-1]
    return np.append(fitted, longest * 2.0 ** np.arange(LATER_PERIODS))


def _periods(steps: Steps) -> np.ndarray:
    """The period in which the time before each edge lies."""
    sequences, begun = np.cumsum(np.asarray(steps.is_first)), np.asarray(steps.period)
    latest = np.maximum.accumulate(sequences + 1j * begun).imag.astype(int)
    return np.where(steps.is_first, 0, np.append(0, latest[:-1]))


def _merged(steps: Steps) -> Steps:
    """With one step for as long as a cascade's period stays the same, and its size nearly so.

    Where one gain multiplies every event, the count in such a stretch says all that its times do.
    """
    has_grown = np.diff(np.floor(_SIZES_IN_AN_E_FOLD * np.log(steps.sizes)), prepend=-1) != 0
    heads = np.flatnonzero(steps.is_first | has_grown | np.append(False, steps.period[:-1] > 0))
    expected, counts = (np.add.reduceat(a, heads) for a in (steps.expected, steps.counts))
    periods = np.maximum.reduceat(steps.period, heads)
    sizes = np.add.reduceat(steps.sizes, heads) / np.diff(heads, append=len(steps.sizes))
    return Steps(steps.is_first[heads], expected, counts, expected, periods, sizes)


def _leading(steps: Steps) -> Steps:
    """The first steps of some sequences, if there are too many in all."""
    heads, index = np.flatnonzero(steps.is_first), np.arange(len(steps.counts))
    sequences = np.cumsum(steps.is_first) - 1
    chosen = np.flatnonzero(sequences % (1 + len(heads) // _MOST_SEQUENCES) == 0)
    earliest = np.argsort((index - heads[sequences])[chosen], kind="stable")[:_MOST_STEPS]
    return Steps(*(part[chosen[np.sort(earliest)]] for part in steps))
