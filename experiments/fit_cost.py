"""The time and memory of default Hawkes fits, beside those of another commit.

Run as a module, it measures one record in a process that has compiled nothing, and prints JSON.
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hawkax as hx
from experiments import benchmarks, earthquakes, features, synthetic, timing

_REPEATED = 20.0  # seconds, above which a fit is timed once


def _daily(times: np.ndarray) -> np.ndarray:
    return 1 + 0.8 * np.sin(2 * np.pi * times / 24)


def _catalogue(name: str, _: int) -> hx.Events:
    return earthquakes.load(name)[0]


RECORDS: dict[str, Callable[[int], hx.Events]] = {
    "plain": partial(synthetic.record, "exp", 3000),
    "cycle": partial(features.cluster, 0.5, 1200, background=_daily),
    "types": partial(features.cluster, [[0.3, 0.0], [0.4, 0.0]], 1200),
    "marks": partial(features.cluster, 0.5, 1200, strength=0.4),
    "places": partial(features.cluster, 0.5, 600, spread=0.3),
    "million events": partial(synthetic.record, "cos", 1e6),
    "ten types": lambda seed: features.half_linked(10, 1_000_000, seed)[0],
    "long catalogue": partial(earthquakes.simulate, 41_000),
    "hundred types": lambda seed: benchmarks.sparse_network(100, 200_000, seed)[0],
    **{name: partial(_catalogue, name) for name in earthquakes.CATALOGUES},
}


def trial(*, record: str, seed: int, beside: str = "") -> dict[str, Any]:
    """A first call, any repeat, and the peak memory; and those of the git commit `beside`.

    Where there is a repeat, "warm" is the first call of a process that finds its programs cached.
    """

    def measured(commit: str) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as cache:
            arguments = ["-m", "experiments.fit_cost", record, str(seed), cache]
            own = timing.in_fresh_python(arguments, commit, compiled=True)
            if own["repeat"] is not None:
                own["warm"] = timing.in_fresh_python(arguments, commit, compiled=True)["first"]
        return own

    found = measured("")
    if beside:
        other = measured(beside)
        found |= {f"{name}_beside": value for name, value in other.items()}
    return found


def _measure(record: str, seed: int, cache: str) -> dict[str, Any]:
    is_warm = any(Path(cache).iterdir())
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    options: dict[str, Any] = {"support": 1.0} if record == "million events" else {}
    call = partial(hx.hawkes.fit, RECORDS[record](seed), **options)
    first, gigabytes = timing.seconds(call), timing.peak_gigabytes()
    repeat = timing.seconds(call) if first < _REPEATED and not is_warm else None
    return {"first": first, "repeat": repeat, "gigabytes": gigabytes}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hx.HawkaxWarning)
    print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]), sys.argv[3])))
