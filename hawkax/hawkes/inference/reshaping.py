"""What reshapes the kernels' rows, such as the marks' strength: its best value, and its draws."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from hawkax.hawkes.inference import scoring
from hawkax.hawkes.inference.lattice import Candidate
from hawkax.hawkes.inference.problem import on_by_chance
from hawkax.hawkes.inference.scoring import Peak
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.inference.solve import Posterior
from hawkax.hawkes.inference.targets import Target
from hawkax.hawkes.rows.passes import BlockedDesign
from hawkax.hawkes.terms.base import Setting

_TOLERANCE, _MAX_STEPS = 0.05, 40  # nats
_LONGEST_STEP = 1 / 6  # of a prior's standard deviation


class _Slopes(NamedTuple):
    """A column for each shape parameter: the derivative of some kernels' sum, at fixed rates."""

    kernels: list[Any]
    rates: Float[np.ndarray, "kernels k"]
    names: tuple[str, ...]
    source: None = None  # as a kernel has, so that it gets their gain

    @property
    def size(self) -> int:
        return len(self.names)

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        for term, own in zip(self.kernels, self.rates, strict=True):
            rows[: len(at), column : column + self.size] += term._row_slopes(at, own, self.names)


def climb(search: Search, leader: Candidate, enough: float = _TOLERANCE) -> tuple[Peak, Candidate]:
    """Maximise the ELBO plus the log prior over the shape, with the posterior at its best."""
    fields, spreads = list(search.shape), np.array([each.spread for each in search.problem.shapes])
    found, slopes = leader, np.zeros(0)

    def evaluate(point: np.ndarray) -> float:
        nonlocal found
        if (shape := dict(zip(fields, point, strict=True))) != search.shape:
            search.build(shape)
            # From the best so far, as a poor shape can shrink a link to zero, where it would stay.
            found = search.polish(leader)
        return found.score - np.sum((point / spreads) ** 2) / 2

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal leader, slopes
        search.problem.progress("reshaping the design")
        gradient, information, slopes = _derivatives(search, leader := found)
        return gradient - point / spreads**2, information

    start = np.array(list(search.shape.values()))
    limits: dict[str, Any] = {"enough": enough, "max_steps": _MAX_STEPS, "longest": _LONGEST_STEP}
    peak = scoring.climb(evaluate, derivatives, start, spreads, **limits)
    return peak._replace(shift=np.tensordot(peak.root, slopes, 1)), found


def _derivatives(search: Search, best: Candidate) -> tuple[np.ndarray, ...]:
    """The gradient in the shape, the information that the rates leave, and their roots' slopes.

    To first order a change of shape is one more column for each parameter, with a coefficient of
    zero. So the expansion that gives the rates' gradient and information gives the shape's too.
    """
    team, names, lead = search.problem.team, tuple(search.shape), search.priors.first
    kernels: list[Any] = search.terms[len(search.priors.backgrounds) :]
    count = len(names)
    watched = np.hstack([term._exposure_slopes(search.history, names) for term in kernels])
    watched = team.holders.sum(watched)
    gradient, curvature, slopes = np.zeros(count), np.zeros((count, count)), []
    for kind, target, own, rates in zip(
        search.problem.targets, search.targets, best.posteriors, best.rates, strict=True
    ):
        added = _Slopes(
            [kernels[j] for j in target.sources],
            rates[lead:].reshape(-1, search.priors.size),
            names,
        )
        due = watched[:, target.columns[lead:] - lead] @ rates[lead:]
        scored, whole = search.history.scored(kind), np.append(target.design.exposure, due)
        design = BlockedDesign([*target.terms, added], scored, whole, team, compact=True)
        slope, information, shift = profiled(design, target, own, best.setting)
        gradient, curvature = gradient + slope, curvature + information
        slopes.append(shift)
    return gradient, curvature, search.whole(slopes)


def profiled(
    design: BlockedDesign, target: Target, found: Posterior, setting: Setting
) -> tuple[Float[np.ndarray, " s"], Float[np.ndarray, "s s"], Float[np.ndarray, "s p"]]:
    """For columns that follow a target's own in a design, and have coefficients of zero.

    Returns their gradient, the information that the target's rates leave for them, and how the
    roots of those rates move with each.
    """
    (mean, covariance), factor = found.latent, target.factor(setting)
    rates, width = found.latent.squared().mean, len(mean)
    both = design.expand(np.pad(rates, (0, len(design.exposure) - width)))
    slope, across = both.gradient - both.exposure, both.information[:, width:]
    information, lifted = both.information[:width, :width], 2 * mean[:, None] * factor
    rest = 4 * information * covariance - 2 * np.diag(np.minimum(slope[:width], 0))
    precision = lifted.T @ information @ lifted + factor.T @ rest @ factor
    precision += np.diag(target.deviations(found) ** -2.0)
    given = np.linalg.solve(precision, shared := lifted.T @ across[:width])
    return slope[width:], across[width:] - shared.T @ given, -(factor @ given).T * np.sign(mean)


def chances(peak: Peak, spreads: Float[np.ndarray, " s"]) -> Float[np.ndarray, " s"]:
    """That each is not zero, from even odds, by the ratio of its posterior to its prior there."""
    deviations = np.linalg.norm(peak.root, axis=0)
    return expit((peak.point / deviations) ** 2 / 2 - np.log(spreads / deviations))


def offsets(
    peak: Peak, on: Float[np.ndarray, " s"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count s"]:
    """Draws of the multiples of the peak's root, in which each parameter is zero by its chance."""
    along = rng.standard_normal((count, len(on)))
    off = ~on_by_chance(rng, on, count)
    for pattern in np.unique(off[off.any(axis=1)], axis=0):
        rows, root = (off == pattern).all(axis=1), peak.root[:, pattern]
        along[rows] -= (peak.point[pattern] + along[rows] @ root) @ np.linalg.pinv(root)
    return along
