"""Each family's time on every kind of device that is present, and its answer beside the CPU's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import hawkax as hx
from experiments import timing
from experiments.synthetic import record


def _work(family: str, scale: float, seed: int) -> Callable[[], Any]:
    """A fit that gives a few numbers, which should not depend on the device."""
    rng, at = np.random.default_rng(seed), np.linspace(-1, 1, 5)
    rows = int(scale * {"gp": 1500, "iv": 100_000, "robust": 3000}.get(family, 4000))
    z, hidden, noise = rng.normal(size=(3, rows))
    x, y = z + hidden, np.sin(z + hidden) + hidden / 2 + noise / 3
    if family == "hawkes":
        events = record("cos", int(scale * 10**6), seed)
        return lambda: hx.hawkes.fit(events).kernel(0.45 + at / 3).mean
    calls: dict[str, Callable[[], Any]] = {
        "gp": lambda: hx.gp.fit(x, y > 0).probability(at),
        "iv": lambda: hx.iv.fit(x, y, z).predict(at),
        "robust": lambda: hx.robust.fit(x, y, loss="huber").predict(at),
        "embeddings": lambda: hx.embeddings.mmd_test(x, y, kernel="median").statistic,
    }
    return calls[family]


def trial(*, family: str, seed: int, scale: float = 1.0) -> dict[str, Any]:
    """First and repeat seconds by platform, and whether every answer is within 1% of the CPU's."""
    work, found, answers = _work(family, scale, seed), dict[str, Any](), []
    for device in dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]]):
        with jax.default_device(device):
            times = timing.first_and_repeat(lambda: answers.append(np.ravel(work())), 1)
        found |= {f"{device.platform}_{name}": value for name, value in times.items()}
    largest = np.abs(np.subtract(answers, answers[0])).max() / np.abs(answers[0]).max()
    return found | {"difference": float(largest), "agrees": bool(largest < 0.01)}
