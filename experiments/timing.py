"""Measuring time and memory."""

import compileall
import io
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

_ROOT = Path(__file__).resolve().parent.parent


def seconds(call: Callable[[], Any]) -> float:
    """The wall-clock time of one call."""
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def first_and_repeat(call: Callable[[], Any], repeats: int) -> dict[str, float]:
    """The first call's time, with compilation, and the median of the later ones."""
    first = seconds(call)
    return {"first": first, "repeat": float(np.median([seconds(call) for _ in range(repeats)]))}


def peak_gigabytes() -> float | None:
    """This process's peak resident memory, where Linux reports it."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next(
        (int(line.split()[1]) * 1024e-9 for line in lines if line.startswith("VmHWM")), None
    )


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` where nothing is compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def in_fresh_python(
    arguments: list[str],
    commit: str = "",
    edit: tuple[str, str, str] | None = None,
    *,
    compiled: bool = False,
) -> Any:
    """The JSON that Python prints when run with these arguments, with no compilation cache.

    It imports hawkax as it was at a git `commit`, or by default as it is in this checkout. An
    `edit` to that copy is a file, some text that it holds once, and the text's replacement. To
    time imports, have it `compiled` to bytecode first, as pip does.
    """
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            command = ["git", "archive", "--format=zip", commit, "hawkax"]
            packed = subprocess.check_output(command, cwd=_ROOT)
            zipfile.ZipFile(io.BytesIO(packed)).extractall(folder)
        else:
            shutil.copytree(_ROOT / "hawkax", Path(folder, "hawkax"))
        if edit:
            source = (path := Path(folder, edit[0])).read_text("utf-8")
            if source.count(edit[1]) != 1:
                raise ValueError(f"{edit[0]} does not hold {edit[1]!r} exactly once")
            path.write_text(source.replace(*edit[1:]), "utf-8")
        if compiled:
            compileall.compile_dir(folder, quiet=1)
        env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_C")}
        env["PYTHONPATH"] = os.pathsep.join([folder, str(_ROOT)])
        if env.get("HAWKAX_DATA"):
            env["HAWKAX_DATA"] = os.path.abspath(env["HAWKAX_DATA"])
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"Python exited with status {done.returncode}:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout)
