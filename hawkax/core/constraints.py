"""Constrained parameters. `minimize` unwraps them before it calls the objective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jaxtyping import Array, ArrayLike, Float, PyTree

from hawkax.core.errors import InputError


def hyperparameter(value: Any) -> Any:
    """A Python number or list as a NumPy array, for a field of a kernel or a likelihood."""
    # NumPy keeps all 64 bits until a computation picks the dtype, and is still a leaf to `grad`.
    plain = isinstance(value, int | float | list | tuple | np.ndarray | np.generic)
    return np.asarray(value, float) if plain else value


def require_positive(module: eqx.Module) -> None:
    """Raise unless every array field of `module` whose value is known is finite and above zero."""
    for name, value in vars(module).items():
        concrete = eqx.is_array(value) and not isinstance(value, jax.core.Tracer)
        if concrete and not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
            raise InputError(f"{name} must be finite and positive, not {value}")


def frozen(tree: PyTree) -> PyTree:
    """`tree` with its arrays cut off from gradients."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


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
