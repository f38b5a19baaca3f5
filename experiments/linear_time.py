"""How the time of a Gibbs sweep, and of a whole fit, grows with the number of events."""

import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import hawkax as hx
from experiments import timing
from experiments.synthetic import record


def trial(*, task: str, events: int, seed: int, sweeps: int = 400) -> dict[str, float]:
    """Seconds on a repeat call. `task` is "gibbs sweep", or a method for a whole fit."""
    data = record("cos", events, seed)
    if task != "gibbs sweep":
        times = timing.first_and_repeat(lambda: hx.hawkes.fit(data, method=task, support=1), 3)
        return {"seconds": times["repeat"]}
    marks: list[float] = []

    def mark(text: str) -> None:
        if text.startswith("sampling"):
            marks.append(time.perf_counter())

    hx.hawkes.fit(data, method="gibbs", support=1, sweeps=sweeps, progress=mark)
    # A mark comes every hundred sweeps of all four chains; the first stretch compiles.
    return {"seconds": float(np.median(np.diff(marks)[1:])) / 100}


def sweeps_budget(*, chains: int, sweeps: int, seed: int) -> dict[str, Any]:
    """Seconds for a whole Gibbs fit to 1,000 events, in a fresh process."""
    return timing.in_fresh_process(_whole_fit, chains, sweeps, seed)


def _whole_fit(chains: int, sweeps: int, seed: int) -> dict[str, float]:
    data = hx.Events(record("cos", 1500, seed).times[:1000])
    return timing.first_and_repeat(
        lambda: hx.hawkes.fit(data, method="gibbs", sweeps=sweeps, chains=chains), 1
    )


def report(rows: list[dict[str, Any]], folder: Path) -> str:
    """Draw linear_time.png, and give each task's log-log slope."""
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    lines = []
    for task in dict.fromkeys(row["task"] for row in rows):
        sizes, seconds = np.array(
            [(r["events"], r["seconds"]) for r in rows if r["task"] == task]
        ).T
        slope = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
        lines.append(f"- {task}: slope {slope:.2f}")
        ax.loglog(sizes, seconds, "o-", label=lines[-1][2:])
    ax.set(xlabel="events", ylabel="seconds")
    ax.legend(frameon=False)
    figure.savefig(folder / "linear_time.png", dpi=110)
    plt.close(figure)
    return "\n".join(lines)
