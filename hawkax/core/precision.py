"""The numerical settings of a fit, applied for one call and then restored."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

_LIMITING = threading.Lock()


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with 64-bit JAX, whatever the global flag says."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def exact_products(function: Callable[P, R]) -> Callable[P, R]:
    """For a function that factorises what it multiplies.

    By default GPUs and TPUs keep about three digits of a float32 matrix product's inputs, which
    can leave a Gram matrix indefinite.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context for work on many small matrices, where BLAS threads only get in XLA's way.

    The limit is the whole process's. A context that opened inside another's time would take one
    thread for the original setting, so only the first sets and restores it.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  JAX takes its LAPACK from SciPy, so load that first
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
