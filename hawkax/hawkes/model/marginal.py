"""The Gaussian posterior of the marginal ELBO, in which the branching structure is summed out.

The CELBO holds the parent probabilities fixed while the kernel varies, which makes its posterior
too narrow. Here they vary with it: the objective is `E[log p(events | rates)] - KL`, with each
rate the square of a Gaussian, and the expectation is an `Expansion`, so no event is touched.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hawkax.core.linalg import log_determinant, solve_lower
from hawkax.hawkes.model.expansion import AnyArray, Expansion

# The prior variance of f is the prior mean of the branching ratio. Its own prior is log-normal.
TYPICAL_VARIANCE, LOG_VARIANCE_SPREAD = 0.3, 3.0
_MAX_STEPS = 300


class Roots(NamedTuple):
    """A Gaussian distribution of the signed square roots of the rates."""

    mean: Float[AnyArray, " p"]
    covariance: Float[AnyArray, "p p"]

    def rates(self) -> tuple[Float[AnyArray, " p"], Float[AnyArray, "p p"]]:
        """The mean and covariance of the squares."""
        mean, covariance = self
        outer = mean[:, None] * mean[None, :]
        return mean**2 + covariance.diagonal(), (4 * outer + 2 * covariance) * covariance


class Guess(NamedTuple):
    """Where a solve starts: near these roots, with these prior variances of the weights."""

    roots: Roots
    variance: AnyArray


class Posterior(NamedTuple):
    """The optimum for one prior, as the distribution of the roots and of the weights behind them.

    `objective` is the expected log-likelihood less `penalty`.
    """

    roots: Roots
    weights: Roots
    variance: Float[Array, " k"]
    objective: Float[Array, ""]
    penalty: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _Iterate(NamedTuple):
    weights: Float[Array, " p"]
    precision: Float[Array, "p p"]
    log_variance: Float[Array, " k"]
    covariance: Float[Array, "p p"]
    roots: Roots
    objective: Float[Array, ""]
    penalty: Float[Array, ""]


@jax.jit
def solve(
    expansion: Expansion,
    factor: Float[Array, "p q"],
    guess: Guess,
    learn: bool,
    shared: Float[Array, "k q"],
    tolerance: float = 1e-3,
) -> Posterior:
    """Maximise the marginal ELBO by damped natural-gradient steps, from near `guess`.

    The prior variance moves too if `learn` is set. A full step is Newton's on the expected
    log-likelihood; one that lowers the objective is halved. Each row of `shared` marks weights
    that share a variance; the others have variance 1.
    """
    size, dtype = factor.shape[1], factor.dtype

    def prior_precision(log_variance: Array) -> Array:
        return jnp.exp(-jnp.dot(log_variance, shared))

    def surprise(log_variance: Array) -> Array:
        return (log_variance - math.log(TYPICAL_VARIANCE)) / LOG_VARIANCE_SPREAD

    def curvature(roots: Roots, slope: Array) -> Array:
        second_moment = jnp.outer(roots.mean, roots.mean) + roots.covariance
        return 4 * expansion.information * second_moment - 2 * jnp.diag(slope)

    def evaluate(base: Array, force: Array, precision: Array, log_variance: Array) -> _Iterate:
        cholesky = jnp.linalg.cholesky(precision)
        inverse = solve_lower(cholesky, jnp.eye(size, dtype=dtype))
        covariance = inverse.T @ inverse
        weights = base + covariance @ force
        roots = Roots(factor @ weights, factor @ covariance @ factor.T)
        prior = prior_precision(log_variance)
        terms = prior * (weights**2 + jnp.diag(covariance)) - 1 - jnp.log(prior)
        penalty = (jnp.sum(terms) + log_determinant(cholesky)) / 2
        penalty += jnp.where(learn, jnp.sum(surprise(log_variance) ** 2) / 2, 0)
        objective = expansion.expected(*roots.rates()) - penalty
        return _Iterate(weights, precision, log_variance, covariance, roots, objective, penalty)

    def variance_step(now: _Iterate) -> Array:
        # MacKay's update, as a Newton step: compare the weights' size with the number determined.
        prior = prior_precision(now.log_variance)
        size = shared @ (prior * now.weights**2)
        determined = shared @ (1 - prior * jnp.diag(now.covariance))
        gradient = (size - determined) / 2 - surprise(now.log_variance) / LOG_VARIANCE_SPREAD
        step = gradient / (jnp.maximum(size, jnp.abs(determined)) / 2 + LOG_VARIANCE_SPREAD**-2)
        return jnp.where(learn, jnp.clip(step, -1, 1), 0)

    def advance(
        carry: tuple[_Iterate, Array, Array, Array],
    ) -> tuple[_Iterate, Array, Array, Array]:
        now, damping, steps, _ = carry
        slope = expansion.slope(now.roots.rates()[0])
        spread = (expansion.information * now.roots.covariance) @ now.roots.mean
        log_variance = now.log_variance + damping * variance_step(now)
        old, new = prior_precision(now.log_variance), prior_precision(log_variance)
        force = factor.T @ (2 * slope * now.roots.mean - 4 * spread)
        force = damping * (force - old * now.weights) - (new - old) * now.weights
        target = factor.T @ curvature(now.roots, slope) @ factor
        precision = (1 - damping) * (now.precision - jnp.diag(old)) + damping * target
        trial = evaluate(now.weights, force, precision + jnp.diag(new), log_variance)
        gain = trial.objective - now.objective
        better = gain > 0  # false for the NaN of an indefinite precision
        kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), trial, now)
        done = (jnp.abs(gain) < tolerance * damping) & (better | (damping < 0.1))
        return (
            kept,
            jnp.where(better, jnp.minimum(1.3 * damping, 0.9), damping / 2),
            steps + 1,
            done,
        )

    # Start from the regression of `guess` on the prior, weighted by the data's curvature there.
    start, log_variance = guess.roots, jnp.log(guess.variance)
    weighted = factor.T @ curvature(start, jnp.minimum(expansion.slope(start.rates()[0]), 0))
    precision = weighted @ factor + jnp.diag(prior_precision(log_variance))
    first = evaluate(jnp.zeros(size, dtype), weighted @ start.mean, precision, log_variance)
    last, _, steps, done = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < _MAX_STEPS),
        advance,
        (first, jnp.asarray(0.7, dtype), jnp.asarray(0), jnp.asarray(False)),
    )
    return Posterior(
        last.roots,
        Roots(last.weights, last.covariance),
        jnp.exp(last.log_variance),
        last.objective,
        last.penalty,
        steps,
        done,
    )
