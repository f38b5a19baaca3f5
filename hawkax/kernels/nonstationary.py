"""Covariance functions that are not stationary."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkax.core.constraints import hyperparameter, require_positive
from hawkax.kernels.base import Kernel


class _Scaled(Kernel):
    variance: Any = eqx.field(default=1.0, converter=hyperparameter)

    def __check_init__(self) -> None:
        require_positive(self)


class Trace(_Scaled):
    """variance * tr(A B^T) for matrices given as flat rows, such as rotations: the dot product."""

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.asarray(self.variance, x.dtype) * x @ y


class CubicSpline(_Scaled):
    """Integrated Brownian motion that starts at `origin`, summed over the features.

    With s and t counted from there and m the lesser, it is `variance (s t m / 2 - m^3 / 6)`. It
    runs independently on each side of the origin.
    """

    origin: float = eqx.field(default=0.0, static=True, converter=float)

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        s, t = x - self.origin, y - self.origin
        lesser = jnp.minimum(jnp.abs(s), jnp.abs(t))
        terms = jnp.where(s * t > 0, s * t * lesser / 2 - lesser**3 / 6, 0)
        return jnp.asarray(self.variance, x.dtype) * terms.sum()
