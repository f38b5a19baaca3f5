"""Spending less on compilation: few shapes, a quicker compiler, and NumPy for small work."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_WIDTHS = (4, 26, 52, 100)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy, so that one formula serves both."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def quick_jit(function: Callable[..., Any], *, light: bool = False) -> Callable[..., Any]:
    """`filter_jit` for a call from the host; it cannot be nested in another `jit`.

    On a CPU, `light` work is not optimised: that halves the time to compile, and doubles the time
    to run whatever is not a matrix product. A setting in `XLA_FLAGS` stands.
    """
    return _jitted(eqx.filter_jit, function, light, jax.default_backend())


def quick_array_jit(function: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """`quick_jit` for a function of arrays that is called very often, so dispatch must be cheap.

    It is lightly optimised whatever `XLA_FLAGS` says. `static` gives the positions of any other
    arguments.
    """
    return _jitted(jax.jit, function, False, jax.default_backend(), static_argnums=static)


def padded_width(count: int) -> int:
    """One of a few widths that holds this many columns, so that compiled programs are shared."""
    return next((width for width in _WIDTHS if width >= count), -(-count // 32) * 32)


@functools.cache
def _jitted(jit: Any, function: Any, light: bool, backend: str, **settings: Any) -> Any:
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if light else 1}
    if jax.__version_info__ < (0, 11):  # its older code generator takes half the time
        options["xla_cpu_use_fusion_emitters"] = False
    chosen = "" if jit is jax.jit else os.environ.get("XLA_FLAGS", "")
    options = {k: v for k, v in options.items() if backend == "cpu" and k not in chosen}
    return jit(function, compiler_options=options or None, **settings)
