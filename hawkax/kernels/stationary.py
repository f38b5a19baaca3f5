"""Covariance functions of the scaled difference (x - y) / lengthscale."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.compiling import namespace
from hawkax.core.constraints import hyperparameter, require_positive, unwrapped
from hawkax.core.errors import InputError
from hawkax.kernels.base import Kernel


class Stationary(Kernel):
    """`variance` times a correlation. One lengthscale per feature gives the ARD form."""

    lengthscale: Any = eqx.field(default=1.0, converter=hyperparameter)
    variance: Any = eqx.field(default=1.0, converter=hyperparameter)

    def __check_init__(self) -> None:
        require_positive(self)

    @abc.abstractmethod
    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        """The kernel at unit variance and lengthscale."""

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return at_difference(self, jnp.asarray(x - y))


def at_difference(kernel: Stationary, difference: Float[Any, "... d"]) -> Float[Any, "..."]:
    """In NumPy or in JAX. Binding an Equinox method would take longer than a small matrix does."""
    variance = namespace(difference).asarray(kernel.variance, difference.dtype)
    return variance * type(kernel).correlation(kernel, difference / _scale(kernel, difference))


def _scale(kernel: Stationary, point: Float[Any, "... d"]) -> Float[Any, " k"]:
    lengthscale = namespace(point).asarray(kernel.lengthscale, point.dtype).ravel()
    if lengthscale.size not in (1, point.shape[-1]):
        raise InputError(f"{lengthscale.size} lengthscales for {point.shape[-1]} features")
    return lengthscale


class RBF(Stationary):
    """variance * exp(-r^2 / 2), with r the scaled Euclidean distance."""

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        return namespace(difference).exp(-(difference**2).sum(axis=-1) / 2)

    def between(self, x: Float[Array, "n d"], y: Float[Array, "m d"]) -> Float[Array, "n m"]:
        # A matrix product is much faster for wide rows, but cancels too much for float32.
        if x.shape[1] < 4 or x.dtype != jnp.float64 or type(self) is not RBF:
            return super().between(x, y)
        scale, origin = _scale(self, x[0])[None], jax.lax.stop_gradient(y[:1])
        x, y = (x - origin) / scale, (y - origin) / scale
        exponent = x @ y.T - jnp.add.outer(jnp.sum(x**2, axis=1), jnp.sum(y**2, axis=1)) / 2
        return self.variance * jnp.exp(exponent)


class Matern(Stationary):
    """The Matérn kernel of smoothness `nu`: 0.5, 1.5 or 2.5."""

    nu: float = eqx.field(default=2.5, static=True)

    def __check_init__(self) -> None:
        if self.nu not in (0.5, 1.5, 2.5):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu}")

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        square, xp = (difference**2).sum(axis=-1), namespace(difference)
        # The square root has no derivative at 0, so the Taylor series in r^2 takes over there.
        close = square < (jnp.finfo(square.dtype).eps ** (2 / 3) if self.nu > 1 else 1e-36)
        a = math.sqrt(2 * self.nu) * xp.sqrt(xp.where(close, 1, square))
        polynomial = {0.5: 1, 1.5: 1 + a, 2.5: 1 + a + a**2 / 3}[self.nu]
        curvature = {0.5: 0, 1.5: 3 / 2, 2.5: 5 / 6}[self.nu]
        return xp.where(close, 1 - curvature * square, polynomial * xp.exp(-a))


class Laplacian(Stationary):
    """variance * exp(-r), with r the scaled L1 distance. For Euclidean r, use Matern(nu=0.5)."""

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        xp = namespace(difference)
        return xp.exp(-(xp.sign(difference) * difference).sum(axis=-1))


class InverseMultiquadric(Stationary):
    """variance * (1 + r^2)^-power, with r the scaled Euclidean distance."""

    power: Any = eqx.field(default=0.5, converter=hyperparameter)

    def correlation(self, difference: Float[Array, " d"]) -> Float[Array, ""]:
        power = namespace(difference, self.power).asarray(self.power, difference.dtype)
        return (1 + (difference**2).sum(axis=-1)) ** -power


NAMED: dict[str, Callable[..., Stationary]] = {
    "rbf": RBF,
    "matern52": Matern,
    "matern32": functools.partial(Matern, nu=1.5),
}


def per_feature(kernel: Kernel, features: int) -> Kernel:
    """`kernel` with each single lengthscale repeated for every feature: its ARD form."""

    def widen(part: Any) -> Any:
        if not isinstance(part, Stationary) or np.size(unwrapped(part.lengthscale)) > 1:
            return part
        arrays, rest = eqx.partition(part.lengthscale, eqx.is_inexact_array)  # of any wrapper too
        repeated = eqx.combine(jax.tree.map(lambda own: np.full(features, own), arrays), rest)
        return eqx.tree_at(lambda k: k.lengthscale, part, repeated)

    return jax.tree.map(widen, kernel, is_leaf=lambda part: isinstance(part, Stationary))
