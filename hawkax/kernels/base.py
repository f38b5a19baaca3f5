"""The covariance function interface, and sums and products."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.blocks import map_rows
from hawkax.core.errors import InputError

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
        return self.between(rows, columns)

    def between(self, x: Float[Array, "n d"], y: Float[Array, "m d"]) -> Float[Array, "n m"]:
        """The Gram matrix of checked points. A subclass may have a faster way."""

        def direct(rows: Float[Array, "k d"]) -> Float[Array, "k m"]:
            return jax.vmap(jax.vmap(self.evaluate, (None, 0)), (0, None))(rows, y)

        # In blocks, so that a gradient never holds n m d numbers.
        return map_rows(direct, x, rows=max(_BLOCK // max(y.size, 1), 1))

    def diagonal(self, x: Float[ArrayLike, "n ..."]) -> Float[Array, " n"]:
        """k(x_i, x_i) for each row, without the Gram matrix."""
        rows = as_points(x)
        return jax.vmap(self.evaluate)(rows, rows)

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
    """Return `kernel` if it is one."""
    if not isinstance(kernel, Kernel):
        raise InputError(f"{name} must be a kernel such as hawkax.kernels.RBF(), not {kernel!r}")
    return kernel


def as_points(x: Float[ArrayLike, "n ..."]) -> Float[Array, "n d"]:
    """`x` as a float matrix with one row per point."""
    points = jnp.asarray(x)
    if points.ndim > 2:
        raise InputError(f"points must have shape (n,) or (n, features), not {points.shape}")
    points = points.astype(jnp.result_type(points, float))
    return points if points.ndim == 2 else points.reshape(-1, 1)
