"""Causes of clustering that are not triggering, and how often the checks notice a missing one.

Records come from a simulator apart from the library's.
"""

import time
import warnings
from typing import Any

import numpy as np
from scipy.signal import lfilter

import hawkax as hx
from experiments import datasets, sequences
from experiments.synthetic import stream, with_descendants

END, LAG = 2000.0, 0.2


def _thinned(rate: Any, most: float, ratio: float, rng: np.random.Generator) -> np.ndarray:
    times = rng.uniform(0, END, rng.poisson(most * END))
    return with_descendants(
        times[most * rng.random(len(times)) < rate(times)], ratio, LAG, END, rng
    )


def record(cause: str, ratio: float, seed: int) -> hx.Events:
    """A background of about 1, with "outages", "cycles by type", a "hidden rate", or "none"."""
    rng = np.random.default_rng(stream("causes", cause, ratio, seed))
    if cause == "cycles by type":
        parts = [
            _thinned(
                lambda t, p=period, s=slope: (
                    (1 + 0.8 * np.sin(2 * np.pi * t / p + 5 * s)) * (1 + s * (2 * t / END - 1)) / 2
                ),
                1.8,
                ratio,
                rng,
            )
            for period, slope in zip(rng.permutation([24, 24, 60]), (0.8, 0.5, -0.6), strict=True)
        ]
        types = np.repeat(np.arange(3), list(map(len, parts)))
        return hx.Events(np.concatenate(parts), types=types, start=0, end=END)
    if cause == "hidden rate":  # log-normal, with a memory of a hundred mean lags
        steps, logs = rng.normal(0, 0.5 * np.sqrt(1 - np.exp(-0.1)), int(END) + 1), [0.0]
        for step in steps:
            logs.append(np.exp(-0.05) * logs[-1] + step)
        levels = np.exp(logs)
        times = _thinned(lambda t: levels[t.astype(int)], levels.max(), ratio, rng)
    else:
        times = _thinned(np.ones_like, 1, ratio, rng)
    for start in rng.uniform(0, END, 6 * (cause == "outages")):
        times = times[(times < start) | (times > start + rng.uniform(20, 80))]
    return hx.Events(times, start=0, end=END)


def renewal(shape: float, seed: int, count: int = 1000) -> hx.Events:
    """Gamma waits of mean 1, whose coefficient of variation is 1 / sqrt(shape)."""
    rng = np.random.default_rng(stream("renewal", shape, seed))
    return hx.Events(np.cumsum(rng.gamma(shape, 1 / shape, count)))


def wandering(shape: float, spread: float, seed: int, count: int = 3000) -> hx.Events:
    """Weibull waits, whose hazard has a log-normal factor with a memory of 50 events."""
    rng, kept = np.random.default_rng(stream("wandering", seed)), np.exp(-1 / 50)
    logs = lfilter([spread * np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=count))
    return hx.Events(np.cumsum((rng.exponential(size=count) / np.exp(logs)) ** (1 / shape)))


def reviewers(count: int, seed: int, reviews: int = 40) -> hx.Events:
    """Waits that are even on two narrow ranges, and four types that each sequence favours apart."""
    rng = np.random.default_rng(stream("reviewers", count, seed))
    is_short = rng.random((count, reviews)) < 0.3
    waits = np.where(is_short, *rng.uniform([0.01, 0.7], [0.015, 0.8], (count, reviews, 2)).T.mT)
    types = [rng.choice(4, reviews, p=rng.dirichlet(np.ones(4))) for _ in range(count)]
    return hx.Events(list(np.cumsum(waits, axis=1)), types=types)


def found(*, cause: str, ratio: float, seed: int, background: Any = True) -> dict[str, Any]:
    """The default fit's radius, and its children within five mean lags."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = hx.hawkes.fit(record(cause, ratio, seed), background=background)
    within = np.atleast_2d(fit.branching_ratio_within(5 * LAG).mean)
    radius = float(fit.spectral_radius.mean)
    return {
        "radius": radius,
        "is_near": abs(radius - ratio) < 0.08,
        "within": float(within.diagonal().mean()),
        "warned": bool(caught),
    }


def checked(*, withheld: str, seed: int) -> dict[str, bool]:
    """Whether the checks fail, when the fit may not have a "cycle", "effects" or a "hazard".

    With "nothing" withheld, the records take turns at being plain, of sequences, and of types.
    """
    rng, options = np.random.default_rng(stream("checked", withheld, seed)), dict[str, Any]()
    if withheld == "cycle":
        times = _thinned(lambda t: 1 + 0.6 * np.sin(t / 4), 1.6, 0.3, rng)
        events, options = hx.Events(times, start=0, end=END), {"background": "constant"}
    elif withheld == "effects":
        events, options = sequences.users(50, 0.3, 10, seed, 3000), {"sequence_effects": False}
    elif withheld == "hazard":
        events, options = renewal(2.0, seed), {"inhibition": False}
    elif seed % 3 == 1:
        events = sequences.users(20, 0.4, 1, seed, 1500)
    else:
        parts = [_thinned(np.ones_like, 1, 0.4, rng) for _ in range(1 + seed % 3 // 2)]
        types = np.repeat([0, 1], list(map(len, parts))) if len(parts) > 1 else None
        events = hx.Events(np.concatenate(parts), types=types, start=0, end=END).until(END / 2)
    return {"failed": not hx.hawkes.fit(events, **options).checks(events).passed}


def amazon(*, types: bool, seed: int) -> dict[str, float]:
    """The test split's log-likelihood per event, given each first, from a fit to the dev split."""
    path, columns = datasets.path_of("amazon", "benchmarks"), dict[str, Any](sequence="sequence")
    columns |= {"types": "type"} if types else {}
    fitted, test = (hx.read_events(path, where={"split": s}, **columns) for s in ("dev", "test"))
    began, fit = time.perf_counter(), hx.hawkes.fit(fitted, seed=seed)
    seconds, count = time.perf_counter() - began, len(test) - test.num_sequences
    return {"per_event": fit.log_likelihood(test, start=test.start) / count, "seconds": seconds}
