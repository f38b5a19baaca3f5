"""Work that is too large for a 4 GB process: is it refused, and how soon?"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import hawkax as hx
from experiments import timing

_CAP = 4 * 10**9


def trial(*, seed: int) -> dict[str, Any]:
    """The seconds until each refusal. Any other outcome fails the trial."""
    return {name: seconds for name, (seconds, _) in refusals(seed).items()}


def refusals(seed: int) -> dict[str, tuple[float, str]]:
    """Each case's time and message, from one process whose address space is capped."""
    return timing.in_fresh_process(_capped, seed)


def _capped(seed: int) -> dict[str, tuple[float, str]]:
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_CAP, _CAP))
    warnings.simplefilter("ignore", hx.HawkaxWarning)
    found = {}
    for name, call in _cases(np.random.default_rng(seed)).items():
        began = time.perf_counter()
        try:
            call()
        except hx.InputError as error:
            found[name] = time.perf_counter() - began, str(error)
        else:
            raise AssertionError(f"{name} was not refused")
    return found


def _cases(rng: np.random.Generator) -> dict[str, Callable[[], Any]]:
    hawkes, embeddings, (x, y) = hx.hawkes, hx.embeddings, rng.normal(size=(2, 100_000))

    def record(count: int, types: int = 0, **columns: Any) -> hx.Events:
        labels = rng.integers(types, size=count) if types else None
        return hx.Events(np.cumsum(rng.exponential(size=count)), types=labels, **columns)

    def burst() -> tuple[hawkes.Fit, hx.Events]:
        """A fit whose branching ratio is above 1."""
        events = hawkes.simulate(background=1, kernel=lambda lag: 1.5 * np.exp(-lag), end=12)
        return hawkes.fit(events, method="exponential"), events

    fit, events = burst()
    places = rng.random((1_000_000, 2))
    return {
        "hawkes_design": lambda: hawkes.fit(record(1_000_000), num_nodes=512),
        "hawkes_long": lambda: hawkes.fit(record(8_000_000)),
        "hawkes_gibbs": lambda: hawkes.fit(record(2_500_000), method="gibbs"),
        "hawkes_power_law": lambda: hawkes.fit(record(2_500_000), method="power_law"),
        "hawkes_nodes": lambda: hawkes.fit(events, num_nodes=513),
        "hawkes_types": lambda: hawkes.fit(record(10_000, 3_000)),
        "exponential_types": lambda: hawkes.fit(record(10_000, 500), method="exponential"),
        "space": lambda: hawkes.fit(record(1_000_000, locations=places)),
        "pairs": lambda: hawkes.pairs(record(20_000)),
        "parents": lambda: fit.parents(hx.Events(rng.random(20_000))).matrix(),
        "simulation": lambda: hawkes.simulate(background=1, kernel=lambda _: 1.0, end=100),
        "immigrants": lambda: hawkes.simulate(background=1e9, kernel=lambda _: 0.0, end=100),
        "forecast": lambda: fit.forecast(events, horizon=100),
        "forecast_draws": lambda: fit.forecast(events, horizon=1, draws=10**8),
        "gp_dense": lambda: hx.gp.fit(x, y > 0),
        "gp_inducing": lambda: hx.gp.fit(x, y > 0, inducing=5000),
        "iv_exact": lambda: hx.iv.fit(x, y, x + y, method="rkhs"),
        "iv_leave_out": lambda: hx.iv.fit(x, y, x + y, selection="leave_out", rank=5000),
        "iv_rank": lambda: hx.iv.fit(x, y, x + y, rank=50_000),
        "kernel_iv": lambda: hx.iv.fit(x, y, x + y, method="kernel_iv", rank=5000),
        "mmd": lambda: embeddings.mmd_test(x, y, rank=None),
        "hsic": lambda: embeddings.hsic_test(x, y, rank=5000),
        "kernel_bayes": lambda: embeddings.kernel_bayes(x, y, rank=None),
        "kernel_filter": lambda: embeddings.kernel_filter(x, y, rank=None),
        "robust": lambda: hx.robust.fit(x, y, rank=None),
    }
