"""Losses of the form V(r) = max over |u| <= bound of u r - curvature u^2 / 2 - tube |u|."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkax.core.constraints import hyperparameter, require_positive


class Conjugate(NamedTuple):
    """The three numbers that define a loss."""

    bound: Any
    curvature: float
    tube: Any


class Loss(eqx.Module):
    """A convex loss of the residual, elementwise."""

    def __check_init__(self) -> None:
        require_positive(self)

    @abc.abstractmethod
    def __call__(self, residuals: Float[Array, "..."]) -> Float[Array, "..."]:
        """V(r)."""

    @abc.abstractmethod
    def conjugate(self) -> Conjugate:
        """The loss as a maximum."""


class L2(Loss):
    """r^2."""

    def __call__(self, residuals: Float[Array, "..."]) -> Float[Array, "..."]:
        return residuals**2

    def conjugate(self) -> Conjugate:
        return Conjugate(math.inf, 0.5, 0.0)


class L1(Loss):
    """|r|."""

    def __call__(self, residuals: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.abs(residuals)

    def conjugate(self) -> Conjugate:
        return Conjugate(1.0, 0.0, 0.0)


class Huber(Loss):
    """r^2 up to `threshold`, and its tangent beyond."""

    threshold: Any = eqx.field(default=1.0, converter=hyperparameter)

    def __call__(self, residuals: Float[Array, "..."]) -> Float[Array, "..."]:
        inner = jnp.minimum(jnp.abs(residuals), jnp.asarray(self.threshold, residuals.dtype))
        return inner * (2 * jnp.abs(residuals) - inner)

    def conjugate(self) -> Conjugate:
        return Conjugate(2 * self.threshold, 0.5, 0.0)


class Vapnik(Loss):
    """max(|r| - `epsilon`, 0), the loss of support vector regression."""

    epsilon: Any = eqx.field(default=0.1, converter=hyperparameter)

    def __call__(self, residuals: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.maximum(jnp.abs(residuals) - jnp.asarray(self.epsilon, residuals.dtype), 0)

    def conjugate(self) -> Conjugate:
        return Conjugate(1.0, 0.0, self.epsilon)
