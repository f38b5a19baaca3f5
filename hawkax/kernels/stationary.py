"""Covariance functions of the scaled difference (x - y) / lengthscale."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.errors import InputError
from hawkax.kernels.base import Kernel


def _hyperparameter(value: Any) -> Any:
    # NumPy keeps all 64 bits until a computation picks the dtype, and is still a leaf to `grad`.
    return np.asarray(value, float) if isinstance(value, int | float | list | tuple) else value


class Stationary(Kernel):
    """`variance` times a correlation. One lengthscale per feature gives the ARD form."""

    lengthscale: Any = eqx.field(default=1.0, converter=_hyperparameter)
    variance: Any = eqx.field(default=1.0, converter=_hyperparameter)

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            concrete = eqx.is_array(value) and not isinstance(value, jax.core.Tracer)
            if concrete and not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
                raise InputError(f"{name} must be finite and positive, not {value}")

    @abc.abstractmethod
    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        """The kernel at unit variance and lengthscale."""

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        difference = x - y
        lengthscale = jnp.asarray(self.lengthscale, difference.dtype)
        if lengthscale.size not in (1, difference.size):
            raise InputError(f"{lengthscale.size} lengthscales for {difference.size} features")
        variance = jnp.asarray(self.variance, difference.dtype)
        return variance * self.correlation(difference / lengthscale)


class RBF(Stationary):
    """variance * exp(-r^2 / 2), with r the scaled Euclidean distance."""

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(-jnp.sum(difference**2) / 2)


class Matern(Stationary):
    """The Matérn kernel of smoothness `nu`: 0.5, 1.5 or 2.5."""

    nu: float = eqx.field(default=2.5, static=True)

    def __check_init__(self) -> None:
        if self.nu not in (0.5, 1.5, 2.5):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu}")

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        square = jnp.sum(difference**2)
        # The square root has no derivative at 0, so the Taylor series in r^2 takes over there.
        close = square < (jnp.finfo(square.dtype).eps ** (2 / 3) if self.nu > 1 else 1e-36)
        a = math.sqrt(2 * self.nu) * jnp.sqrt(jnp.where(close, 1, square))
        polynomial = {0.5: jnp.ones_like(a), 1.5: 1 + a, 2.5: 1 + a + a**2 / 3}[self.nu]
        curvature = {0.5: 0, 1.5: 3 / 2, 2.5: 5 / 6}[self.nu]
        return jnp.where(close, 1 - curvature * square, polynomial * jnp.exp(-a))


class Laplacian(Stationary):
    """variance * exp(-r), with r the scaled L1 distance. For Euclidean r, use Matern(nu=0.5)."""

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(-jnp.sum(jnp.sign(difference) * difference))


class InverseMultiquadric(Stationary):
    """variance * (1 + r^2)^-power, with r the scaled Euclidean distance."""

    power: Any = eqx.field(default=0.5, converter=_hyperparameter)

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        return (1 + jnp.sum(difference**2)) ** -jnp.asarray(self.power, difference.dtype)
