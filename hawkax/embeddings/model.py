"""The Bayesian kernel embedding of Flaxman, Sejdinovic, Cunningham and Filippi (2016).

The kernel is the RBF of unit variance. Its embedding has the prior GP(0, r), and is seen through
the sample's own embedding, with noise of variance `noise / n`.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from hawkax.core.constraints import hyperparameter, require_positive
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal
from hawkax.core.linalg import log_determinant, solve_lower
from hawkax.core.precision import exact_products
from hawkax.kernels.base import Kernel, as_points
from hawkax.kernels.stationary import RBF


class PriorCovariance(Kernel):
    """r(x, y) = int k(x, u) k(u, y) nu(du), whose draws lie in the space of k.

    nu is Lebesgue measure, or `exp(-|u|^2 / (2 measure_scale^2)) du` if that is given.
    """

    lengthscale: Any = eqx.field(default=1.0, converter=hyperparameter)
    measure_scale: Any = eqx.field(default=None, converter=hyperparameter)

    def __check_init__(self) -> None:
        require_positive(self)

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        square = jnp.broadcast_to(jnp.asarray(self.lengthscale, x.dtype) ** 2, x.shape)
        logs = jnp.log(math.pi * square) / 2 - (x - y) ** 2 / (4 * square)
        if self.measure_scale is not None:
            reach = jnp.asarray(self.measure_scale, x.dtype) ** 2
            logs -= jnp.log1p(square / (2 * reach)) / 2 + (x + y) ** 2 / (4 * square + 8 * reach)
        return jnp.exp(logs.sum())


@exact_products
def embedding_posterior(
    lengthscale: ArrayLike,
    x: Float[ArrayLike, "n ..."],
    at: Float[ArrayLike, "k ..."],
    *,
    noise: ArrayLike = 1.0,
    measure_scale: ArrayLike | None = None,
) -> Normal:
    """The posterior of the embedding at the rows of `at`, given the sample's at its own rows."""
    x, prior = as_points(x), PriorCovariance(lengthscale, measure_scale)
    factor = jnp.linalg.cholesky(prior(x) + noise / len(x) * jnp.eye(len(x), dtype=x.dtype))
    cross, seen = solve_lower(factor, prior(x, at)), RBF(lengthscale)(x).mean(axis=1)
    return Normal(solve_lower(factor, seen) @ cross, prior.diagonal(at) - jnp.sum(cross**2, axis=0))


@exact_products
def shrinkage_weights(
    kernel: Kernel, x: Float[ArrayLike, "n ..."], regularization: ArrayLike
) -> Float[Array, " n"]:
    """The weights `(K + n regularization I)^-1 K 1 / n` of the spectral shrinkage estimator."""
    gram = kernel(x)
    ridge = len(gram) * regularization * jnp.eye(len(gram), dtype=gram.dtype)
    return jnp.linalg.solve(gram + ridge, gram.mean(axis=1))


@exact_products
def log_pseudolikelihood(
    lengthscale: ArrayLike,
    x: Float[ArrayLike, "n ..."],
    landmarks: Float[ArrayLike, "m ..."],
    *,
    noise: ArrayLike = 1.0,
    measure_scale: ArrayLike | None = None,
) -> Float[Array, ""]:
    """log N(vec K; 0, 1 1^T (x) R + noise I) plus each row's `log_jacobian`, in n m + m^3.

    K is the kernel between `x` and the landmarks, and R the prior covariance of the landmarks.
    """
    x, landmarks = as_points(x), as_points(landmarks)
    prior = PriorCovariance(lengthscale, measure_scale)(landmarks)
    normal = log_normal(RBF(lengthscale)(x, landmarks), prior, noise)
    return normal + log_jacobian(lengthscale, x, landmarks).sum()


def log_normal(gram: Float[Array, "n m"], prior: Float[Array, "m m"], noise: Any) -> Array:
    """The pseudolikelihood's Gaussian part. Only the rows' mean feels the prior."""
    (n, m), mean = gram.shape, gram.mean(axis=0)
    factor = jnp.linalg.cholesky(n * prior / noise + jnp.eye(m, dtype=gram.dtype))
    squares = jnp.sum((gram - mean[None]) ** 2) + n * jnp.sum(solve_lower(factor, mean) ** 2)
    return -(squares / noise + log_determinant(factor) + n * m * jnp.log(2 * math.pi * noise)) / 2


@exact_products
def log_jacobian(
    lengthscale: ArrayLike, x: Float[ArrayLike, "n ..."], landmarks: Float[ArrayLike, "m ..."]
) -> Float[Array, " n"]:
    """log det(J^T J) / 2 at each row, for J the Jacobian of x -> kernel(x, landmarks)."""
    x, landmarks = as_points(x), as_points(landmarks)
    if len(landmarks) < x.shape[1]:
        raise InputError(f"{x.shape[1]} features need at least that many landmarks")
    scale = jnp.broadcast_to(jnp.asarray(lengthscale, x.dtype), x.shape[1:])[None]
    return Frames.of(x / scale, landmarks / scale).log_volumes(1.0) - jnp.sum(jnp.log(scale))


class Frames(NamedTuple):
    """Each row's offsets to the landmarks, nearest first, in axes that make them triangular.

    At a short lengthscale the nearest landmark swamps the others, and the determinant underflows.
    In these axes it has no part in the later columns, so each can be scaled on its own.
    """

    squares: Float[Array, "n m"]
    offsets: Float[Array, "n m d"]
    present: Bool[Array, "n m d"]

    @classmethod
    def of(cls, x: Float[Array, "n d"], landmarks: Float[Array, "m d"]) -> "Frames":
        """The part of the work that does not depend on the lengthscale."""
        offsets = x[:, None] - landmarks[None]
        squares = jnp.sum(offsets**2, axis=2)
        order = jnp.argsort(jnp.where(squares > 0, squares, jnp.inf), axis=1)
        offsets = jnp.take_along_axis(offsets, order[..., None], axis=1)
        axes = jnp.linalg.qr(offsets[:, : x.shape[1]].mT)[0]
        squares, offsets = jnp.take_along_axis(squares, order, axis=1), offsets @ axes
        rounding = 100 * jnp.finfo(x.dtype).eps
        return cls(squares, offsets, offsets**2 > rounding**2 * squares[..., None])

    def log_volumes(self, lengthscale: Any) -> Float[Array, " n"]:
        """`log_jacobian` at one lengthscale for all features."""
        logs = jnp.where(self.present, -self.squares[..., None] / (2 * lengthscale**2), -jnp.inf)
        peaks, features = jax.lax.stop_gradient(logs.max(axis=1)), logs.shape[2]
        scaled = self.offsets * jnp.exp(logs - peaks[:, None])
        products = scaled.mT @ scaled
        volume = jnp.log(products[:, 0, 0]) if features == 1 else jnp.linalg.slogdet(products)[1]
        return volume / 2 + peaks.sum(axis=1) - 2 * features * jnp.log(lengthscale)
