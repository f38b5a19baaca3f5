"""Time and memory of the default fit, beside one exact solve of the closed form in NumPy."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import hawkax as hx
from experiments import iv_designs, timing


def trial(*, case: list[Any], seed: int, repeats: int = 2) -> dict[str, Any]:
    """`case` is "default" or "numpy", and the number of rows."""
    return timing.in_fresh_process(_measure, *case, seed, repeats)


def _measure(task: str, rows: int, seed: int, repeats: int) -> dict[str, Any]:
    x, y, z, _ = iv_designs.low_dimensional("sin", rows, np.random.RandomState(seed))
    if task == "default":
        times = timing.first_and_repeat(lambda: hx.iv.fit(x, y, z), repeats)
    else:  # the Gram matrices are not timed
        gram, squares = np.exp(-(np.subtract.outer(x, x) ** 2) / 8), cdist(z, z, "sqeuclidean")
        weights = sum(np.exp(-squares / (2 * s**2)) for s in (0.3, 3, 30)) / 3 / rows**2

        def solve() -> np.ndarray:
            left = gram @ weights
            return np.linalg.solve(left @ gram + 1e-5 * gram + 1e-9 * np.eye(rows), left @ y)

        times = timing.first_and_repeat(solve, repeats)
    return times | {"gigabytes": timing.peak_gigabytes()}
