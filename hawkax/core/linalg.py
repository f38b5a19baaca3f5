"""Cholesky-based linear algebra for covariance and precision matrices."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def stable_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor of a Gram matrix that may be singular to rounding.

    The jitter is relative to the mean diagonal, so the result scales with the matrix: 1e-8 in
    float64, and in float32 enough to cover the rounding of n entries.
    """
    size = len(matrix)
    relative = max(1e-8, 8 * size * float(jnp.finfo(matrix.dtype).eps))
    jitter = relative * jnp.mean(jnp.diag(matrix))
    return jnp.linalg.cholesky(matrix + jitter * jnp.eye(size, dtype=matrix.dtype))


def solve_lower(factor: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve `factor @ x = right` for a lower triangular `factor`."""
    return solve_triangular(factor, right, lower=True)


def log_determinant(factor: Float[Array, "n n"]) -> Float[Array, ""]:
    """log det(`factor @ factor.T`) for a triangular `factor`."""
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(factor))))
