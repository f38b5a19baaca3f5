"""Independent pieces of work on several cores. XLA and NumPy release Python's lock as they run."""

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_MOST_THREADS = 4


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`list(map(function, items))`, on the cores that this process may use.

    Each call has the caller's precision, default device and NumPy error state, which a new thread
    would not inherit. If one raises, or the user interrupts, those not yet begun are dropped.
    """
    if (count := min(len(items), _cores(), _MOST_THREADS)) < 2:
        return list(map(function, items))
    is_double, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
    context = contextvars.copy_context()

    def call(item: Any) -> Any:
        with jax.enable_x64(is_double), jax.default_device(device):
            return context.copy().run(function, item)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(call, items))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
