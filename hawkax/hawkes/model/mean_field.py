"""The optimum of the CELBO."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from hawkax.core.constraints import cholesky_factor, unwrapped
from hawkax.core.distributions import Gamma, Whitened
from hawkax.core.optimize import Solution, minimize
from hawkax.core.precision import exact_products
from hawkax.hawkes.likelihood.data import Statistics, require_statistics
from hawkax.hawkes.model.bounds import MeanField, Prior, celbo


@eqx.filter_jit
@exact_products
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
    and `value` are differentiable in `prior` and `data`, through the optimum, to any order.

    Args:
        initial: f at `data.grid` to start from; by default flat, for a branching ratio of 1/2.
            The optimum keeps its signs wherever the data are informative.
    """
    require_statistics(data)
    prior = unwrapped(prior)
    origin = jax.lax.stop_gradient(_origin(prior, data, initial))
    moves = *no_moves(origin.weights), jnp.zeros(2, origin.weights.mean.dtype)
    found = minimize(
        _negative_celbo, moves, (origin, prior, data), max_steps=max_steps, tolerance=tolerance
    )
    posterior = _moved(found.params, origin)
    return Solution(posterior, -found.value, found.status, found.steps, -found.trace)


def no_moves(origin: Whitened) -> tuple[Array, Any]:
    """The arguments of `moved` that leave a posterior as it is, as parameters to optimise."""
    identity = jnp.eye(len(origin.mean), dtype=origin.mean.dtype)
    return jnp.zeros_like(origin.mean), cholesky_factor(identity)


def moved(origin: Whitened, shift: Float[Array, " m"], stretch: Float[Array, "m m"]) -> Whitened:
    """A posterior in units of the origin's spread, where a bound's curvature is near 1."""
    return Whitened(origin.mean + origin.factor @ shift, origin.factor @ stretch)


def _origin(prior: Prior, data: Statistics, initial: ArrayLike | None) -> MeanField:
    """A first posterior. Its precision is the complete data's, which needs only the exposure."""
    projection = prior.process.projection(prior.axis.position(data.grid))
    watched = data.exposure * prior.axis.slope(data.grid)
    weighted = 4 * projection.T * watched[None, :]
    # Reversing the order turns the precision's Cholesky factor into the covariance's.
    precision = jnp.eye(len(weighted), dtype=weighted.dtype) + weighted @ projection
    factor = jnp.tril(jnp.linalg.inv(jnp.linalg.cholesky(precision[::-1, ::-1])).T[::-1, ::-1])
    target = jnp.full_like(watched, 0.5**0.5) if initial is None else initial
    weights = Whitened(factor @ (factor.T @ (weighted @ target)), factor)
    if prior.background is None:
        return MeanField(weights, None)
    shape = prior.background.shape + jnp.sum(watched) / 2
    return MeanField(weights, Gamma(shape, 1 / jnp.add(data.duration, 1 / prior.background.scale)))


def _moved(moves: tuple[Array, Array, Array], origin: MeanField) -> MeanField:
    weights, (log_shape, log_mean) = moved(origin.weights, *moves[:2]), moves[2]
    if origin.background is None:
        return MeanField(weights, None)
    shape = origin.background.shape * jnp.exp(log_shape)
    rate = origin.background.mean() * jnp.exp(log_mean / jnp.sqrt(origin.background.shape))
    return MeanField(weights, Gamma(shape, rate / shape))


def _negative_celbo(moves: tuple[Array, Array, Array], args: PyTree) -> Float[Array, ""]:
    origin, prior, data = args
    return -celbo(_moved(moves, origin), prior, data)
