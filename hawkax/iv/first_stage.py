"""How the treatment depends on the instruments: its strength, and a posterior for it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import warn
from hawkax.core.grouping import group_sums
from hawkax.iv.instruments import Instruments
from hawkax.iv.problem import MANY_TREATMENTS, Problem

_WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)
# A coefficient's prior variance, in units of its sampling variance, is a level times a power of
# the spectrum times a half-Cauchy square. The lowest level leaves room for a slight bend that
# the data cannot confirm; a lower one would trust a straight first stage too far.
_LEVELS, _POWERS = 10 ** np.arange(-0.5, 8, 0.5), np.array([0, 0.5, 1])
_LOCAL = 10 ** np.arange(-3, 4.1, 0.5)
_LOCAL_CHANCES = np.sqrt(_LOCAL) / (1 + _LOCAL)


class FirstStage(NamedTuple):
    """For each treatment: its residual, what shrinkage took off its coefficients, and their
    posterior covariance."""

    residuals: Float[np.ndarray, "n d"]
    noise: Float[np.ndarray, "k d"]
    covariance: Float[np.ndarray, "d k k"]


def check_strength(problem: Problem, instruments: Instruments, *, linear: bool) -> float:
    """The first-stage F statistic, with a warning if it is too low or suspiciously high.

    It is the best over nested sets of instrument functions, or that of z itself if `linear`.
    Several treatments get the F of their weakest combination (Cragg and Donald, 1993), and an
    image the F of the strongest among its leading principal components.
    """
    x, wide = problem.within(problem.x), problem.x.shape[1] > MANY_TREATMENTS and not linear
    if wide:
        x = x @ np.linalg.svd(problem.take(x, 1000), full_matrices=False)[2][:MANY_TREATMENTS].T
    values, fixed = instruments.values, instruments.fixed
    coefficients, squares = problem.total((values.T @ x, x.T @ x))
    count, free = problem.count, values.shape[1] - fixed
    spread, axes = np.linalg.eigh(squares - coefficients[:fixed].T @ coefficients[:fixed])
    whitened = coefficients[fixed:] @ axes / np.sqrt(np.maximum(spread, 1e-9 * count))
    extras = [0] if linear and instruments.linear else [0, 1, 2, 4, 8, 16, 32, free]
    best, share = 0.0, 0.0
    for size in {min(instruments.linear + extra, free) for extra in extras} - {0}:
        shares = np.linalg.eigvalsh(whitened[:size].T @ whitened[:size]).clip(0, 1 - 1e-12)
        found, share = shares[-1 if wide else 0], max(share, shares[0])
        best = max(best, found / (1 - found) * (count - fixed - size) / size)
    best /= _design_effect(problem, instruments, x[:, 0])
    if share > 0.999:
        warn(
            "the instrument equals or all but determines the treatment, so this is a direct "
            "regression and removes no confounding"
        )
    elif best < _WEAK:
        warn(
            f"the instrument is weak or unrelated to the treatment (first-stage F {best:.3g}, "
            f"below {_WEAK:g}); the estimate may be biased and its intervals too narrow"
        )
    return float(best)


def _design_effect(problem: Problem, instruments: Instruments, x: np.ndarray) -> float:
    """By how much clusters raise the variance of the first stage's leading coefficient."""
    values, fixed = instruments.values, instruments.fixed
    if problem.clusters is None or values.shape[1] == fixed:
        return 1.0
    known = values[:, : fixed + max(instruments.linear, 1)]
    scores = known[:, fixed:] * (x - known @ (x @ known))[:, None]
    return max(np.sum(group_sums(problem.clusters, scores) ** 2) / (np.sum(scores**2) + 1e-300), 1)


def shrink(problem: Problem, instruments: Instruments) -> FirstStage:
    """Regress each treatment on the instruments, under a hierarchical horseshoe prior."""
    values, fixed, linear, spectrum, *_ = instruments
    x, size = problem.within(problem.x), values.shape[1]
    raw = problem.total(values.T @ x)
    squares = problem.total(np.sum((x - values @ raw) ** 2, axis=0))
    variances = squares / max(problem.count - size, 1) + 1e-12
    noise, covariance = np.zeros_like(raw), np.multiply.outer(variances, np.eye(size))
    groups = [(slice(fixed + linear, size), spectrum, True)] if spectrum.size else []
    if linear > 2:  # two coefficients cannot teach each other their scale
        groups.append((slice(fixed, fixed + linear), np.ones(linear), False))
    for k, variance in enumerate(variances):
        for rows, decay, bends in groups:
            scores = raw[rows, k] / np.sqrt(variance)
            mean, spread, straight = _horseshoe(scores, decay)
            # A first stage that is seen to bend has more bends unseen, so it is not shrunk.
            share, taken = straight if bends else 1, scores - mean
            noise[rows, k] = share * taken * np.sqrt(variance)
            rest = np.eye(len(scores)) + share * np.outer(taken, taken)
            covariance[k, rows, rows] = variance * (share * spread + (1 - share) * rest)
    return FirstStage(x - values @ (raw - noise), noise, covariance)


def _horseshoe(scores: np.ndarray, decay: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior mean and covariance of the means of independent unit normals; and the chance
    that all are zero, at even odds against this prior."""
    from scipy.special import expit, logsumexp, softmax

    scales = np.multiply.outer(_LEVELS, decay ** _POWERS[:, None]).reshape(-1, len(decay))
    prior = np.multiply.outer(scales, _LOCAL)
    logs = (
        np.log(_LOCAL_CHANCES / _LOCAL_CHANCES.sum())
        - (scores[:, None] ** 2 / (1 + prior) + np.log1p(prior)) / 2
    )
    totals = logsumexp(logs, axis=2).sum(axis=1)
    chances, local = softmax(totals), softmax(logs, axis=2)
    kept, squared = (np.sum(local * (prior / (1 + prior)) ** power, axis=2) for power in (1, 2))
    mean, within = chances @ kept * scores, chances @ (kept + (squared - kept**2) * scores**2)
    between = kept * scores - mean
    evidence = logsumexp(totals) - np.log(len(totals))
    zero = float(expit(-scores @ scores / 2 - evidence))
    return mean, np.diag(within) + between.T @ (chances[:, None] * between), zero
