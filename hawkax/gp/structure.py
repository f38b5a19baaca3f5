"""What a fit's residuals say that its model lacks: a season, a shorter scale, or uneven noise."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.gp.propagation import Posterior
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import Rows, times_gram, whitening
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.periodic import Periodic, find_season, neighbour_scale
from hawkax.kernels.smoothing import smooth
from hawkax.kernels.stationary import RBF

Column = Float[np.ndarray, " n"]
_MOST_FEATURES = 3  # beyond which no two rows are near enough to show a second scale
_PRICE = 4.0  # nats that a further part must gain, besides those of any search for it
_LASTING = 2.0  # the lengthscale of a season's own change, in spans of the data
_LANDMARKS, _WIDTHS = 40, (2.0, 0.7, 0.25)


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """The factor exp(kernel(x, points) @ weights) on the noise's scale."""

    kernel: Kernel
    points: Float[np.ndarray, "m d"]
    weights: Float[np.ndarray, " m"]

    def __call__(self, rows: Rows) -> Column:
        return np.exp(times_gram(self.kernel, rows, self.points, self.weights))


def left_out(posterior: Posterior, rows: int, mean: float) -> tuple[Column, Column]:
    """Each site's miss of what the other rows predict, standardised; and its precision."""
    (precision, shift), at = np.asarray(posterior.sites)[:rows].T, posterior.marginals
    centred, variance = np.asarray(at.mean)[:rows] - mean, np.asarray(at.variance)[:rows]
    spread = precision * (1 - precision * variance)
    misses = (shift - precision * centred) / np.sqrt(np.where(spread > 0, spread, np.inf))
    return misses, precision


def further_parts(
    points: Rows, misses: Column, precision: Column
) -> list[tuple[list[Kernel], float]]:
    """Kernels that the residuals hint at: the starts of each, and the nats that it must gain."""
    if points.shape[1] > _MOST_FEATURES:
        return []
    misses, found = np.clip(misses, -4, 4), list[tuple[list[Kernel], float]]()
    unexplained = 1 / max(np.mean(precision), 1e-300)
    if season := find_season(points, misses):
        part: Kernel = Periodic(season.period, 1.0, season.share * unexplained, season.column)
        # The period is held, so a slow change of phase stands for the doubt about it.
        part = part * RBF(_LASTING * np.ptp(points[:, season.column]))
        found.append(([part], _PRICE + np.log(len(points))))
    if (gap := neighbour_scale(points, misses)) is not None:
        found.append(([RBF(k * gap, unexplained / 2) for k in (2, 6)], _PRICE))
    return found


def noise_curve(
    points: Rows, misses: Column, factors: Column, seed: int
) -> tuple[NoiseCurve, float, float]:
    """One step of Fisher scoring for the log variance, from the present `factors` on the scale.

    Returns the curve, the nats that it promises over a constant, and those that it must gain.
    """
    squares = np.minimum(misses**2, 9)  # so that heavy tails are not taken for a wider stretch
    squares = squares / max(squares.mean(), 1e-300)
    # A step lowers a variance by a factor of e at most, so the first is on the logarithms.
    working = 2 * np.log(factors) + (squares - 1 if np.ptp(factors) else np.log(squares + 0.003))
    working, anchors = working - working.mean(), cluster_centres(points, _LANDMARKS, seed)
    width, fits = np.sqrt(points.var(axis=0).sum()) or 1.0, []
    for kernel in (RBF(k * width) for k in _WIDTHS):
        whiten = whitening(kernel, anchors)
        features = times_gram(kernel, points, anchors, whiten)
        found = smooth(features, working)
        penalty = found.noise_variance / found.scale * np.eye(len(anchors))
        weights = whiten @ np.linalg.solve(features.T @ features + penalty, working @ features)
        fits.append((found, NoiseCurve(kernel, anchors, weights / 2)))
    found, curve = max(fits, key=lambda fit: fit[0].log_evidence)
    constant = -len(points) * (1 + np.log(2 * np.pi * working.var() + 1e-300)) / 2
    freedom = found.variances.sum() / found.noise_variance
    return curve, found.log_evidence - constant - _PRICE, _PRICE + freedom
