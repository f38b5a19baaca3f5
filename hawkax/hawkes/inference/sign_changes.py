"""Where f changes sign.

A kernel that touches zero is the square of a smooth f that crosses it, or of a kinked f that does
not. The two are separate optima, and no path of small steps leads from one to the other.
"""

from collections.abc import Iterator

import numpy as np

from hawkax.hawkes.likelihood.links import Moments


def crossings(roots: Moments, kernel: slice) -> int:
    """How often f changes sign between nodes where it is clearly not zero."""
    mean, variance = roots.mean[kernel], roots.covariance.diagonal()[kernel]
    return int(np.count_nonzero(np.diff(np.sign(mean[mean**2 > variance]))))


def flipped(roots: Moments, kernel: slice, cut: int) -> Iterator[Moments]:
    """`roots` with the sign changed after each of its two deepest dips, and after every dip."""
    size = np.abs(roots.mean[kernel][: cut + 1])
    walls = np.minimum(np.maximum.accumulate(size), np.maximum.accumulate(size[::-1])[::-1])
    inner = np.arange(1, len(size) - 1)
    lowest = (size[inner] < size[inner - 1]) & (size[inner] <= size[inner + 1])
    dips = inner[lowest & (size[inner] < 0.7 * walls[inner])]
    dips = dips[np.argsort(size[dips] - walls[dips])]
    # The lowest node goes with its larger neighbour, as the zero lies towards the smaller.
    lasts = dips + (size[dips + 1] < size[dips - 1])
    index = np.arange(len(roots.mean))
    flips = [
        np.where((index >= kernel.start + k) & (index < kernel.stop), -1.0, 1.0) for k in lasts
    ]
    for signs in flips[:2] + ([np.prod(flips, axis=0)] if len(flips) > 1 else []):
        yield Moments(signs * roots.mean, np.outer(signs, signs) * roots.covariance)
