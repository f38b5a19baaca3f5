"""Link functions: how Gaussian latent values become coefficients, and their sum becomes a rate.

Each column of the design has one latent value and one coefficient. The linear predictor at a time
is that time's row times the coefficients. Both links have the form `unit * h(predictor / unit)`,
and are differentiated in `predictor / unit`, which is of order 1 in any unit of time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.polynomial.hermite_e import hermegauss

from hawkax.core.compiling import namespace
from hawkax.core.constraints import hyperparameter, require_positive

AnyArray: TypeAlias = Any  # NumPy on the host, JAX under jit: the same formulas serve both
_EXPONENTIAL, _FLOOR = -20.0, -80.0  # in scales: where softplus is exp to rounding; and its least
_HERMITE_POINTS, _LEAST_VARIANCE = 8, 1e-6  # the second gives the root a slope at zero


class Moments(NamedTuple):
    """The mean and covariance of a vector."""

    mean: Float[AnyArray, " p"]
    covariance: Float[AnyArray, "p p"]

    def squared(self) -> "Moments":
        """The moments of the squares of its entries, if it is Gaussian."""
        mean, covariance = self
        outer = mean[:, None] * (4 * mean)[None, :]
        return Moments(mean**2 + covariance.diagonal(), (outer + 2 * covariance) * covariance)


class Identity(eqx.Module):
    """The rate is the predictor. Coefficients are squares of latent values, so events excite."""

    def __call__(self, predictor: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """The rate."""
        return predictor

    def _coefficients(self, latent: Moments) -> Moments:
        return latent.squared()

    def _latent_factor(self, factor: Float[AnyArray, "p q"]) -> Float[AnyArray, "p q"]:
        """The latent values' prior, from the terms' own factor."""
        return factor

    def _unit(self, predictor: Array) -> Array:
        return jax.lax.stop_gradient(predictor)

    def _standard(self, z: Array) -> tuple[Array, Array]:
        """h(z) and its logarithm."""
        return z, jnp.log(z)

    def _variance_term(
        self, function: Callable[[Array], Array], z: Array, variances: Array
    ) -> Array:
        """E[function] less its value at the mean, entry by entry, to second order."""

        def slope(z: Array) -> Array:
            return jax.jvp(function, (z,), (jnp.ones_like(z),))[1]

        return jax.jvp(slope, (z,), (variances / 2,))[1]


class Softplus(eqx.Module):
    """The rate is `scale * log(1 + exp(predictor / scale))`, so that events may inhibit.

    It is the predictor well above the scale, and exponential well below. Coefficients are Gaussian
    about zero. Each one's prior standard deviation is what its prior mean would be under the
    identity link, so a term's hyperparameters keep their units.

    Attributes:
        scale: a rate, or one for each type. About a seventh of the mean rate suits a sharp
            refractory period, and about the mean rate suits gentle effects.
        points: of the quadrature that integrates the rate between one event and the next.
    """

    scale: Any = eqx.field(default=1.0, converter=hyperparameter)
    points: int = eqx.field(default=16, static=True)

    def __check_init__(self) -> None:
        require_positive(self)

    def __call__(self, predictor: Float[AnyArray, "... types"]) -> Float[AnyArray, "... types"]:
        """The rate. It never underflows to 0."""
        xp = namespace(predictor, self.scale)
        scale = xp.broadcast_to(self.scale, xp.shape(predictor))
        return scale * _softplus(predictor / scale)

    def _coefficients(self, latent: Moments) -> Moments:
        return latent

    def _latent_factor(self, factor: Float[AnyArray, "p q"]) -> Float[AnyArray, "p q"]:
        xp, squares = namespace(factor), (factor**2).sum(axis=1, keepdims=True)
        return factor * xp.sqrt(xp.where(squares > 0, squares, 1))

    def _unit(self, predictor: Array) -> Array:
        return jnp.broadcast_to(self.scale, predictor.shape).astype(predictor.dtype)

    def _standard(self, z: Array) -> tuple[Array, Array]:
        rate = _softplus(z)
        far = z < _EXPONENTIAL
        return rate, jnp.where(far, z, jnp.log(jnp.where(far, 1, rate)))

    def _variance_term(
        self, function: Callable[[Array], Array], z: Array, variances: Array
    ) -> Array:
        """By Gauss-Hermite quadrature, as a predictor's spread may be many times the scale."""
        roots, weights = (jnp.asarray(a, z.dtype) for a in hermegauss(_HERMITE_POINTS))
        points = z[None] + jnp.outer(roots, jnp.sqrt(variances + _LEAST_VARIANCE))
        return weights @ jax.vmap(function)(points) / weights.sum() - function(z)


LinkFunction: TypeAlias = Identity | Softplus
IDENTITY = Identity()


def _softplus(z: AnyArray) -> AnyArray:
    xp = namespace(z)
    return xp.logaddexp(xp.maximum(z, _FLOOR), 0)
