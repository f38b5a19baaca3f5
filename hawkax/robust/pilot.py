"""A quick first fit, which picks the kernel and sizes the scale and the noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.kernels.base import Kernel
from hawkax.kernels.host import Rows, times_gram, whitening
from hawkax.kernels.smoothing import Smooth, smooth

Column = Float[np.ndarray, " n"]
_CENSOR = 5.0  # robust standard deviations
_ROUNDS, _STEPS = 5, 3


class Pilot(NamedTuple):
    """The best kernel, with `kernel(x, landmarks) @ whiten` as its features.

    `y` is the data with gross outliers drawn in. `noise` is the model's standard deviation, and
    `deviation` a robust one, of the residuals that each row would have if it were left out.
    """

    kernel: Kernel
    whiten: Float[np.ndarray, "m r"]
    y: Column
    fitted: Column
    scale: float
    noise: float
    deviation: float
    log_evidence: float


def gaussian(
    kernels: list[Kernel], x: Rows, y: Column, landmarks: Rows, noise: float | None
) -> Pilot:
    """Maximise the marginal likelihood under normal noise."""
    fits = []
    for kernel in kernels:
        whiten = whitening(kernel, landmarks)
        found = smooth(times_gram(kernel, x, landmarks, whiten), y, noise and noise**2)
        fits.append(_pilot(kernel, whiten, y, found, found.noise_variance**0.5))
    return max(fits, key=lambda fit: fit.log_evidence)


def laplace(
    kernels: list[Kernel], x: Rows, y: Column, landmarks: Rows, noise: float | None
) -> Pilot:
    """Maximise a bound on the marginal likelihood under Laplace noise.

    How far off an outlier lies does not affect an L1 fit at a given noise level. It would inflate
    the estimate of that level, though, so residuals are censored unless the noise is given.
    """
    bases = [whitening(kernel, landmarks) for kernel in kernels]
    bases = [basis[:, basis.any(axis=0)] for basis in bases]
    features = [times_gram(k, x, landmarks, basis) for k, basis in zip(kernels, bases, strict=True)]
    fitted = np.full(len(y), np.median(y))
    deviation = robust_deviation(y - fitted)
    misses, floor = [np.abs(y - fitted) + deviation] * len(kernels), 1e-6 * (deviation or 1)
    for _ in range(_ROUNDS):
        limit, fits = np.inf if noise else _CENSOR * deviation + floor, []
        seen = fitted + np.clip(y - fitted, -limit, limit)
        for k, kernel in enumerate(kernels):
            for _ in range(_STEPS):
                found, width, misses[k] = _bound(
                    features[k], seen, np.minimum(misses[k], limit) + floor, noise
                )
            fits.append(_pilot(kernel, bases[k], seen, found, 2**0.5 * width))
        best = max(fits, key=lambda fit: fit.log_evidence)
        fitted, deviation = best.fitted, best.deviation
    return best


def _pilot(kernel: Kernel, whiten: np.ndarray, y: Column, found: Smooth, noise: float) -> Pilot:
    left_out = (y - found.fitted) / np.maximum(1 - found.variances / found.noise_variance, 1e-3)
    deviation = robust_deviation(left_out) or noise
    return Pilot(kernel, whiten, y, found.fitted, found.scale, noise, deviation, found.log_evidence)


def robust_deviation(residuals: Column) -> float:
    """The standard deviation of a normal with this median size; or the mean size, if that is 0."""
    return float(1.4826 * np.median(np.abs(residuals)) or np.abs(residuals).mean())


def _bound(
    features: Rows, y: Column, misses: Column, noise: float | None
) -> tuple[Smooth, float, Column]:
    """One step on |r| <= r^2 / (2 miss) + miss / 2: the fit, the Laplace width and new misses."""
    width = noise / 2**0.5 if noise else float(misses.mean())
    root = np.sqrt(width * misses)
    found = smooth(features / root[:, None], y / root, 1.0)
    constant = len(y) * np.log(np.sqrt(2 * np.pi) / (2 * width)) - misses.sum() / (2 * width)
    found = found._replace(fitted=found.fitted * root, log_evidence=found.log_evidence + constant)
    return found, width, np.sqrt((y - found.fitted) ** 2 + found.variances * root**2)
