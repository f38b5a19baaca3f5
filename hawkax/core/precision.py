"""The numerical settings of a fit, applied for one call and then restored."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with 64-bit JAX, whatever the global flag says."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def one_blas_thread() -> Any:
    """A context for work on many small matrices, where BLAS threads only get in XLA's way."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  JAX takes its LAPACK from SciPy, so load that first
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
