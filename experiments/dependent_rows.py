"""The table families on rows that come in groups or in a series."""

import warnings
from typing import Any

import numpy as np
from scipy.signal import lfilter

import hawkax as hx
from experiments.synthetic import stream


def series(rng: np.random.Generator, rows: int, memory: float) -> np.ndarray:
    """A stationary autoregression of order 1, with unit variance."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=rows + 200))[200:]


def rejected(*, test: str, rows: str, effect: float, seed: int) -> dict[str, bool]:
    """Whether a test rejects at 5%, told how the `rows` depend on one another.

    They are a "series" of 400 with a memory of 0.8, or 40 "groups" of 3 to 9 that hold half of the
    variance. The `effect` is a shift for "mmd", and a slope for "hsic" and "conditional".
    """
    rng = np.random.default_rng(stream("dependent rows", test, rows, effect, seed))
    labels = np.repeat(np.arange(40), 3 + np.arange(40) % 7) if rows == "groups" else np.arange(400)
    name = "groups" if rows == "groups" else "time"

    def draw() -> np.ndarray:
        if rows == "series":
            return series(rng, len(labels), 0.8)
        return (rng.normal(size=40)[labels] + rng.normal(size=len(labels))) / np.sqrt(2)

    x, noise, given = draw(), draw(), draw()
    options: dict[str, Any] = {"permutations": 199, "seed": seed, name: labels}
    with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
        if test == "mmd":
            options[name] = labels, labels + labels.max() + 1
            found = hx.embeddings.mmd_test(x, noise + effect, **options)
        elif test == "hsic":
            found = hx.embeddings.hsic_test(x, noise + effect * x, **options)
        else:
            y = noise + effect * x + given
            found = hx.embeddings.conditional_test(x + given, y, given, **options)
    return {"rejected": found.p_value <= 0.05}


def counties(seed: int, clusters: int = 50) -> tuple[np.ndarray, ...]:
    """x, y, z and the cluster, for a slope of 1. z and half the error are a cluster's."""
    rng, labels = np.random.default_rng(stream("counties", seed)), np.repeat(range(clusters), 16)
    (z, shared), (hidden, noise) = rng.normal(size=(2, clusters)), rng.normal(size=(2, len(labels)))
    x = z[labels] + hidden + 0.3 * shared[labels]
    return x, x + shared[labels] + (hidden + noise) / np.sqrt(2), z[labels], labels


def clustered(*, method: str, seed: int) -> dict[str, Any]:
    """Whether the 90% interval of the rise from -1 to 1 covers, with and without the clusters."""
    *data, labels = counties(seed)
    found = {}
    for name, given in (("covered", labels), ("unclustered", None)):
        with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
            rise = hx.iv.fit(*data, clusters=given, method=method).average_effect(1.0, -1.0)
        found[name] = bool(rise.interval()[0] < 2 < rise.interval()[1])
    return found


def season(*, seed: int, rows: int = 300, cycles: float = 25) -> dict[str, float]:
    """The share of a trend with a season that a GP's 90% band covers."""
    rng, x = np.random.default_rng(stream("season", seed)), np.linspace(0, 1, rows)
    truth = 10 * x + 4 * x**2 + 0.5 * np.sin(2 * np.pi * cycles * x)
    lower, upper = hx.gp.fit(x, truth + rng.normal(0, 0.2, rows), likelihood="gaussian").interval(x)
    return {"covered": float(np.mean((lower < truth) & (truth < upper)))}


def outliers(*, wanders: bool, seed: int, rows: int = 4000) -> dict[str, float]:
    """The share of 40 ten-sigma outliers that score above 3, on a trend with a cycle of 24 rows.

    If the cycle `wanders`, its phase is a smooth random walk, so that it does not repeat.
    """
    rng, x = np.random.default_rng(stream("outliers", wanders, seed)), np.arange(float(rows))
    phase = 2 * np.pi * x / 24 + wanders * np.cumsum(series(rng, rows, 0.99)) / 30
    y = x / 1000 + np.sin(phase) + rng.normal(0, 0.1, rows)
    y[bad := rng.choice(rows, 40, replace=False)] += rng.choice([-1, 1], 40)
    flagged = hx.robust.fit(x, y).outlier_scores > 3
    return {"found": float(flagged[bad].mean()), "false": float(np.delete(flagged, bad).mean())}


def two_modes(*, seed: int) -> dict[str, float]:
    """For y = theta^2 + noise at y = 1: the mass within 0.5 of zero, and the preimage's size."""
    prior = np.random.default_rng(stream("two modes", seed)).normal(size=1000)
    found = hx.embeddings.likelihood_free(
        lambda t, rng: t**2 + rng.normal(0, 0.1), prior, seed=seed
    )
    between = found.expectation(lambda t: 1.0 * (np.abs(t) < 0.5), [1.0])[0]
    return {"between": float(between), "preimage": float(abs(found.preimage([1.0])[0]))}
