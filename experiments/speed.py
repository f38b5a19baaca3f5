"""Time and memory, ours and the rivals', each task in a process of its own."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import hawkax as hx
from experiments import rivals, timing
from experiments.features import cluster
from experiments.synthetic import KERNELS, record


def trial(*, task: str, events: int, seed: int, repeats: int = 5) -> dict[str, Any]:
    """Seconds for a first and a repeat call, and peak memory in gigabytes."""
    return timing.in_fresh_process(_measure, task, events, seed, repeats)


def _measure(task: str, events: int, seed: int, repeats: int) -> dict[str, Any]:
    cos, fit = KERNELS["cos"], hx.hawkes.fit
    data = record("exp" if "exponential" in task else "cos", events, seed)
    if task == "fit, drifting":  # its kernel has all but ended by a lag of 3
        data = cluster(0.5, events / 2, seed, background=lambda t: 1 + np.sin(12 * t / events) / 2)
    calls: dict[str, Callable[[], Any]] = {
        "fit, support given": lambda: fit(data, support=1),
        "fit, nothing given": lambda: fit(data),
        "fit, drifting": lambda: fit(data, support=3),
        "tick EM": lambda: rivals.tick_em(data, 1.0, 50),
        "tick ConditionalLaw": lambda: rivals.tick_wiener_hopf(data, 1.0, 50),
        "exponential": lambda: fit(data, method="exponential"),
        "intensify exponential": lambda: rivals.intensify_exponential(data),
        "simulate": lambda: record("cos", events, seed),
        "tick simulate": lambda: rivals.tick_simulate(cos, 1.0, events / 2, seed + 1),
    }
    times = timing.first_and_repeat(calls[task], 1 if task == "tick EM" else repeats)
    return times | {"gigabytes": timing.peak_gigabytes()}


def compilations(*, records: int, seed: int) -> dict[str, int]:
    """How many of these records, of 500 to 2,000 events, make the default fit compile anything."""
    return timing.in_fresh_process(_count_compilations, records, seed)


def _count_compilations(records: int, seed: int) -> dict[str, int]:
    compiling, current = set(), 0

    def listen(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiling.add(current)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for current in range(records):
        count = 500 + 1500 * current // max(records - 1, 1)
        hx.hawkes.fit(hx.Events(record("exp", 3000, seed + current).times[:count]))
    return {"records_that_compiled": len(compiling)}
