"""The axis that the Gaussian process lives on."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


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
        bend = self._bend()
        return jnp.log1p(bend * jnp.asarray(lags) / self.support) / jnp.log1p(bend)

    def slope(self, lags: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """du/dlag at each lag; zero beyond the support."""
        lags, bend = jnp.asarray(lags), self._bend()
        slope = bend / jnp.log1p(bend) / (self.support + bend * lags)
        return jnp.where(lags <= self.support, slope, 0)

    def nodes(self, count: int) -> Float[np.ndarray, " count"]:
        """`count` lags from 0 to the support, evenly spaced in u. Not for traced axes."""
        support = float(self.support)
        bend = max(support / float(self.offset), 1e-18)
        lags = support * np.expm1(np.linspace(0, 1, count) * np.log1p(bend)) / bend
        return np.append(lags[:-1], support)

    def _bend(self) -> Float[Array, ""]:
        # The floor makes the linear axis a limit of the one formula, exact to rounding.
        return jnp.maximum(jnp.divide(self.support, self.offset), 1e-18)
