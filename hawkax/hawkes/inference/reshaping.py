"""What reshapes the kernels' rows, such as the marks' strength: its best value, and its draws."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from hawkax.hawkes.inference.lattice import Candidate
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.inference.shapes import Peak
from hawkax.hawkes.rows.passes import BlockedDesign, exposure
from hawkax.hawkes.terms.trigger import reshaped

_NUDGE = 1e-3  # of a prior's standard deviation
_TOLERANCE, _MAX_STEPS = 0.05, 30  # nats


class _Total(NamedTuple):
    """Some kernels at fixed rates, as one column of a design."""

    kernels: list[Any]
    rates: Float[np.ndarray, "kernels k"]
    size: int = 1

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        for term, own in zip(self.kernels, self.rates, strict=True):
            rows[: len(at), column] += at.rows(term) @ own


def climb(search: Search, leader: Candidate, enough: float = _TOLERANCE) -> tuple[Peak, Candidate]:
    """Fisher's scoring on the objective with the rates at their best, until little is promised."""
    fields, spreads = list(search.shape), np.array([each.spread for each in search.problem.shapes])
    point = np.array(list(search.shape.values()))

    def value(candidate: Candidate, at: np.ndarray) -> float:
        return candidate.score - np.sum((at / spreads) ** 2) / 2

    trace = [value(leader, point)]
    while True:
        search.problem.progress("reshaping the design")
        gradient, curvature, slopes = _derivatives(search, leader, _NUDGE * spreads)
        sizes, axes = np.linalg.eigh(curvature * np.outer(spreads, spreads))
        root = (axes / np.sqrt(1 + np.maximum(sizes, 0))) @ axes.T * spreads
        pull = root @ (gradient - point / spreads**2)
        converged = bool(pull @ pull / 2 < enough)
        if converged or len(trace) > _MAX_STEPS:
            break
        move = pull @ root
        move, rise = (
            part / max(6 * np.max(np.abs(move / spreads)), 1) for part in (move, pull @ pull)
        )
        for _ in range(4):
            search.build(dict(zip(fields, trial := point + move, strict=True)))
            # From the best so far, as a poor shape can shrink a link to zero, where it would stay.
            if (gain := value(found := search.polish(leader), trial) - trace[-1]) > -enough:
                break
            shorter = max(rise / (rise - gain) / 2, 0.1)
            move, rise = move * shorter, rise * shorter
        point, leader = trial, found
        trace.append(trace[-1] + gain)
        if converged := bool(abs(gain) < enough):
            break
    return Peak(point, root, np.tensordot(root, slopes, 1), trace, converged), leader


def _derivatives(search: Search, best: Candidate, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """The gradient in the shape, the information that the rates leave, and their roots' slopes."""
    team, count, first = search.problem.team, len(steps), len(search.priors.backgrounds)
    nudged = [
        reshaped(search.terms[first:], search.shape | {field: value + step})
        for (field, value), step in zip(search.shape.items(), steps, strict=True)
    ]
    watched = [team.holders.sum(exposure(kernels, search.history)) for kernels in nudged]
    gradient, curvature, slopes = np.zeros(count), np.zeros((count, count)), []
    for kind, target, own, rates in zip(
        search.problem.targets, search.targets, best.posteriors, best.rates, strict=True
    ):
        lead, width = search.priors.first, len(rates)
        kernels = rates[lead:].reshape(-1, search.priors.size)
        totals = [_Total([terms[j] for j in target.sources], kernels) for terms in nudged]
        due = [whole[target.columns[lead:] - lead] @ rates[lead:] for whole in watched]
        scored, whole = search.history.scored(kind), np.append(target.design.exposure, due)
        design = BlockedDesign([*target.terms, *totals], scored, whole, team)
        both = design.expand(np.pad(rates, (0, count)))
        # Each nudged total, less the kernels as they are, over its step.
        differences = (
            np.vstack(
                [-np.outer(rates * (np.arange(width) >= lead), np.ones(count)), np.eye(count)]
            )
            / steps
        )
        slope, across = both.gradient - both.exposure, both.information @ differences
        gradient += slope @ differences
        (mean, covariance), factor = own.latent, target.factor(best.setting)
        information, lifted = both.information[:width, :width], 2 * mean[:, None] * factor
        rest = 4 * information * covariance - 2 * np.diag(np.minimum(slope[:width], 0))
        precision = lifted.T @ information @ lifted + factor.T @ rest @ factor
        precision += np.diag(target.deviations(own) ** -2.0)
        given = np.linalg.solve(precision, shared := lifted.T @ across[:width])
        curvature += differences.T @ across - shared.T @ given
        slopes.append(-(factor @ given).T * np.sign(mean))
    return gradient, curvature, search.whole(slopes)


def chances(peak: Peak, spreads: Float[np.ndarray, " s"]) -> Float[np.ndarray, " s"]:
    """That each is not zero, from even odds, by the ratio of its posterior to its prior there."""
    deviations = np.linalg.norm(peak.root, axis=0)
    return expit((peak.point / deviations) ** 2 / 2 - np.log(spreads / deviations))


def offsets(
    peak: Peak, on: Float[np.ndarray, " s"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count s"]:
    """Draws of the multiples of the peak's root, in which each parameter is zero by its chance."""
    along = rng.standard_normal((count, len(on)))
    turns = np.tile(np.arange(count)[:, None] + 0.5, len(on))
    off = rng.permuted(turns, axis=0) > on * count
    for pattern in np.unique(off[off.any(axis=1)], axis=0):
        rows, root = (off == pattern).all(axis=1), peak.root[:, pattern]
        along[rows] -= (peak.point[pattern] + along[rows] @ root) @ np.linalg.pinv(root)
    return along
