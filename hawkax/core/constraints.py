"""Constrained parameters. `minimize` unwraps them before it calls the objective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import paramax
from jaxtyping import Array, ArrayLike, Float, PyTree


def positive(tree: PyTree) -> PyTree:
    """Keep every float array in `tree` above zero, by optimising its logarithm."""

    def wrap(leaf: Any) -> Any:
        floating = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return paramax.Parameterize(jnp.exp, jnp.log(leaf)) if floating else leaf

    return jax.tree.map(wrap, tree)


def bounded(value: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Any:
    """Keep `value` strictly between `lower` and `upper`, by optimising its logit.

    The logit is scaled to move at the speed of `value` in the middle of the range.
    """
    value, lower, upper = (jnp.asarray(x, float) for x in (value, lower, upper))
    logit = jax.scipy.special.logit((value - lower) / (upper - lower))
    return paramax.Parameterize(
        _between, logit * (upper - lower) / 4, *paramax.non_trainable((lower, upper))
    )


def cholesky_factor(factor: Float[ArrayLike, "n n"]) -> Any:
    """Keep `factor` lower triangular with a positive diagonal, using n(n + 1)/2 parameters."""
    factor = jnp.asarray(factor)
    below = factor[jnp.tril_indices(len(factor), -1)]
    return paramax.Parameterize(_assemble, jnp.log(jnp.diag(factor)), below)


def _between(free: Array, lower: Array, upper: Array) -> Array:
    return lower + (upper - lower) * jax.nn.sigmoid(4 * free / (upper - lower))


def _assemble(log_diagonal: Float[Array, " n"], below: Float[Array, " k"]) -> Float[Array, "n n"]:
    return jnp.diag(jnp.exp(log_diagonal)).at[jnp.tril_indices(len(log_diagonal), -1)].set(below)
