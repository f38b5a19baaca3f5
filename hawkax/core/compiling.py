"""Spending less on compilation: few shapes, a quicker compiler, and NumPy for small work."""

import functools
import operator
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_WIDTHS = (4, 26, 52, 100)
_IS_OLDER = jax.__version_info__ < (0, 11)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy, so that one formula serves both."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def quick_jit(function: Callable[..., Any], *, light: bool = False) -> Callable[..., Any]:
    """`filter_jit` for a call from the host; it cannot be nested in another `jit`.

    On a CPU, `light` work is not optimised: that halves the time to compile, and doubles the time
    to run whatever is not a matrix product. A setting in `XLA_FLAGS` stands.
    """
    return _jitted(function, light, jax.default_backend())


def quick_array_jit(function: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """`quick_jit` for a function of arrays that is called very often, so dispatch must be cheap.

    It is fully optimised whatever `XLA_FLAGS` says, which halves a small loop's time and adds
    little to the compiler's. `static` gives the positions of any other arguments.
    """
    return _array_jitted(function, static, jax.default_backend())


def in_chunks(function: Callable[..., Any], height: int, shared: Any, each: Any) -> Any:
    """`function(shared, each)`, compiled once for any number of rows.

    The arrays of `each` have a first axis of one or more rows, and so does the result. They are
    taken `height` at a time, and the last chunk is filled out with copies of its last row.
    """
    count, compiled, parts = len(jax.tree.leaves(each)[0]), quick_array_jit(function), []
    shared = jax.device_put(shared)
    with jax.numpy_rank_promotion("allow"):  # these formulas also serve NumPy
        for first in range(0, count, height):
            rows: Any = slice(first, first + height)
            if first + height > count:
                rows = np.minimum(np.arange(first, first + height), count - 1)
            parts.append(compiled(shared, jax.tree.map(operator.itemgetter(rows), each)))
    return jax.tree.map(lambda *own: np.concatenate(own)[:count], *jax.device_get(parts))


def is_known(*values: Any) -> bool:
    """Whether no array among these pytrees is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def padded_width(count: int) -> int:
    """One of a few widths that holds this many columns, so that compiled programs are shared."""
    return next((width for width in _WIDTHS if width >= count), -(-count // 64) * 64)


@functools.cache
def _jitted(function: Callable[..., Any], light: bool, backend: str) -> Callable[..., Any]:
    options, chosen = _cpu_options(0 if light else 1), os.environ.get("XLA_FLAGS", "")
    options = {k: v for k, v in options.items() if backend == "cpu" and k not in chosen}
    return eqx.filter_jit(function, compiler_options=options or None)  # type: ignore[call-overload]


@functools.cache
def _array_jitted(function: Callable[..., Any], static: tuple[int, ...], backend: str) -> Any:
    options = _cpu_options(3)
    if _IS_OLDER:  # on small matrices, its threads only wait for one another
        options["xla_cpu_multi_thread_eigen"] = False
    return jax.jit(
        function, static_argnums=static, compiler_options=options if backend == "cpu" else None
    )


def _cpu_options(level: int) -> dict[str, Any]:
    """JAX 0.10 has an older code generator that takes half the time."""
    older = {"xla_cpu_use_fusion_emitters": False} if _IS_OLDER else {}
    return {"xla_backend_optimization_level": level, **older}
