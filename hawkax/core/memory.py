"""Staying within memory: refusing early, and working in blocks of rows."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkax.core.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_UNKNOWN = 16e9


def available_bytes() -> float:
    """The least of the machine's, the container's, the process's and the device's limits."""
    limits = [(jax.devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ImportError, ValueError):  # all absent on Windows
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min((limit for limit in limits if 0 < limit < math.inf), default=_UNKNOWN)


def require_memory(floats: float, work: str, remedy: str) -> None:
    """Raise if `work`, which holds this many 64-bit floats at once, would not fit."""
    if 8 * floats > (available := available_bytes()):
        raise InputError(
            f"{work} needs about {8e-9 * floats:,.1f} GB, and there are {available / 1e9:,.1f}; "
            f"{remedy}"
        )


def padded_rows(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers for a slightly longer array, and which are real, so that sizes share code.

    The length is a multiple of 32, and of a sixteenth of the power of two below it.
    """
    rows = np.arange(count + -count % max(32, 2 ** (count.bit_length() - 5)))
    return np.minimum(rows, count - 1), rows < count


def map_rows(function: Callable[..., Any], *arrays: Array, rows: int) -> Any:
    """Apply a row-wise `function` a block at a time, under `jit`. A gradient recomputes blocks."""
    count = len(arrays[0])
    if count <= rows:
        return function(*arrays)
    order = jnp.minimum(jnp.arange(count + -count % rows), count - 1).reshape(-1, rows)
    found = jax.lax.map(jax.checkpoint(lambda block: function(*block)), [a[order] for a in arrays])
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)


def in_blocks(function: Callable[..., Any], *arrays: np.ndarray, rows: int = 1024) -> Any:
    """Apply a row-wise jitted `function` in blocks, and gather its outputs in NumPy.

    Blocks are padded to one of two lengths, so that a new number of rows compiles nothing.
    """
    count = len(arrays[0])
    rows = rows if count > 64 else min(rows, 64)
    blocks = (np.minimum(np.arange(k, k + rows), count - 1) for k in range(0, count, rows))
    parts = [jax.device_get(function(*(a[block] for a in arrays))) for block in blocks]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def sum_blocks(function: Callable[..., Any], *arrays: np.ndarray, rows: int = 1024) -> Any:
    """The sum of a jitted `function` over blocks of rows. A row of zeros must add nothing."""
    total = 0
    for start in range(0, len(arrays[0]), rows):
        block = [array[start : start + rows] for array in arrays]
        if short := rows - len(block[0]):
            block = [np.concatenate([a, np.zeros((short, *a.shape[1:]), a.dtype)]) for a in block]
        total = total + np.asarray(function(*block))
    return total
