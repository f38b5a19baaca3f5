"""Learning a branching ratio that moves, with the terms' rates integrated out.

The path's posterior is Laplace's approximation, in the ELBO at its best for each path.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from hawkax.hawkes.inference import scoring
from hawkax.hawkes.inference.lattice import Candidate
from hawkax.hawkes.inference.reshaping import profiled
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.records.ratio_path import RatioPath
from hawkax.hawkes.rows.passes import BlockedDesign
from hawkax.hawkes.rows.points import Points

_TIMESCALES = 1 / 8, 1 / 2, 2.0  # in lengths of the record, each as likely as another
# The standard deviation of the log ratio is log-normal, with this median and spread.
_TYPICAL, _SPREAD = 0.4, 1.0
_DEVIATIONS = _TYPICAL * np.exp(np.linspace(-4, 2, 61))
_LONGEST_STEP = 1.0  # in the log ratio


class Slopes(NamedTuple):
    """The ELBO's gradient and information in the log ratios, and how each type's roots follow."""

    gradient: Float[np.ndarray, "paths periods"]
    information: Float[np.ndarray, "paths periods periods"]
    shifts: list[Float[np.ndarray, "periods own"]]


class PathPosterior(NamedTuple):
    """A path is `ratio.logs + normal @ root`.

    Attributes:
        slopes: at `ratio`.
        log_prior: of the path and its hyperparameters, less the path's complexity.
    """

    ratio: RatioPath
    root: Float[np.ndarray, "paths periods periods"]
    slopes: Slopes
    log_prior: float

    @property
    def leverages(self) -> Float[np.ndarray, "paths periods"]:
        """The degrees of freedom that each period takes."""
        return np.maximum(np.sum(self.root.mT @ self.root * self.slopes.information, axis=-1), 0)


def slopes_at(search: Search, best: Candidate) -> Slopes:
    """A change in one period's log ratio is a further column: the triggering in that period."""
    ratio = cast(RatioPath, search.problem.frame.ratio)
    (paths, periods), first = ratio.logs.shape, search.priors.first
    history, holders = search.history, search.problem.team.holders
    found = Slopes(np.zeros((paths, periods)), np.zeros((paths, periods, periods)), [])
    each = zip(search.problem.targets, search.targets, best.posteriors, best.rates, strict=True)
    for kind, target, own, rates in each:

        def extend(at: Points, rows: np.ndarray, rates: np.ndarray = rates) -> None:
            columns = len(rates) + ratio.periods(at.times)
            rows[np.arange(len(at)), columns] = rows[:, first : len(rates)] @ rates[first:]

        due = np.zeros(periods)
        if history.reports is None:
            kernels = target.terms[len(search.priors.backgrounds) :]
            edges = np.concatenate([[-np.inf], ratio.edges[1:-1], [np.inf]])
            for term, part in zip(
                kernels, rates[first:].reshape(-1, search.priors.size), strict=True
            ):
                due += holders.sum(history.by_period(term, part, edges))
        whole = np.append(target.design.exposure, due)
        design = BlockedDesign(
            target.terms, history.scored(kind), whole, search.problem.team, extend
        )
        gradient, information, shift = profiled(design, target, own, best.setting)
        found.gradient[kind % paths] += gradient
        found.information[kind % paths] += information
        found.shifts.append(shift)
    return found


def learned(
    ratio: RatioPath,
    weights: Float[np.ndarray, "paths periods"],
    slopes: Slopes,
    evaluate: Callable[[RatioPath], float],
    differentiate: Callable[[], Slopes],
) -> PathPosterior:
    """Choose the hyperparameters on the quadratic that the slopes give, and climb under them.

    Args:
        weights: under which each path's mean is zero, so that its level is the kernels' alone.
        evaluate, differentiate: give the ELBO at a path, and the slopes at the last one.
    """
    ratio, log_prior = _best_prior(ratio, weights, slopes)
    factor = np.sqrt(ratio.variance) * _factor(ratio, weights)
    scale = 1 / np.linalg.norm(factor, axis=-1).max()
    known: Any = slopes

    def at(point: np.ndarray) -> RatioPath:
        return ratio.at(np.einsum("kij,kj->ki", factor, point))

    def value(point: np.ndarray) -> float:
        nonlocal known
        known = known if point is start else None
        return evaluate(at(point)) - float(np.sum(point**2)) / 2

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal known, slopes
        known = slopes = known or differentiate()
        gradient = np.einsum("kij,ki->kj", factor, slopes.gradient) - point
        return gradient, factor.mT @ slopes.information @ factor

    start = np.einsum("kji,ki->kj", np.linalg.pinv(factor, 1e-9), ratio.logs)
    limits: dict[str, Any] = {"enough": 0.05 * len(start), "max_steps": 8}
    peak = scoring.climb(
        value, derivatives, start, 1 + 0 * start, longest=_LONGEST_STEP * scale, **limits
    )
    log_prior += np.linalg.slogdet(peak.root)[1].sum() - np.sum(peak.point**2) / 2
    return PathPosterior(at(peak.point), peak.root @ factor.mT, slopes, float(log_prior))


def _best_prior(ratio: RatioPath, weights: np.ndarray, slopes: Slopes) -> tuple[RatioPath, float]:
    """The path with its likeliest hyperparameters; and what summing over them adds to its score."""
    pulls = slopes.gradient + np.einsum("kij,kj->ki", slopes.information, ratio.logs)
    priors = -((np.log(_DEVIATIONS / _TYPICAL) / _SPREAD) ** 2) / 2
    priors -= np.logaddexp.reduce(priors) + np.log(len(_TIMESCALES))
    timescales, table = np.ptp(ratio.edges) * np.array(_TIMESCALES), []
    for timescale in timescales:
        factor = _factor(replace(ratio, timescale=timescale), weights)
        sizes, axes = np.linalg.eigh(factor.mT @ slopes.information @ factor)
        along = np.einsum("kij,ki->kj", factor @ axes, pulls).ravel()
        grown = 1 + np.outer(_DEVIATIONS**2, np.maximum(sizes, 0))
        table.append((_DEVIATIONS**2 * ((1 / grown) @ along**2) - np.log(grown).sum(axis=1)) / 2)
    posterior = np.array(table) + priors
    row, column = np.unravel_index(np.argmax(posterior), posterior.shape)
    best = replace(
        ratio, variance=float(_DEVIATIONS[column] ** 2), timescale=float(timescales[row])
    )
    paces = np.log(np.outer(-np.expm1(-2 * ratio.period / timescales), _DEVIATIONS**2)) / 2
    doubt = np.sum(softmax(posterior) * (paces - paces[row, column]) ** 2) ** 0.5
    best = replace(best, pace_doubt=float(doubt))
    return best, float(np.logaddexp.reduce(posterior.ravel()) - table[row][column])


def _factor(ratio: RatioPath, weights: np.ndarray) -> Float[np.ndarray, "paths periods periods"]:
    """A square root of the prior's correlation, with each path's weighted mean taken out."""
    steps = np.arange(weights.shape[1])
    factor = np.tril(ratio.memory ** np.abs(steps[:, None] - steps[None]))
    factor[:, 1:] *= np.sqrt(1 - ratio.memory**2)
    return factor[None] - (weights @ factor)[:, None]
