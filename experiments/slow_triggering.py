"""Exponential kernels that span many events, which a drift can mimic. Fitted with no options."""

from typing import Any

import numpy as np
from scipy.special import exprel

import hawkax as hx
from experiments.synthetic import stream, with_descendants

# The ratio, the mean lag as a share of the window, the events, and whether it is already under way
CASES = {
    "steady, .8, 1/300": (0.8, 1 / 300, 3000, True),
    "steady, .8, 1/100": (0.8, 1 / 100, 3000, True),
    "steady, .8, 1/30": (0.8, 1 / 30, 2000, True),
    "empty, .9, 1/100": (0.9, 1 / 100, 3000, False),
    "empty, .8, 1/30": (0.8, 1 / 30, 2000, False),
    "empty, .9, 1/10": (0.9, 1 / 10, 1000, False),
    "empty, 1.2, 1/20": (1.2, 1 / 20, 1500, False),
}


def record(ratio: float, lag: float, events: float, ongoing: bool, seed: int) -> hx.Events:
    """About so many events on [0, 1], from a simulator apart from the library's."""
    rng = np.random.default_rng(stream(ratio, lag, events, ongoing, seed))
    if ongoing:
        start, background = -10 * lag / (1 - ratio), events * (1 - ratio)
    else:
        times = (np.arange(1000) + 0.5) / 1000 / lag
        start, background = 0, events / np.mean(1 + ratio * times * exprel((ratio - 1) * times))
    times = rng.uniform(start, 1, rng.poisson(background * (1 - start)))
    times = with_descendants(times, ratio, lag, 1, rng)
    return hx.Events(times[times > 0], start=0, end=1)


def windows(seed: int) -> hx.Events:
    """Sixty windows on one steady process of ratio 0.6, each as long as ten mean lags."""
    times = record(0.6, 1 / 1800, 7500, True, seed).times * 180
    cut = [times[(times >= start) & (times < start + 1)] - start for start in range(0, 180, 3)]
    return hx.Events(cut, start=0, end=1)


def trial(*, case: str, seed: int) -> dict[str, Any]:
    """The ratio's error and coverage, and whether its interval rules out even half the truth."""
    if case == "windows":
        ratio, events = 0.6, windows(seed)
    else:
        ratio, events = CASES[case][0], record(*CASES[case], seed)
    found = hx.hawkes.fit(events, seed=seed).branching_ratio
    lower, upper = found.interval()
    return {
        "bias": float(found.mean) - ratio,
        "covered": bool(lower <= ratio <= upper),
        "explained_away": bool(upper < ratio / 2),
    }
