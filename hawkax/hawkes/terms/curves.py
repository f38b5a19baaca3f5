"""Fitted kernels as functions of the lag. Leading axes hold many kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.hawkes.rows.hats import locate


class PiecewiseLinear(NamedTuple):
    """Straight lines between `values` at `nodes`, and zero outside them."""

    nodes: Float[np.ndarray, " g"]
    values: Float[np.ndarray, "*many g"]

    def __call__(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*many n"]:
        cell, x = locate(lags, self.nodes)
        inside = (lags >= 0) & (lags <= self.nodes[-1])
        return inside * ((1 - x) * self.values[..., cell] + x * self.values[..., cell + 1])

    def integral(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*many n"]:
        """From 0 to each lag."""
        cell, x = locate(lags, self.nodes)
        widths = np.diff(self.nodes)
        left, right = widths * self.values[..., :-1], widths * self.values[..., 1:]
        before = np.cumulative_sum((left + right) / 2, axis=-1, include_initial=True)
        return before[..., cell] + x * ((1 - x / 2) * left[..., cell] + x / 2 * right[..., cell])


class Decaying(NamedTuple):
    """sum_k weights[k] * decays[k] * exp(-decays[k] * lag), up to a support, if finite."""

    weights: Float[np.ndarray, "*many k"]
    decays: Float[np.ndarray, "*#many k"]
    support: float

    def __call__(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*many n"]:
        terms = np.exp(-self.decays[..., None] * np.maximum(lags, 0))
        inside = (lags >= 0) & (lags <= self.support)
        return inside * np.sum((self.weights * self.decays)[..., None] * terms, axis=-2)

    def integral(self, lags: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*many n"]:
        """From 0 to each lag."""
        terms = -np.expm1(-self.decays[..., None] * np.clip(lags, 0, self.support))
        return np.sum(self.weights[..., None] * terms, axis=-2)


Curve = PiecewiseLinear | Decaying


def mass(curve: Curve) -> Float[np.ndarray, "*many"]:
    """The integral over all lags."""
    return curve.integral(np.array([np.inf]))[..., 0]


def evaluated(kernel: Callable[[Any], Any], lags: np.ndarray) -> np.ndarray:
    """A user's NumPy, JAX or scalar function at some lags, if it can be a kernel."""
    if not callable(kernel):
        raise InputError(f"kernel must be a function of the lag, not {kernel!r}")
    try:
        values = np.broadcast_to(np.asarray(kernel(lags), float), lags.shape)
    except (TypeError, ValueError):  # written for scalars, with `math` or `if`
        values = np.array([float(kernel(lag)) for lag in lags.tolist()])
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(
            f"kernel is {values[bad[0]]:g} at lag {lags[bad[0]]:g}; "
            "it must be finite and not negative"
        )
    return values
