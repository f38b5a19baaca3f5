"""Constrained parameters. `minimize` unwraps them before it calls the objective."""

import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jaxtyping import Array, ArrayLike, Float, PyTree

from hawkax.core.errors import InputError
from hawkax.core.validate import require


def hyperparameter(value: Any) -> Any:
    """A Python number or list as a NumPy array, for a field of a kernel or a likelihood."""
    parts = jax.tree.leaves(value, is_leaf=is_wrapped) if isinstance(value, list | tuple) else []
    if any(map(is_wrapped, parts)):
        raise InputError("a constraint or non_trainable must wrap a whole array, not one entry")
    if any(isinstance(part, jax.core.Tracer) for part in parts):
        return jnp.asarray(value, float)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.integer):
        return value.astype(float)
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


def is_wrapped(part: Any) -> bool:
    """Whether a part of a pytree is under a constraint, or is held by `paramax.non_trainable`."""
    return isinstance(part, paramax.AbstractUnwrappable)


def unwrapped(tree: PyTree) -> PyTree:
    """`tree` with its constraints applied. One that has none is returned as it is, at no cost."""
    wrapped = any(map(is_wrapped, jax.tree.leaves(tree, is_leaf=is_wrapped)))
    return paramax.unwrap(tree) if wrapped else tree


def trainable(tree: PyTree) -> tuple[PyTree, PyTree]:
    """The float arrays that are not held, and all the rest. `rejoined` is the inverse."""
    return eqx.partition(tree, eqx.is_inexact_array, is_leaf=_is_held)


def rejoined(free: PyTree, rest: PyTree) -> PyTree:
    """The two parts that `trainable` gave, as one tree with its constraints applied."""
    return unwrapped(eqx.combine(free, rest, is_leaf=_is_held))


def as_floats(tree: PyTree, allows: Callable[[PyTree], bool] = lambda _: True) -> PyTree:
    """`tree` with its starting values as float arrays, though some were written as integers.

    An integer stays one if it is part of a module's structure: an array there, or a field declared
    as `int`. It also stays if `allows` rejects the tree in which it has become a float.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
    for k, is_start in enumerate(_integer_starts(tree)):
        if is_start:
            trial = [*leaves[:k], jnp.asarray(leaves[k]) * 1.0, *leaves[k + 1 :]]
            leaves = trial if allows(jax.tree.unflatten(structure, trial)) else leaves
    return jax.tree.unflatten(structure, leaves)


def positive(tree: PyTree) -> PyTree:
    """Keep every number in `tree` above zero, by optimising its logarithm.

    A part that has a constraint already, or is held, stays as it is.
    """

    def wrap(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        start = _checked(leaf, leaf > 0, f"positive needs starting values above zero, not {leaf}")
        return paramax.Parameterize(jnp.exp, jnp.log(start))

    return jax.tree.map(wrap, as_floats(tree), is_leaf=is_wrapped)


def bounded(value: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Any:
    """Keep `value` strictly between `lower` and `upper`, by optimising its logit.

    The logit is scaled to move at the speed of `value` in the middle of the range.
    """
    value, lower, upper = (jnp.asarray(x, float) for x in (value, lower, upper))
    inside = (lower < value) & (value < upper) & jnp.isfinite(upper - lower)
    value = _checked(
        value, inside, f"bounded needs a start strictly between finite bounds, not {value}"
    )
    logit = jax.scipy.special.logit((value - lower) / (upper - lower))
    return paramax.Parameterize(
        _between, logit * (upper - lower) / 4, *paramax.non_trainable((lower, upper))
    )


def cholesky_factor(factor: Float[ArrayLike, "n n"]) -> Any:
    """Keep `factor` lower triangular with a positive diagonal, using n(n + 1)/2 parameters."""
    factor = jnp.asarray(factor, jnp.result_type(jnp.asarray(factor), float))
    factor = _checked(factor, jnp.diag(factor) > 0, "cholesky_factor needs a positive diagonal")
    below = factor[jnp.tril_indices(len(factor), -1)]
    return paramax.Parameterize(_assemble, jnp.log(jnp.diag(factor)), below)


def _checked(start: Any, allowed: Any, message: str) -> Any:
    """A start on or outside its constraint could never move. It is refused, or NaN if traced."""
    return jnp.where(require(allowed, message), start, jnp.nan)


def _is_held(part: Any) -> bool:
    return isinstance(part, paramax.NonTrainable)


def _integer_starts(tree: PyTree, in_module: bool = False) -> list[bool]:
    """For each leaf, whether it is an integer that stands for a real number."""
    children = jax.tree_util.tree_leaves_with_path(tree, is_leaf=lambda part: part is not tree)
    if children and not children[0][0]:  # it is a leaf itself
        is_array = eqx.is_array(tree) and jnp.issubdtype(tree.dtype, jnp.signedinteger)
        return [type(tree) is int or (is_array and not in_module)]
    if is_wrapped(tree):
        return [False] * len(jax.tree.leaves(tree))
    is_module, found = isinstance(tree, eqx.Module), []
    declared = {field.name: str(field.type) for field in fields(tree)} if is_module else {}
    for (key,), child in children:
        kinds = set(re.findall(r"\w+", declared.get(getattr(key, "name", ""), "")))
        is_count = "int" in kinds and "float" not in kinds
        found += [own and not is_count for own in _integer_starts(child, in_module or is_module)]
    return found


def _between(free: Array, lower: Array, upper: Array) -> Array:
    return lower + (upper - lower) * jax.nn.sigmoid(4 * free / (upper - lower))


def _assemble(log_diagonal: Float[Array, " n"], below: Float[Array, " k"]) -> Float[Array, "n n"]:
    return jnp.diag(jnp.exp(log_diagonal)).at[jnp.tril_indices(len(log_diagonal), -1)].set(below)
