"""The numerical settings of a fit, applied for one call and then restored."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from hawkax.core.compiling import namespace
from hawkax.core.validate import require

P = ParamSpec("P")
R = TypeVar("R")

_LIMITING = threading.Lock()
_VISIBLE = 0.05  # the share of a distance by which rounding may move its ends


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with 64-bit JAX, whatever the global flag says."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def require_resolved(name: str, largest: Any, distance: Any, dtype: Any) -> Any:
    """Whether `dtype` resolves a `distance` between numbers as large as `largest`.

    Where the values are known and it does not, this raises. A Unix time in float32, for one, moves
    in steps of two minutes.
    """
    if jnp.finfo(dtype).bits == 64:
        return True
    step = float(jnp.finfo(dtype).eps) * namespace(largest).abs(largest)
    return require(
        ~(step > _VISIBLE * distance),  # so that a NaN is left for the caller to report
        f"{name} lie too far from 0 for {jnp.dtype(dtype).name} to tell them apart; subtract a "
        "constant from them in float64, or work in float64 under jax.enable_x64(True)",
    )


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
