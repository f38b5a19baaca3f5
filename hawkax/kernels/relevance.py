"""A lengthscale for each column, by the evidence of a Gaussian-process regression."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.compiling import quick_jit
from hawkax.core.descent import descend
from hawkax.core.linalg import normal_log_density
from hawkax.core.precision import in_float64
from hawkax.kernels.host import Rows
from hawkax.kernels.smoothing import smooth

SHORTEST, LONGEST = 0.03, 100.0  # on standardised columns
_COLUMNS = 8
_SPREAD = 2.5  # of the prior on each logarithm, which keeps an idle column's finite


@in_float64
def learn_scales(
    points: Rows, y: Float[np.ndarray, " n"], *, linear: bool = True
) -> Float[np.ndarray, " d"]:
    """Of an RBF kernel on a few hundred standardised rows, beside a `linear` part and noise.

    An idle column gets a long one, and all are `LONGEST` if no curve is needed.
    """
    (count, width), y = points.shape, (y - y.mean()) / (y.std() or 1)
    extra = -width % _COLUMNS  # idle columns, so that like widths share a compiled program
    data = jax.device_put((np.pad(points, ((0, 0), (0, extra))), y, np.float64(linear / width)))
    lower, upper = np.transpose([np.log([SHORTEST, LONGEST])] * width + [(-9, 5), (-9, 5), (-9, 1)])

    def evaluate(logs: np.ndarray, _: None) -> tuple[Any, Any, None]:
        padded = np.insert(logs, [width] * extra, 1.0)
        value, gradient = quick_jit(_loss_and_gradient)(padded, *data)
        return value, np.delete(gradient, range(width, width + extra)), None

    # One rough column among idle ones is hard to find from equal scales.
    starts = [np.full(width, np.log(width) / 2), *(np.where(np.eye(width), -1.0, 2.5))]
    start = min(
        (np.append(s, [-0.7, -1, -1]) for s in starts), key=lambda logs: evaluate(logs, None)[0]
    )
    reach = start - lower, upper - start
    found = descend(evaluate, start, reach=reach, tolerance=0.15, max_steps=40)
    straight = smooth(np.column_stack([np.ones(count), points * linear]), y)
    flat = -straight.log_evidence
    # Akaike's price for a curve's size and scale, and that of choosing its column.
    price = 2 + np.log(width)
    is_curved = found.trace[-1] + price < flat
    return np.exp(found.position[:width]) if is_curved else np.full(width, LONGEST)


def _loss(logs: Array, points: Array, y: Array, linear: Array) -> Array:
    """Minus the log evidence and prior, in the logs of the lengthscales and three variances."""
    scaled, (size, slope, noise) = points / jnp.exp(logs[None, :-3]), jnp.exp(logs[-3:])
    squares = jnp.sum(scaled**2, axis=1)
    curve = jnp.exp(jnp.maximum(scaled @ scaled.T - jnp.add.outer(squares, squares) / 2, -40))
    total = size * curve + slope * (linear * points @ points.T + 0.1) + noise * jnp.eye(len(y))
    return jnp.sum(((logs[:-3] - 1) / _SPREAD) ** 2) / 2 - normal_log_density(y, total)


_loss_and_gradient = jax.value_and_grad(_loss)
