"""The optimum of the CELBO."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from hawkax.core.constraints import cholesky_factor
from hawkax.core.distributions import Gamma, Whitened
from hawkax.core.optimize import Solution, minimize
from hawkax.hawkes.bounds import MeanField, celbo
from hawkax.hawkes.priors import Prior
from hawkax.hawkes.statistics import Statistics


@eqx.filter_jit
def maximize_celbo(
    prior: Prior,
    data: Statistics,
    *,
    initial: Float[ArrayLike, " grid"] | None = None,
    max_steps: int = 1000,
    tolerance: float | None = None,
) -> Solution:
    """Find the mean-field posterior, by L-BFGS.

    The solution's `params` is a `MeanField`, and its `value` and `trace` are the CELBO. `params`
    and `value` are differentiable in `prior` and `data`, through the optimum.

    Args:
        initial: f at `data.grid` to start from; by default flat, for a branching ratio of 1/2.
            The optimum keeps its signs wherever the data are informative.
    """
    origin = jax.lax.stop_gradient(_origin(prior, data, initial))
    size, dtype = len(origin.weights.mean), origin.weights.mean.dtype
    moves = jnp.zeros(size, dtype), cholesky_factor(jnp.eye(size, dtype=dtype)), jnp.zeros(2, dtype)
    found = minimize(
        _negative_celbo, moves, (origin, prior, data), max_steps=max_steps, tolerance=tolerance
    )
    posterior = _moved(found.params, origin)
    return Solution(posterior, -found.value, found.status, found.steps, -found.trace)


def _origin(prior: Prior, data: Statistics, initial: ArrayLike | None) -> MeanField:
    """A first posterior. Its precision is the complete data's, which needs only the exposure."""
    projection = prior.process.projection(prior.axis.position(data.grid))
    watched = data.exposure * prior.axis.slope(data.grid)
    weighted = 4 * projection.T * watched[None, :]
    # Reversing the order turns the precision's Cholesky factor into the covariance's.
    precision = jnp.eye(len(weighted), dtype=weighted.dtype) + weighted @ projection
    factor = jnp.linalg.inv(jnp.linalg.cholesky(precision[::-1, ::-1])).T[::-1, ::-1]
    target = jnp.full_like(watched, 0.5**0.5) if initial is None else initial
    weights = Whitened(factor @ (factor.T @ (weighted @ target)), jnp.tril(factor))
    if prior.background is None:
        return MeanField(weights, None)
    shape = prior.background.shape + jnp.sum(watched) / 2
    return MeanField(weights, Gamma(shape, 1 / jnp.add(data.duration, 1 / prior.background.scale)))


def _moved(moves: tuple[Array, Array, Array], origin: MeanField) -> MeanField:
    """A posterior in units of the origin's spread, where the CELBO's curvature is near 1."""
    shift, stretch, (log_shape, log_mean) = moves
    mean, factor = origin.weights.mean, origin.weights.factor
    weights = Whitened(mean + factor @ shift, factor @ stretch)
    if origin.background is None:
        return MeanField(weights, None)
    shape = origin.background.shape * jnp.exp(log_shape)
    rate = origin.background.mean() * jnp.exp(log_mean / jnp.sqrt(origin.background.shape))
    return MeanField(weights, Gamma(shape, rate / shape))


def _negative_celbo(moves: tuple[Array, Array, Array], args: PyTree) -> Float[Array, ""]:
    origin, prior, data = args
    return -celbo(_moved(moves, origin), prior, data)
