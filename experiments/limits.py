"""Work that is too large for a 4 GB process: is it refused, and does the rest finish?"""

import functools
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


def edge(*, work: str, seed: int) -> dict[str, Any]:
    """The largest size that is let through, to within 4%, and the seconds to finish it."""
    return timing.in_fresh_process(_largest, work, seed)


def _largest(work: str, seed: int) -> dict[str, Any]:
    _cap()
    size, call = _edges(np.random.default_rng(seed))[work]
    for refused in range(200):
        try:
            seconds = timing.seconds(functools.partial(call, size))
        except hx.InputError as error:
            if "are free" not in str(error):
                raise
            size = int(size / 1.04)
        else:
            assert refused, "the first size was not refused"
            return {"size": size, "seconds": seconds, "gigabytes": timing.peak_gigabytes()}
    raise AssertionError("every size was refused")


def _edges(rng: np.random.Generator) -> dict[str, tuple[int, Callable[[int], Any]]]:
    """Each work with a size that is too large."""
    hawkes, embeddings, (z, y) = hx.hawkes, hx.embeddings, rng.normal(size=(2, 200_000))
    x = z + y
    gibbs: dict[str, Any] = {"method": "gibbs", "sweeps": 20, "chains": 1}

    def record(count: int) -> hx.Events:
        return hx.Events(np.cumsum(np.random.default_rng(0).exponential(size=count)))

    def gp(rows: int, **options: Any) -> Any:
        return hx.gp.fit(x[:rows], y[:rows] > 0, max_steps=1, kernel=hx.kernels.RBF(), **options)

    return {
        "hawkes": (7_000_000, lambda n: hawkes.fit(record(n), background="constant", support=1)),
        "hawkes_gibbs": (2_000_000, lambda n: hawkes.fit(record(n), support=1, **gibbs)),
        "hawkes_power_law": (2_000_000, lambda n: hawkes.fit(record(n), method="power_law")),
        "pairs": (10_000, lambda n: hawkes.pairs(record(n))),
        "gp_dense": (7000, gp),
        "gp_inducing": (200_000, lambda n: gp(n, inducing=200)),
        "gp_quadrature": (4000, lambda n: gp(n, likelihood="logit")),
        "iv_exact": (8000, lambda n: hx.iv.fit(x[:n], y[:n], z[:n], method="rkhs")),
        "mmd": (6000, lambda n: embeddings.mmd_test(x[:n], y[:n], rank=None, permutations=20)),
        "hsic": (12_000, lambda n: embeddings.hsic_test(x[:n], y[:n], rank=None, permutations=20)),
        "kernel_bayes": (100_000, lambda n: embeddings.kernel_bayes(x[:n], y[:n], rank=1000)),
        "robust": (200_000, lambda n: hx.robust.fit(x[:n], y[:n], loss="huber", rank=200)),
    }


def _cap() -> None:
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_CAP, _CAP))
    warnings.simplefilter("ignore", hx.HawkaxWarning)


def _capped(seed: int) -> dict[str, tuple[float, str]]:
    _cap()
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
        "sweeps": lambda: hawkes.fit(events, method="gibbs", sweeps=10**9),
        "permutations": lambda: embeddings.mmd_test(x[:50], y[:50], permutations=10**10),
        "kernel_draws": lambda: fit.kernel(np.linspace(0, 1, 10**6)).draws,
    }
