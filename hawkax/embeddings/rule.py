"""Kernel Bayes' rule (Fukumizu, Song and Gretton, 2011), on factors of the Gram matrices.

A factor F has `F @ F.T` equal or close to the Gram matrix. Full factors give the exact rule, and
incomplete Cholesky factors of rank r cost n r^2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.precision import exact_products
from hawkax.kernels.base import Kernel, as_points
from hawkax.kernels.low_rank import incomplete_cholesky


class Update(NamedTuple):
    """R = `left @ right.T`, which takes the kernel values of an observation to weights."""

    left: Float[Array, "n r"]
    right: Float[Array, "n r"]


@exact_products
def prior_weights(
    factor: Float[Array, "n r"], embedding: Float[Array, " n"], epsilon: Any
) -> Array:
    """(G + n epsilon I)^-1 m: weights on the sample that stand for the prior's embedding m."""
    ridge = len(factor) * epsilon
    system = factor.T @ factor + ridge * jnp.eye(factor.shape[1], dtype=factor.dtype)
    return (embedding - factor @ jnp.linalg.solve(system, embedding @ factor)) / ridge


@exact_products
def update(factor: Float[Array, "n r"], weights: Float[Array, " n"], delta: Any) -> Update:
    """R = L G ((L G)^2 + delta I)^-1 L, for L = diag(weights) and G the Gram matrix of y."""
    right = weights[:, None] * factor
    moment = factor.T @ right
    system = moment @ moment + delta * jnp.eye(len(moment), dtype=moment.dtype)
    return Update(jnp.linalg.solve(system, right.T).T, right)


@exact_products
def posterior_weights(
    kernel_x: Kernel,
    kernel_y: Kernel,
    x: Float[ArrayLike, "n ..."],
    y: Float[ArrayLike, "n ..."],
    prior: Float[ArrayLike, "l ..."],
    observed: Float[ArrayLike, "k ..."],
    *,
    epsilon: ArrayLike,
    delta: ArrayLike,
    rank: int | None = None,
) -> Float[Array, "k n"]:
    """Weights on the rows of `x` that stand for the posterior, given each row of `observed`.

    They may be negative, and need not sum to one. The pairs (x, y) show the likelihood, and
    `prior` is a sample of the prior. The prior's weights sum to about 1, not n, so `delta` is on
    the scale of the operators.
    """
    x, y = as_points(x), as_points(y)
    embedding = kernel_x(x, prior).mean(axis=1)
    if rank is None:
        identity = jnp.eye(len(x), dtype=x.dtype)
        weights = jnp.linalg.solve(kernel_x(x) + len(x) * epsilon * identity, embedding)
        product, seen = weights[:, None] * kernel_y(y), weights[:, None] * kernel_y(y, observed)
        return (product @ jnp.linalg.solve(product @ product + delta * identity, seen)).T
    weights = prior_weights(incomplete_cholesky(kernel_x, x, rank), embedding, epsilon)
    left, right = update(incomplete_cholesky(kernel_y, y, rank), weights, delta)
    return kernel_y(observed, y) @ right @ left.T


def preimage(kernel: Kernel, x: Float[Array, "n d"], weights: Float[Array, " n"]) -> Array:
    """The point whose RBF embedding is nearest that of the weighted sample (Mika et al., 1999)."""

    def closeness(point: Array) -> Array:
        return weights * kernel(x, point[None])[:, 0]

    def climb(_: int, point: Array) -> Array:
        pull = closeness(point)
        moved = pull @ x / pull.sum()
        return jnp.where(closeness(moved).sum() > pull.sum(), moved, point)

    starts = x[jax.lax.top_k(weights, min(8, len(x)))[1]]
    best = starts[jnp.argmax(weights @ kernel(x, starts))]
    return jax.lax.fori_loop(0, 30, climb, best)
