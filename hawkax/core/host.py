"""Calling NumPy code from a traced function, for work whose shapes depend on the values."""

import contextvars
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from hawkax.core.compiling import is_known
from hawkax.core.precision import in_float64

_IN_CALLBACK = contextvars.ContextVar("in_callback", default=False)


def is_called_back() -> bool:
    """Whether a compiled program waits for this code. On one core, another could never start."""
    return _IN_CALLBACK.get()


def on_host(function: Callable[..., Any], shapes: PyTree, *arguments: PyTree) -> Any:
    """`function(*arguments)` with NumPy arrays in float64, whether or not they are being traced.

    It returns float arrays, whose `shapes` are tuples. Under `vmap` it runs once for each entry.
    No gradient passes through it.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    @in_float64
    def call(arrays: PyTree) -> Any:
        return function(*eqx.combine(jax.tree.map(_widened, arrays), rest))

    if is_known(arrays):
        return call(arrays)
    # The call may run in a thread where 64-bit types are off, so floats cross over as bytes.
    dtype, (leaves, structure) = jnp.result_type(float), jax.tree.flatten(arrays)
    leaves = [jax.lax.stop_gradient(jnp.asarray(leaf)) for leaf in leaves]
    kinds = [(leaf.dtype, leaf.shape) for leaf in leaves]

    def across(*raw: Any) -> Any:
        given = (
            np.array(a).ravel().view(t).reshape(s) for a, (t, s) in zip(raw, kinds, strict=True)
        )
        (context := contextvars.copy_context()).run(_IN_CALLBACK.set, True)
        found = context.run(call, jax.tree.unflatten(structure, given))
        return jax.tree.map(
            lambda a: np.array(a, dtype, order="C")[..., None].view(np.uint8), found
        )

    wanted = jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct((*shape, dtype.itemsize), jnp.uint8),
        shapes,
        is_leaf=lambda part: type(part) is tuple,
    )
    raw = (leaf.ravel().view(jnp.uint8) for leaf in leaves)
    found = jax.pure_callback(across, wanted, *raw, vmap_method="sequential")
    return jax.tree.map(lambda a: jax.lax.bitcast_convert_type(a, dtype), found)


def _widened(array: Any) -> np.ndarray:
    return np.asarray(array, float if eqx.is_inexact_array(array) else None)
