"""The posterior under Laplace noise, as a scale mixture of normals."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hawkax.core.linalg import log_determinant, solve_lower
from hawkax.core.precision import exact_products

_STEP = 1.3  # of the random walk in the log scale: about right for five to ten degrees of freedom
_REACH = 1e4  # the scale's prior is flat in its root up to this many times the variance of y


class Draw(NamedTuple):
    """The weights, their prior variance, and the noise's standard deviation."""

    weights: Float[Array, "... r"]
    scale: Float[Array, "..."]
    noise: Float[Array, "..."]


@eqx.filter_jit
@exact_products
def sample(
    features: Float[Array, "n r"],
    y: Float[Array, " n"],
    key: PRNGKeyArray,
    *,
    sweeps: int = 600,
    scale: Float[ArrayLike, ""] | None = None,
    noise: Float[ArrayLike, ""] | None = None,
    start: Draw | None = None,
) -> Draw:
    """One chain for y = features @ w + Laplace noise, with w ~ N(0, scale I).

    `features` is any root of the kernel's Gram matrix. The scale and the noise are sampled unless
    given: the root of the first under a wide half-Cauchy prior, and the log of the second under a
    flat one. Every sweep is returned, so drop the first few. Use `vmap` for more chains.
    """
    features, y = jnp.asarray(features), jnp.asarray(y, features.dtype)
    (count, rank), size = features.shape, jnp.mean(y**2) + jnp.finfo(y.dtype).tiny ** 0.25
    size = size if noise is None else size + jnp.asarray(noise, y.dtype) ** 2
    natural = size * count / jnp.sum(features**2)
    start = start or Draw(jnp.zeros(rank, y.dtype), natural, jnp.sqrt(size))
    given = {
        k: jnp.asarray(v, y.dtype) for k, v in (("scale", scale), ("noise", noise)) if v is not None
    }

    def sweep(state: Draw, randomness: tuple[Array, ...]) -> tuple[Draw, Draw]:
        rows, shocks, walk, gamma = randomness
        misses = jnp.abs(y - features @ state.weights) + 1e-7 * jnp.sqrt(size)
        deviation = given.get("noise", 2**0.5 * misses.sum() / gamma)
        precisions = 1 / _variances(misses, deviation / 2**0.5, rows)
        hessian, pull = features.T @ (precisions[:, None] * features), (precisions * y) @ features

        def marginal(scale: Array) -> tuple[Array, ...]:
            """The log density of the log scale with the weights summed out, and their posterior."""
            factor = jnp.linalg.cholesky(scale * hessian + jnp.eye(rank, dtype=y.dtype))
            half = jnp.sqrt(scale) * solve_lower(factor, pull)
            prior = jnp.log(scale) / 2 - jnp.log1p(scale / (_REACH * natural))
            return (half @ half - log_determinant(factor)) / 2 + prior, scale, factor, half

        if scale is None:
            # One batch, because two batched factorisations at once can deadlock JAX on two cores.
            both = jax.vmap(marginal)(state.scale * jnp.exp(_STEP * walk[0] * jnp.arange(2)))
            accept = jax.scipy.special.log_ndtr(walk[1]) < both[0][1] - both[0][0]
            now = tuple(jnp.where(accept, part[1], part[0]) for part in both)
        else:
            now = marginal(state.scale)
        weights = jnp.sqrt(now[1]) * solve_triangular(now[2], now[3] + shocks, lower=True, trans=1)
        return (state := Draw(weights, now[1], deviation)), state

    def keyed(state: Draw, inputs: tuple[Array, Array]) -> tuple[Draw, Draw]:
        normals = jax.random.normal(inputs[0], (2 * count + rank + 2,), y.dtype)
        rows, shocks, walk = jnp.split(normals, [2 * count, 2 * count + rank])
        return sweep(state, (rows.reshape(2, count), shocks, walk, inputs[1]))

    keys = jax.random.split(key, sweeps + 1)
    gammas = jax.random.gamma(keys[0], count, (sweeps,), y.dtype)
    return jax.lax.scan(keyed, start._replace(**given), (keys[1:], gammas))[1]


def _variances(misses: Array, width: Array, normals: Float[Array, "2 n"]) -> Float[Array, " n"]:
    """Each row's variance given its residual; the reciprocal is inverse Gaussian.

    This is the method of Michael, Schucany and Haas (1976), arranged not to cancel at a zero miss.
    """
    centre, half = width * misses, (width * normals[0]) ** 2 / 2
    larger = centre + half + jnp.sqrt(half * (half + 2 * centre))
    keep = jax.scipy.special.ndtr(normals[1]) * (centre + larger) < larger
    return jnp.maximum(jnp.where(keep, larger, centre**2 / larger), 1e-10 * width**2)
