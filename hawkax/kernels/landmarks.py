"""Points that summarise a sample, for low-rank approximations."""

import numpy as np
from jaxtyping import Float

from hawkax.core.processes import ALONE, Processes

_ROWS_PER_CENTRE = 50
_ROUNDS = 10


def cluster_centres(
    points: Float[np.ndarray, "n d"], count: int, seed: int, holders: Processes = ALONE
) -> Float[np.ndarray, "m d"]:
    """Up to `count` distinct k-means centres, from a k-means++ start on a subsample."""
    from scipy.cluster.vq import vq

    rng = np.random.default_rng(seed)
    total = holders.sum(len(points))
    sample = holders.take(points, rng.choice(total, min(total, _ROWS_PER_CENTRE * count), False))
    # SciPy's own k-means++ recomputes every distance for each new centre, and fails on duplicates.
    chosen, gaps = [0], np.sum((sample - sample[0]) ** 2, axis=1)
    while len(chosen) < count and gaps.any():
        chosen.append(rng.choice(len(sample), p=gaps / gaps.sum()))
        gaps = np.minimum(gaps, np.sum((sample - sample[chosen[-1]]) ** 2, axis=1))
    centres = sample[chosen]
    for _ in range(_ROUNDS):
        nearest, sums = vq(sample, centres)[0], np.zeros_like(centres)
        np.add.at(sums, nearest, sample)
        sizes = np.bincount(nearest, minlength=len(centres))[:, None]
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return centres
