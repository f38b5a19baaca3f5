"""The axis that the Gaussian process lives on."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.compiling import namespace


class LagAxis(eqx.Module):
    """The map u = log(1 + lag / offset) / log(1 + support / offset) from lags onto [0, 1].

    The triggering kernel is f(u)^2 du/dlag, so the branching ratio is the integral of f^2 over
    [0, 1] on every axis. Lags well below `offset` are spaced evenly and lags well above it by
    their logarithm; an infinite offset is the linear axis, u = lag / support.
    """

    support: Float[Array, ""] | float
    offset: Float[Array, ""] | float = np.inf

    def position(self, lags: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """u at each lag."""
        return place(self, jnp.asarray(lags))[0]

    def slope(self, lags: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """du/dlag at each lag; zero beyond the support."""
        return place(self, jnp.asarray(lags))[1]

    def nodes(self, count: int) -> Float[np.ndarray, " count"]:
        """`count` lags from 0 to the support, evenly spaced in u. Not for traced axes."""
        support = float(self.support)
        bend = max(support / float(self.offset), 1e-18)
        lags = support * np.expm1(np.linspace(0, 1, count) * np.log1p(bend)) / bend
        return np.append(lags[:-1], support)


def place(axis: LagAxis, lags: Float[Any, "..."]) -> tuple[Any, Any]:
    """The position and the slope at each lag, in NumPy if nothing given is JAX's."""
    xp = namespace(lags, support := axis.support, offset := axis.offset)
    # The floor makes the linear axis a limit of the one formula, exact to rounding.
    bend = xp.maximum(xp.divide(support, offset), 1e-18)
    slope = bend / xp.log1p(bend) / (support + bend * lags)
    return xp.log1p(bend * lags / support) / xp.log1p(bend), xp.where(lags <= support, slope, 0)
