"""Refusing early the work that would not fit in memory."""

import contextlib
import math
import os
from pathlib import Path

import jax

from hawkax.core.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_UNKNOWN = 16e9


def available_bytes() -> float:
    """The least of the machine's, the container's, the process's and the device's limits."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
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
