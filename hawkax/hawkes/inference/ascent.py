"""The Gaussian posterior of the marginal ELBO, in which the branching structure is summed out.

The CELBO holds the parent probabilities fixed while the kernel varies, which makes its posterior
too narrow. Here they vary with it: the objective is `E[log p(events | rates)] - KL`, with each
rate the square of a Gaussian, and the expectation is an `Expansion`, so no event is touched.
The matrices are small and of many shapes, so this runs on the host and compiles nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from hawkax.hawkes.model.expansion import Expansion, Roots

# The prior variance of f is the prior mean of the branching ratio. Its own prior is log-normal.
TYPICAL_VARIANCE, LOG_VARIANCE_SPREAD = 0.3, 3.0
_MAX_STEPS = 300


class Guess(NamedTuple):
    """Where a solve starts: near these roots, with these prior variances of the weights."""

    roots: Roots
    variance: Float[np.ndarray, " k"]


class Posterior(NamedTuple):
    """The optimum for one prior, as the distribution of the roots and of the weights behind them.

    `objective` is the expected log-likelihood less `penalty`.
    """

    roots: Roots
    weights: Roots
    variance: Float[np.ndarray, " k"]
    objective: float
    penalty: float
    converged: bool


def solve(
    expansion: Expansion,
    factor: Float[np.ndarray, "p q"],
    guess: Guess,
    learn: bool,
    shared: Float[np.ndarray, "k q"],
    tolerance: float = 1e-3,
    held: Any = 0.0,
) -> Posterior:
    """Maximise the marginal ELBO by damped natural-gradient steps, from near `guess`.

    The prior variance moves too if `learn` is set. Each row of `shared` marks weights that share a
    variance; the others have variance 1. A column whose row of `factor` is zero keeps the root
    that `held` gives it, and costs nothing if that is zero too.
    """
    held = np.broadcast_to(held, len(factor))
    live, used = factor.any(axis=1) | (held != 0), factor.any(axis=0)
    learned, columns = shared[:, used].any(axis=1), np.ix_(live, live)
    ascent = _Ascent(
        _restricted(expansion, live), factor[live][:, used], held[live], shared[learned][:, used]
    )
    start = Roots(guess.roots.mean[live], guess.roots.covariance[columns])
    with np.errstate(all="ignore"):  # a step that overflows is one that loses
        last, converged = ascent.run(start, np.log(guess.variance[learned]), learn, tolerance)
    variance = guess.variance.copy()
    variance[learned] = np.exp(last.log_variance)
    roots = Roots(np.zeros(len(live)), np.zeros(2 * live.shape))
    roots.mean[live], roots.covariance[columns] = last.roots
    weights = Roots(np.zeros(factor.shape[1]), np.diag(np.exp(np.log(variance) @ shared)))
    weights.mean[used] = last.weights
    weights.covariance[np.ix_(used, used)] = last.inverse.T @ last.inverse
    return Posterior(roots, weights, variance, last.objective, last.penalty, converged)


def _restricted(whole: Expansion, live: Bool[np.ndarray, " p"]) -> Expansion:
    """The expansion in some columns, with the rates of the others at zero."""
    centre = whole.centre * live
    gradient, information = whole.slope(centre) + whole.exposure, whole.information[live][:, live]
    parts = centre[live], whole.data_term(centre), gradient[live], information
    return Expansion(*parts, whole.exposure[live], whole.stiffness)


class _Iterate(NamedTuple):
    weights: Float[np.ndarray, " q"]
    curvature: Float[np.ndarray, "q q"]  # the precision, less the prior's
    inverse: Float[np.ndarray, "q q"]  # of the precision's Cholesky factor
    log_variance: Float[np.ndarray, " k"]
    prior: Float[np.ndarray, " q"]  # each weight's precision
    variances: Float[np.ndarray, " q"]
    roots: Roots
    objective: float
    penalty: float


class _Ascent(NamedTuple):
    expansion: Expansion
    factor: Float[np.ndarray, "p q"]
    held: Float[np.ndarray, " p"]
    shared: Float[np.ndarray, "k q"]

    def run(
        self, start: Roots, log_variance: np.ndarray, learn: bool, tolerance: float
    ) -> tuple[_Iterate, bool]:
        """A full step is Newton's on the expected log-likelihood; one that loses is halved."""
        factor, damping, moves = self.factor, 0.7, None
        # Start from the regression of `start` on the prior, weighted by the data's curvature there.
        slope = np.minimum(self.expansion.slope(start.rates()[0]), 0)
        weighted = factor.T @ self._curvature(start, slope)
        force, nothing = weighted @ (start.mean - self.held), np.zeros(factor.shape[1])
        now = self._at(nothing, force, weighted @ factor, log_variance, learn)
        for _ in range(_MAX_STEPS if np.isfinite(now.objective) else 0):
            force, target, step = moves = moves or self._moves(now)
            log_variance = now.log_variance + damping * learn * step
            pull = now.prior * (1 - damping) - np.exp(-log_variance @ self.shared)
            curvature = now.curvature + damping * (target - now.curvature)
            force = damping * force + pull * now.weights
            trial = self._at(now.weights, force, curvature, log_variance, learn)
            gain = trial.objective - now.objective
            done = abs(gain) < tolerance * damping and (gain > 0 or damping < 0.1)
            if gain > 0:
                now, moves, damping = trial, None, min(1.3 * damping, 0.9)
            else:
                damping /= 2
            if done:
                return now, True
        return now, False

    def _curvature(self, roots: Roots, slope: np.ndarray) -> Float[np.ndarray, "p p"]:
        second_moment = roots.mean[:, None] * roots.mean + roots.covariance
        curvature = 4 * self.expansion.information * second_moment
        curvature.flat[:: len(slope) + 1] -= 2 * slope
        return curvature

    def _moves(self, now: _Iterate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data's force on the weights and its curvature, and the step of the log variances."""
        (mean, covariance), factor = now.roots, self.factor
        slope = self.expansion.slope(mean**2 + covariance.diagonal())
        force = (2 * slope * mean - 4 * (self.expansion.information * covariance) @ mean) @ factor
        # MacKay's update, as a Newton step: compare the weights' size with the number determined.
        size = self.shared @ (now.prior * now.weights**2)
        determined = self.shared @ (1 - now.prior * now.variances)
        gradient = (size - determined) / 2 - _surprise(now.log_variance) / LOG_VARIANCE_SPREAD
        step = gradient / (np.maximum(size, np.abs(determined)) / 2 + LOG_VARIANCE_SPREAD**-2)
        target = factor.T @ self._curvature(now.roots, slope) @ factor
        return force, target, np.minimum(np.maximum(step, -1), 1)

    def _at(
        self, base: Any, force: Any, curvature: np.ndarray, log_variance: np.ndarray, learn: bool
    ) -> _Iterate:
        log_prior = -log_variance @ self.shared
        precision = curvature.copy()
        precision.flat[:: len(base) + 1] += (prior := np.exp(log_prior))
        cholesky, indefinite = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        inverse = cholesky * np.nan if indefinite else lapack.dtrtri(cholesky, lower=True)[0]
        weights, spread = base + inverse @ force @ inverse, self.factor @ inverse.T
        roots = Roots(self.held + self.factor @ weights, spread @ spread.T)
        variances = (inverse**2).sum(axis=0)
        penalty = prior @ (weights**2 + variances) - len(base) - log_prior.sum()
        penalty += learn * (surprise := _surprise(log_variance)) @ surprise
        penalty = penalty / 2 - np.log(inverse.diagonal()).sum()
        objective = self.expansion.expected(*roots.rates()) - penalty
        parts = weights, curvature, inverse, log_variance, prior, variances, roots
        return _Iterate(*parts, float(objective), float(penalty))


def _surprise(log_variance: np.ndarray) -> np.ndarray:
    return (log_variance - math.log(TYPICAL_VARIANCE)) / LOG_VARIANCE_SPREAD
