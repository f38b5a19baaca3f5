"""Lengthscales from the spread of a sample."""

from typing import Any

import numpy as np

from hawkax.core.tabular import as_matrix

_MOST_ROWS = 1000


def median_distance(x: Any) -> float:
    """The median Euclidean distance between unequal rows, or 1 if all rows are equal.

    Leaving out ties keeps it positive for discrete data. Above 1,000 rows it takes a fixed
    subsample. It runs on the host, so not under `jit`.
    """
    from scipy.spatial.distance import pdist

    points = as_matrix("x", x)
    if len(points) > _MOST_ROWS:
        sample = points[np.random.default_rng(0).choice(len(points), _MOST_ROWS, replace=False)]
        rare = np.argmax(np.any(points != sample[0], axis=1))  # lest the subsample be all ties
        points = np.vstack([sample, points[rare]])
    distances = pdist(points)
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0
