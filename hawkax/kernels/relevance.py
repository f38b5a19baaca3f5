"""A lengthscale for each column, by the evidence of a Gaussian-process regression."""

import numpy as np
from jaxtyping import Float

from hawkax.kernels.host import Rows
from hawkax.kernels.smoothing import smooth

SHORTEST, LONGEST = 0.03, 100.0  # on standardised columns
_SPREAD = 2.5  # of the prior on each logarithm, which keeps an idle column's finite


def learn_scales(
    points: Rows, y: Float[np.ndarray, " n"], *, linear: bool = True
) -> Float[np.ndarray, " d"]:
    """Of an RBF kernel on a few hundred standardised rows, beside a `linear` part and noise.

    An idle column gets a long one, and all are `LONGEST` if no curve is needed.
    """
    from scipy.linalg import lapack
    from scipy.optimize import minimize

    (count, width), y = points.shape, (y - y.mean()) / (y.std() or 1)
    squares = ((points.T[:, :, None] - points.T[:, None]) ** 2).reshape(width, -1)
    plain = points @ points.T * (linear / width) + 0.1

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        rates, (size, slope, noise) = np.exp(-2 * logs[:width]), np.exp(logs[width:])
        curve = size * np.exp(np.maximum(rates @ squares / -2, -40)).reshape(count, count)
        total = curve + slope * plain
        total.flat[:: count + 1] += noise
        factor = lapack.dpotrf(total, lower=True)[0]
        weights, lower = lapack.dpotrs(factor, y, lower=True)[0], lapack.dpotri(factor, True)[0]
        # The inverse's lower triangle serves for sums against symmetric matrices.
        pull = lower - np.outer(weights, weights) / 2
        pull.flat[:: count + 1] -= lower.diagonal() / 2
        own, prior = pull * curve, (logs[:width] - 1) / _SPREAD
        rest = own.sum(), slope * np.vdot(pull, plain), noise * np.trace(pull)
        value = y @ weights / 2 + np.log(factor.diagonal()).sum() + prior @ prior / 2
        return value, np.append(rates * (squares @ own.ravel()) + prior / _SPREAD, rest)

    # One rough column among idle ones is hard to find from equal scales.
    starts = [np.full(width, np.log(width) / 2), *(np.where(np.eye(width), -1.0, 2.5))]
    start = min((np.append(s, [-0.7, -1, -1]) for s in starts), key=lambda logs: loss(logs)[0])
    bounds = [np.log([SHORTEST, LONGEST])] * width + [(-9, 5), (-9, 5), (-9, 1)]
    options = {"maxiter": 40, "ftol": 0.03 / count}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    straight = smooth(np.column_stack([np.ones(count), points * linear]), y)
    flat = -straight.log_evidence - count * np.log(2 * np.pi) / 2
    # Akaike's price for a curve's size and scale, and that of choosing its column.
    price = 2 + np.log(width)
    return np.exp(found.x[:width]) if found.fun + price < flat else np.full(width, LONGEST)
