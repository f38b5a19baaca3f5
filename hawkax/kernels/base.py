"""The covariance function interface, and sums and products."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.blocks import map_rows
from hawkax.core.compiling import namespace
from hawkax.core.constraints import unwrapped
from hawkax.core.errors import InputError
from hawkax.core.precision import require_resolved

_BLOCK = 2**20


class Kernel(eqx.Module):
    """A covariance function. A subclass defines `evaluate`; its arrays are hyperparameters."""

    @abc.abstractmethod
    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        """k(x, y) for two points."""

    def __call__(
        self, x: Float[ArrayLike, "n ..."], y: Float[ArrayLike, "m ..."] | None = None
    ) -> Float[Array, "n m"]:
        """The Gram matrix between the rows of `x` and of `y`. A 1-d array is one feature."""
        rows = as_points(x)
        columns = rows if y is None else as_points(y)
        if rows.shape[1] != columns.shape[1]:
            raise InputError(f"x has {rows.shape[1]} features but y has {columns.shape[1]}")
        kernel = unwrapped(self)
        if not isinstance(longer := max(rows, columns, key=len), jax.core.Tracer):
            resolves(kernel, longer)
        return kernel.between(rows, columns)

    def between(self, x: Float[Array, "n d"], y: Float[Array, "m d"]) -> Float[Array, "n m"]:
        """The Gram matrix of checked points. A subclass may have a faster way."""

        def direct(rows: Float[Array, "k d"]) -> Float[Array, "k m"]:
            return jax.vmap(jax.vmap(self.evaluate, (None, 0)), (0, None))(rows, y)

        # In blocks, so that a gradient never holds n m d numbers.
        return map_rows(direct, x, rows=max(_BLOCK // max(y.size, 1), 1))

    def diagonal(self, x: Float[ArrayLike, "n ..."]) -> Float[Array, " n"]:
        """k(x_i, x_i) for each row, without the Gram matrix."""
        rows = as_points(x)
        return jax.vmap(unwrapped(self).evaluate)(rows, rows)

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented


class Sum(Kernel):
    """left(x, y) + right(x, y)."""

    left: Kernel
    right: Kernel

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.left.evaluate(x, y) + self.right.evaluate(x, y)


class Product(Kernel):
    """left(x, y) * right(x, y)."""

    left: Kernel
    right: Kernel

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.left.evaluate(x, y) * self.right.evaluate(x, y)


def require_kernel(kernel: object, name: str = "kernel") -> Kernel:
    """Return `kernel` if it is one, with any constraints applied, to be used as it is."""
    found = unwrapped(kernel)
    if not isinstance(found, Kernel):
        raise InputError(f"{name} must be a kernel such as hawkax.kernels.RBF(), not {kernel!r}")
    return found if found is kernel else jax.device_get(found)


def resolves(kernel: Kernel, points: Float[Array, "n d"]) -> Any:
    """Whether the points' dtype is fine enough for the kernel. If it is known not to be, raise.

    It is too coarse where rounding shows against both a lengthscale and the points' mean spacing.
    """
    if points.dtype == jnp.float64 or not len(points):
        return True
    parts = jax.tree.leaves(kernel, is_leaf=lambda part: hasattr(part, "lengthscale"))
    scales = [part.lengthscale for part in parts if hasattr(part, "lengthscale")]
    values: Any = points if isinstance(points, jax.core.Tracer) else np.asarray(points)
    fine = True
    for scale in (own for own in scales if np.size(own) in (1, points.shape[1])):
        scale = scale if isinstance(scale, jax.core.Tracer) else np.asarray(scale)
        xp = namespace(values, scale)
        distance = xp.maximum(xp.ravel(scale), xp.ptp(values, axis=0) / len(values))
        fine &= require_resolved("the points", xp.abs(values).max(axis=0), distance, points.dtype)
    return fine


def as_points(x: Float[ArrayLike, "n ..."]) -> Float[Array, "n d"]:
    """`x` as a float matrix with one row per point."""
    points = jnp.asarray(x)
    if points.ndim > 2:
        raise InputError(f"points must have shape (n,) or (n, features), not {points.shape}")
    points = points.astype(jnp.result_type(points, float))
    return points if points.ndim == 2 else points.reshape(-1, 1)
