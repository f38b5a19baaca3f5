"""Which links are on: sparse networks, from a simulator apart from the library's."""

from typing import Any

import numpy as np

import hawkax as hx


def network(matrix: Any, lags: Any, background: Any, end: float, seed: int) -> hx.Events:
    """With exponential lags, whose means are by [target, source] or else all alike."""
    rng, matrix = np.random.default_rng(seed), np.asarray(matrix)
    types = np.repeat(
        np.arange(len(matrix)), rng.poisson(np.broadcast_to(background, len(matrix)) * end)
    )
    parts = [(rng.uniform(0, end, len(types)), types)]
    while len(parts[-1][0]):
        times, sources = parts[-1]
        counts = rng.poisson(matrix[:, sources])
        types, parents = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(times))
        times = times[parents] + rng.exponential(
            np.broadcast_to(lags, matrix.shape)[types, sources[parents]]
        )
        parts.append((times[times < end], types[times < end]))
    times, types = map(np.concatenate, zip(*parts, strict=True))
    return hx.Events(times, types=types, start=0, end=end)


def sparse(*, seed: int, end: float = 3000) -> dict[str, float]:
    """Eight types and five links of 0.4, whose mean lags run from 0.03 to 3."""
    matrix, lags = np.zeros((2, 8, 8))
    cells = np.unravel_index(np.random.default_rng([seed, 1]).choice(64, 5, replace=False), (8, 8))
    matrix[cells], lags[cells] = 0.4, np.geomspace(0.03, 3, 5)
    fit = hx.hawkes.fit(network(matrix, lags, 0.25, end, seed))
    (lower, upper), on = fit.branching_ratio.interval(), matrix > 0
    return {
        "wrong": float(np.sum((fit.link_probability > 0.5) != on)),
        "absent_sum": float(fit.branching_ratio.mean[~on].sum()),
        "absent_covered": float(np.mean(lower[~on] == 0)),
        "present_covered": float(np.mean((lower[on] < 0.4) & (upper[on] > 0.4))),
    }


def three_types(*, seed: int) -> dict[str, float]:
    """A record on which a support sixty times too long is a local optimum."""
    matrix = np.array([[0.3, 0, 0.2], [0.35, 0.1, 0], [0, 0, 0.4]])
    events = network(matrix, 1 / 3, np.array([0.4, 0.2, 0.3]), 3000, seed)
    fit, short = (hx.hawkes.fit(events, support=support) for support in (None, 3))
    return {
        "worst_error": float(np.abs(fit.branching_ratio.mean - matrix).max()),
        "gain_over_short": float(fit.diagnostics.trace[-1] - short.diagnostics.trace[-1]),
    }
