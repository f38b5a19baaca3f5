"""Gaussian-process regression with Gaussian noise, its two variances chosen by the evidence."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.kernels.host import Rows

_RATIOS = 10 ** np.arange(-4, 9.01, 0.05)


class Smooth(NamedTuple):
    """The best fit of y = features @ w + noise, with w ~ N(0, `scale` I)."""

    log_evidence: float
    scale: float
    noise_variance: float
    fitted: Float[np.ndarray, " n"]
    variances: Float[np.ndarray, " n"]


def smooth(
    features: Rows,
    y: Float[np.ndarray, " n"],
    noise_variance: float | None = None,
    slack: float = 1.0,
) -> Smooth:
    """One eigendecomposition gives the evidence at every ratio of the two variances.

    The fit takes `slack` times the best scale, for less bias and more variance.
    """
    gains, axes = np.linalg.eigh(features.T @ features)
    gains = np.maximum(gains, 1e-14 * gains[-1] + 1e-300)
    scores, ratios = y @ features @ axes / np.sqrt(gains), _RATIOS * len(y) / gains.sum()
    spread = 1 + np.outer(ratios, gains)
    unexplained = np.sum((y - features @ (axes @ (scores / np.sqrt(gains)))) ** 2)
    squares = unexplained + np.sum(scores**2 / spread, axis=1) + 1e-10 * (y @ y) + 1e-60
    noise = squares / len(y) if noise_variance is None else np.full(len(ratios), noise_variance)
    logs = -(squares / noise + len(y) * np.log(2 * np.pi * noise) + np.log(spread).sum(axis=1)) / 2
    best = logs.argmax()
    taken, scale = 1 + slack * ratios[best] * gains, float(slack * ratios[best] * noise[best])
    fitted = features @ (axes @ (scores * (1 - 1 / taken) / np.sqrt(gains)))
    variances = (features @ axes) ** 2 @ (scale / taken)
    return Smooth(float(logs[best]), scale, float(noise[best]), fitted, variances)


def lengthscale_ladder(points: Rows, step: float) -> list[float]:
    """From the data's width down to about ten rows' spacing, each `step` times the next."""
    count, features = points.shape
    width = math.sqrt(points.var(axis=0).sum()) or 1.0
    rungs = min(math.log(max(count / 10, 1)) / features, math.log(100)) / math.log(step)
    return [width / step**k for k in range(1 + int(rungs))]
