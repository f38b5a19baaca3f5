"""The sparse Gaussian process whose square is an intensity (Lloyd et al., 2015)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.constraints import unwrapped
from hawkax.core.distributions import Whitened
from hawkax.core.errors import InputError
from hawkax.core.linalg import solve_lower, stable_cholesky
from hawkax.core.precision import exact_products
from hawkax.core.special import expected_log_square
from hawkax.kernels import RBF, Kernel
from hawkax.kernels.base import as_points, resolves


class SparseProcess(eqx.Module):
    """A zero-mean Gaussian process f, with f(inducing) = cholesky(K_zz) @ w and w ~ N(0, I)."""

    covariance: Kernel
    inducing: Float[ArrayLike, "m ..."]

    def projection(self, x: Float[ArrayLike, "n ..."]) -> Float[Array, "n m"]:
        """The matrix A with E[f(x) | w] = A @ w."""
        return solve_lower(self._cholesky(), self.covariance(self.inducing, x)).T

    @exact_products
    def marginals(
        self, weights: Whitened, x: Float[ArrayLike, "n ..."]
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The mean and variance of f at each point, when w follows `weights`."""
        projection = self.projection(x)
        unexplained = self.covariance.diagonal(x) - jnp.sum(projection**2, axis=1)
        explained = jnp.sum((projection @ weights.factor) ** 2, axis=1)
        return projection @ weights.mean, jnp.maximum(unexplained, 0) + explained

    @exact_products
    def squared_integral(
        self, weights: Whitened, lower: Float[ArrayLike, "..."], upper: Float[ArrayLike, "..."]
    ) -> Float[Array, ""]:
        """E[integral of f^2] over the box from `lower` to `upper`, in closed form. RBF only.

        It is `variance * volume + trace((E[w w^T] - I) L^-1 Psi L^-T)`, where Psi is the integral
        of k(z, x) k(x, z') and L is the Cholesky factor of K_zz.
        """
        if not isinstance(self.covariance, RBF):
            raise InputError(f"the closed form needs RBF, not {type(self.covariance).__name__}")
        z = as_points(self.inducing)
        lengthscale, lower, upper = (
            jnp.broadcast_to(jnp.asarray(value, z.dtype), (1, 1, z.shape[1]))
            for value in (self.covariance.lengthscale, lower, upper)
        )
        variance = jnp.asarray(self.covariance.variance, z.dtype)
        middle, apart = (z[:, None] + z[None]) / 2, z[:, None] - z[None]
        inside = erf((upper - middle) / lengthscale) - erf((lower - middle) / lengthscale)
        overlap = jnp.exp(-((apart / lengthscale) ** 2) / 4) * lengthscale * jnp.sqrt(jnp.pi) / 2
        psi = variance**2 * jnp.prod(overlap * inside, axis=-1)
        cholesky = self._cholesky()
        whitened = solve_lower(cholesky, solve_lower(cholesky, psi).T)
        second = jnp.outer(weights.mean, weights.mean) + weights.factor @ weights.factor.T
        return variance * jnp.prod(upper - lower) + jnp.sum(second * whitened) - jnp.trace(whitened)

    def _cholesky(self) -> Float[Array, "m m"]:
        return stable_cholesky(self.covariance(self.inducing))


def poisson_elbo(
    weights: Whitened,
    process: SparseProcess,
    points: Float[ArrayLike, "n ..."],
    lower: Float[ArrayLike, "..."],
    upper: Float[ArrayLike, "..."],
) -> Float[Array, ""]:
    """The bound of the variational Poisson process with intensity f^2 on a box, in any dimension.

    It is `sum_i E[log f(x_i)^2] - E[integral of f^2] - KL`. The covariance must be RBF.
    """
    process = unwrapped(process)
    resolves(process.covariance, as_points(points))
    return _poisson_elbo(weights, process, points, lower, upper)


@eqx.filter_jit
@exact_products
def _poisson_elbo(
    weights: Whitened, process: SparseProcess, points: Any, lower: Any, upper: Any
) -> Float[Array, ""]:
    data_term = jnp.sum(expected_log_square(*process.marginals(weights, points)))
    return data_term - process.squared_integral(weights, lower, upper) - weights.kl_divergence()
