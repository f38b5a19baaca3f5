"""Measuring time and memory."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np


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
