"""The Laplace Bayesian Poisson process (Walder and Bishop, 2017): intensity f^2 / 2."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float

from hawkax.core import implicit, validate
from hawkax.core.constraints import unwrapped
from hawkax.core.distributions import Gamma
from hawkax.core.estimate import levels
from hawkax.core.linalg import log_determinant, solve_lower
from hawkax.core.precision import exact_products
from hawkax.core.special import square_quantile
from hawkax.hawkes.poisson.bases import Basis
from hawkax.kernels.base import as_points

_MAX_STEPS = 100


class HalfSquare(eqx.Module):
    """The distribution of f^2 / 2 for a normal f: a scaled non-central chi-square."""

    latent_mean: Float[Array, " n"]
    latent_variance: Float[Array, " n"]

    @property
    def mean(self) -> Float[Array, " n"]:
        """E[f^2 / 2]."""
        return (self.latent_mean**2 + self.latent_variance) / 2

    def gamma(self) -> Gamma:
        """The Gamma distribution with the same mean and variance."""
        variance = self.latent_variance * (self.latent_mean**2 + self.latent_variance / 2)
        return Gamma(self.mean**2 / variance, variance / self.mean)

    def quantile(self, q: float) -> Float[np.ndarray, " n"]:
        """The exact quantile, on the host."""
        return square_quantile(self.latent_mean, self.latent_variance, levels(q)) / 2


class Laplace(eqx.Module):
    """A normal distribution of the weights: the mode, and the Cholesky factor of the precision."""

    mode: Float[Array, " k"]
    cholesky: Float[Array, "k k"]
    converged: Bool[Array, ""]


class LaplacePoisson(eqx.Module):
    """A fitted Poisson process. Check `weights.converged`."""

    basis: Basis
    weights: Laplace
    log_evidence: Float[Array, ""]

    def intensity(self, x: Float[ArrayLike, "n ..."]) -> HalfSquare:
        """The posterior of the intensity at each point."""
        features = self.basis.features(x)
        variance = jnp.sum(solve_lower(self.weights.cholesky, features.T) ** 2, axis=0)
        return HalfSquare(features @ self.weights.mode, variance)


def laplace_poisson(
    basis: Basis,
    points: Float[ArrayLike, "n ..."],
    *,
    limits: Float[ArrayLike, "sequences ..."] | None = None,
    counts: Float[ArrayLike, " n"] | None = None,
) -> LaplacePoisson:
    """The Laplace approximation about the mode at which f is positive at every point.

    Everything in the result is differentiable in the basis's hyperparameters, to any order.

    Args:
        points: the events of all sequences, between 0 and `basis.length`.
        limits: how far each sequence was watched; by default, one sequence over the whole domain.
        counts: a weight for each point. Zero marks padding.
    """
    basis, rows = unwrapped(basis), as_points(points)
    counts = jnp.ones(len(rows), rows.dtype) if counts is None else jnp.asarray(counts, rows.dtype)
    inside = (rows >= 0) & (rows <= jnp.reshape(jnp.asarray(basis.length, rows.dtype), (1, -1)))
    message = "points must lie between 0 and the basis's length; shift them, or lengthen it"
    usable = validate.require(inside | (counts[:, None] == 0), message)
    return _laplace_poisson(basis, rows, limits, counts, jnp.asarray(usable))


@eqx.filter_jit
@exact_products
def _laplace_poisson(
    basis: Basis, points: Array, limits: Any, counts: Array, usable: Array
) -> LaplacePoisson:
    features = basis.features(points)
    ends = jnp.asarray(basis.length, features.dtype)[None] if limits is None else limits
    identity = jnp.eye(features.shape[1], dtype=features.dtype)
    precision = identity + jnp.sum(jax.vmap(basis.integral)(ends), axis=0).astype(features.dtype)
    # Regressing a constant on the points gives a start at which f is positive.
    weighted = features.T * counts[None, :]
    flat = jnp.linalg.solve(weighted @ features + identity, weighted.sum(axis=1))
    start = flat * jnp.sqrt(2 * counts.sum() / jnp.maximum(flat @ precision @ flat, 1e-30))
    found = find_mode(*jax.lax.stop_gradient((features, counts, precision, start)))
    still = jax.lax.stop_gradient(_newton(features, counts, precision, found.mode)[1])
    mode = implicit.root(
        jax.grad(lambda weights: log_density(features, counts, precision, weights)),
        found.mode,
        lambda right: cho_solve((still, True), right),
    )
    cholesky = _newton(features, counts, precision, mode)[1]
    joint = log_density(features, counts, precision, mode) - counts.sum() * jnp.log(2)
    weights = Laplace(mode, cholesky, found.converged & usable)
    return LaplacePoisson(basis, weights, joint - log_determinant(cholesky) / 2)


def log_density(
    features: Float[Array, "n k"],
    counts: Float[Array, " n"],
    precision: Float[Array, "k k"],
    weights: Float[Array, " k"],
) -> Float[Array, ""]:
    """sum_i counts_i log f_i^2 - w^T precision w / 2, with f = features @ w."""
    squares = jnp.where(counts > 0, features @ weights, 1) ** 2
    return counts @ jnp.log(squares) - weights @ precision @ weights / 2


def find_mode(
    features: Float[Array, "n k"],
    counts: Float[Array, " n"],
    precision: Float[Array, "k k"],
    start: Float[Array, " k"],
) -> Laplace:
    """Maximise `log_density` by Newton's method.

    It is concave only while f keeps its signs at the points, so no step may change one.
    """
    tolerance = jnp.sqrt(jnp.finfo(features.dtype).eps)

    def advance(carry: tuple[Laplace, Array]) -> tuple[Laplace, Array]:
        weights = carry[0].mode
        step, cholesky = _newton(features, counts, precision, weights)
        shrinkage = -(features @ step) / jnp.where(counts > 0, features @ weights, jnp.inf)
        length = 0.8 / jnp.max(shrinkage, initial=0.8)
        done = jnp.sum((step @ cholesky) ** 2) < tolerance
        return Laplace(weights + length * step, cholesky, done), carry[1] + 1

    first = Laplace(start, precision, jnp.asarray(False)), jnp.asarray(0)
    return jax.lax.while_loop(lambda c: ~c[0].converged & (c[1] < _MAX_STEPS), advance, first)[0]


def _newton(
    features: Array, counts: Array, precision: Array, weights: Array
) -> tuple[Array, Array]:
    """Newton's step, and the Cholesky factor of precision + 2 sum_i counts_i e_i e_i^T / f_i^2."""
    f = jnp.where(counts > 0, features @ weights, 1)
    cholesky = jnp.linalg.cholesky(
        precision + features.T @ (features * (2 * counts / f**2)[:, None])
    )
    gradient = (2 * counts / f) @ features - precision @ weights
    return cho_solve((cholesky, True), gradient), cholesky
