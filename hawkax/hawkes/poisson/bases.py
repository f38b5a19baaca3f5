"""Finite bases for a Gaussian process: f(x) = features(x) @ w, with w ~ N(0, I)."""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.hawkes.poisson.sparse import SparseProcess
from hawkax.kernels import Kernel


class Basis(eqx.Module):
    """Basis functions on a domain that runs from 0 to `length`, scaled by their prior spread."""

    length: Any

    @abc.abstractmethod
    def features(self, x: Float[ArrayLike, "n ..."]) -> Float[Array, "n k"]:
        """The basis functions at each point."""

    @abc.abstractmethod
    def integral(self, upper: Float[ArrayLike, "..."]) -> Float[Array, "k k"]:
        """The integral of the features' outer product from 0 to `upper`."""


class CosineBasis(Basis):
    """The cosine basis of Walder and Bishop (2017), stretched from [0, pi] to [0, length].

    Function k is sqrt(2 / pi) cos(k pi x / length), or sqrt(1 / pi) at k = 0, and its weight has
    prior variance 1 / (a k^4 + b).
    """

    a: Any = 0.002
    b: Any = 0.002
    size: int = eqx.field(default=32, static=True)

    def features(self, x: Float[ArrayLike, " n"]) -> Float[Array, "n k"]:
        x = jnp.ravel(x).astype(jnp.result_type(x, float))
        angles = jnp.outer(x * jnp.pi / self.length, jnp.arange(self.size))
        return (jnp.cos(angles) * self._amplitudes()[None, :]).astype(x.dtype)

    def integral(self, upper: Float[ArrayLike, ""]) -> Float[Array, "k k"]:
        # cos(j x) cos(k x) is the mean of cos((j - k) x) and cos((j + k) x); sinc covers j = k.
        j, k = jnp.meshgrid(jnp.arange(self.size), jnp.arange(self.size))
        share, amplitudes = upper / self.length, self._amplitudes()
        overlap = upper * (jnp.sinc((j - k) * share) + jnp.sinc((j + k) * share)) / 2
        return overlap * jnp.outer(amplitudes, amplitudes)

    def _amplitudes(self) -> Float[Array, " k"]:
        k = jnp.arange(self.size, dtype=float)
        return jnp.sqrt(jnp.where(k > 0, 2, 1) / jnp.pi / (self.a * k**4 + self.b))


class NystromBasis(Basis):
    """The Nyström basis of any covariance, on a regular grid of `size` points a side.

    A vector `length` makes the domain a box. Integrals are by Gauss-Legendre quadrature.
    """

    covariance: Kernel
    size: int = eqx.field(default=32, static=True)

    def features(self, x: Float[ArrayLike, "n ..."]) -> Float[Array, "n k"]:
        inducing = self._grid(np.linspace(0, 1, self.size)) * jnp.reshape(self.length, (1, -1))
        return SparseProcess(self.covariance, inducing).projection(x)

    def integral(self, upper: Float[ArrayLike, "..."]) -> Float[Array, "k k"]:
        roots, weights = np.polynomial.legendre.leggauss(3 * self.size)
        sides = jnp.reshape(upper, (1, -1))
        features = self.features(self._grid((1 + roots) / 2) * sides)
        volumes = jnp.prod(self._grid(weights / 2) * sides, axis=1)
        return features.T @ (volumes[:, None] * features)

    def _grid(self, side: np.ndarray) -> Float[np.ndarray, "points d"]:
        return np.array(list(itertools.product(side, repeat=np.size(self.length))))


class CosineCovariance(Kernel):
    """The covariance of a `CosineBasis` on [0, 1], with the usual two hyperparameters.

    The weights' variances halve at k = 2 / (pi lengthscale), and f^2 has mean `variance`.
    """

    lengthscale: Any = 1.0
    variance: Any = 1.0

    def evaluate(self, x: Float[Array, " 1"], y: Float[Array, " 1"]) -> Float[Array, ""]:
        basis = CosineBasis(1.0, (jnp.pi * self.lengthscale / 2) ** 4, 1.0)
        products = basis.features(x)[0] @ basis.features(y)[0]
        return self.variance * products / jnp.trace(basis.integral(1.0))
