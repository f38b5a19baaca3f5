"""Refusing early the work that would not fit in memory."""

import contextlib
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from hawkax.core.errors import InputError

_ROOT = Path("/")
# Each version of Linux's control groups: its folder, and its files of the limit and the use.
_GROUPS = (
    ("sys/fs/cgroup", "memory.max", "memory.current"),
    ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)
_SLIGHT, _UNKNOWN = 2e7, 16e9
_RESERVE = 4e8  # for the compiler, and the threads and libraries that the work has yet to start
_ARENAS = 6e8  # of addresses that those threads claim and never touch
_FREEING = 0.5  # seconds


def available_bytes(devices: Sequence[jax.Device] | None = ()) -> float:
    """What is free under the machine's, the containers', the process's and the devices' limits.

    Work is spread over `devices`, or else goes to JAX's default one. None is for the host alone.
    """
    host = min([*_machine(), *_containers(), *_process()], default=_UNKNOWN)
    on_devices = host if devices is None else sum(map(_free_on, devices or [_default_device()]))
    return max(min(host - min(_RESERVE, host / 2), on_devices), 0)


def require_memory(
    floats: float, work: str, remedy: str, devices: Sequence[jax.Device] | None = ()
) -> None:
    """Raise if `work`, which holds this many 64-bit floats at once, would not fit."""
    if 8 * floats > _SLIGHT and 8 * floats > (available := available_bytes(devices)):
        raise InputError(
            f"{work} needs about {8e-9 * floats:,.1f} GB, and {available / 1e9:,.1f} are free; "
            f"{remedy}"
        )


def require_host_memory(floats: float, work: str, remedy: str) -> None:
    """`require_memory` for work that no device takes part in."""
    require_memory(floats, work, remedy, None)


def patiently(program: Callable[..., Any], *arguments: Any) -> Any:
    """Run a compiled program, and once more if it finds no room.

    XLA returns a call's results before it frees that call's scratch space. Under a cap, the next
    call may therefore fail to get its own, though each fits alone.
    """
    try:
        return jax.block_until_ready(program(*arguments))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
    time.sleep(_FREEING)
    return jax.block_until_ready(program(*arguments))


def _default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    named = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if named else chosen


def _free_on(device: jax.Device) -> float:
    stats = device.memory_stats() or {}
    return (stats.get("bytes_limit") or math.inf) - stats.get("bytes_in_use", 0)


def _machine() -> Iterator[float]:
    if (free := _field(_ROOT / "proc/meminfo", "MemAvailable:")) is not None:
        yield 1024 * free
    with contextlib.suppress(AttributeError, ValueError):  # absent on Windows
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _containers() -> Iterator[float]:
    """The process's own group and each that holds it. Cached files give way, so count as free."""
    lines = _text(_ROOT / "proc/self/cgroup").splitlines()
    own = [line.split(":", 2)[2] for line in lines if re.match(r"\d+:(|[^:]*memory[^:]*):", line)]
    groups = {Path(path.lstrip("/")) for path in ["/", *own]}
    for group in groups.union(*(group.parents for group in groups)):
        for base, limit_file, use_file in _GROUPS:
            folder = _ROOT / base / group
            if (limit := _field(folder / limit_file)) is not None:
                names = ("(?:total_)?inactive_file", "(?:total_)?active_file")
                cached = sum(_field(folder / "memory.stat", name) or 0 for name in names)
                yield limit - max((_field(folder / use_file) or 0) - cached, 0)


def _process() -> Iterator[float]:
    with contextlib.suppress(ImportError):  # absent on Windows
        import resource

        for kind, name in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                free = limit - 1024 * (_field(_ROOT / "proc/self/status", name) or 0)
                yield free - min(_ARENAS, free / 2) * (kind == resource.RLIMIT_AS)


def _field(path: Path, name: str = "") -> int | None:
    """The last number that follows `name` at the start of a line."""
    found = re.findall(rf"^{name}\s*(\d+)", _text(path), re.MULTILINE)
    return int(found[-1]) if found else None


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
