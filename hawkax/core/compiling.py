"""Spending less on compilation: NumPy for small work, and a quicker compiler for the rest."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy, so that one formula serves both."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def quick_jit(function: Callable[..., Any], *, light: bool = False) -> Callable[..., Any]:
    """`filter_jit` for a call from the host; it cannot be nested in another `jit`.

    On a CPU, `light` work is not optimised: that halves the time to compile, and doubles the time
    to run whatever is not a matrix product. A setting in `XLA_FLAGS` stands.
    """
    return _jitted(function, light, jax.default_backend())


@functools.cache
def _jitted(function: Callable[..., Any], light: bool, backend: str) -> Callable[..., Any]:
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if light else 1}
    if jax.__version_info__ < (0, 11):  # its older code generator takes half the time
        options["xla_cpu_use_fusion_emitters"] = False
    chosen = os.environ.get("XLA_FLAGS", "")
    options = {k: v for k, v in options.items() if backend == "cpu" and k not in chosen}
    return eqx.filter_jit(function, compiler_options=options or None)  # type: ignore[call-overload]
