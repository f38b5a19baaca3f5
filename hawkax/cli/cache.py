"""The command's cache of compiled code."""

import contextlib
import glob
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^'/]+)'")


def enable() -> None:
    """Keep compiled code between runs, unless JAX has a cache already or there is no safe place."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = _folder()
        for place in (*reversed(folder.parents), folder):  # each private, whatever the umask
            place.mkdir(exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK) and _is_private(folder):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def mending() -> Iterator[None]:
    """Delete an entry that JAX warns it cannot read. It then writes a new one in its place."""

    def show(message: Any, *details: Any, **more: Any) -> None:
        ours = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        if (found := _UNREADABLE.match(str(message))) and ours == str(_folder()):
            for entry in _folder().glob(f"{glob.escape(found[1])}-*"):
                entry.unlink(missing_ok=True)
        else:
            original(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE.pattern)
        original, warnings.showwarning = warnings.showwarning, show
        yield


def _folder() -> Path:
    return (Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hawkax").resolve()


def _is_private(folder: Path) -> bool:
    """Entries are machine code, so nobody else may add one or put another folder in this place."""
    if not hasattr(os, "geteuid"):  # Windows has no such modes
        return folder.is_relative_to(Path.home())
    for place in (folder, *folder.parents):
        status = place.stat()
        sticky = place != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.geteuid()) or (status.st_mode & 0o022 and not sticky):
            return False
    return True
