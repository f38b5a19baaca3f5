"""Cholesky-based linear algebra for covariance and precision matrices."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from hawkax.core.compiling import namespace
from hawkax.core.precision import exact_products


def stable_cholesky(matrix: Float[Any, "n n"]) -> Float[Any, "n n"]:
    """The lower Cholesky factor of a Gram matrix that may be singular to rounding.

    The jitter is relative to the mean diagonal, so the result scales with the matrix: 1e-8 in
    float64, and in float32 enough to cover the rounding of n entries.
    """
    size, xp = len(matrix), namespace(matrix)
    relative = max(1e-8, 8 * size * float(jnp.finfo(matrix.dtype).eps))
    jitter = relative * xp.mean(xp.diag(matrix))
    return xp.linalg.cholesky(matrix + jitter * xp.eye(size, dtype=matrix.dtype))


def solve_lower(factor: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve `factor @ x = right` for a lower triangular `factor`."""
    return solve_triangular(factor, right, lower=True)


def log_determinant(factor: Float[Array, "n n"]) -> Float[Array, ""]:
    """log det(`factor @ factor.T`) for a triangular `factor`."""
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(factor))))


def invert_lower(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix."""
    return solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))


@exact_products
def inverse_root(excess: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """L^-1 and diag(L)^2 - 1, for L the Cholesky factor of I + `excess`. NaN if there is none.

    The inverse grows by a block of rows at a time. That skips the zeros which a triangular
    solve would work on, and leaves nearly all the work to matrix products.
    """
    rows: list[Array] = []
    size, gains = len(excess), []
    cuts = np.linspace(0, size, 2 if size < 160 else 5 if size < 1024 else 9).astype(int)
    for start, stop in itertools.pairwise(cuts.tolist()):
        left = [excess[start:stop, : row.shape[1]] @ row.T for row in rows]
        corner = excess[start:stop, start:stop] - sum(block @ block.T for block in left)
        identity = jnp.eye(stop - start, dtype=excess.dtype)
        factor = jnp.linalg.cholesky(identity + corner)
        gains.append(jnp.diag(corner) - jnp.sum(jnp.tril(factor, -1) ** 2, axis=1))
        new = invert_lower(factor)
        if rows:
            known = sum([_widen(block @ row, start) for block, row in zip(left, rows, strict=True)])
            new = jnp.concatenate([-new @ known, new], axis=1)
        rows.append(new)
    return jnp.concatenate([_widen(row, size) for row in rows]), jnp.concatenate(gains)


def _widen(block: Array, width: int) -> Array:
    return jnp.pad(block, ((0, 0), (0, width - block.shape[1])))


@jax.custom_jvp
def normal_log_density(
    value: Float[Array, " n"], covariance: Float[Array, "n n"]
) -> Float[Array, ""]:
    """Of a normal vector with mean zero.

    Its derivative is written out, as that of the Cholesky factor takes about twice as long.
    """
    return _density(value, jnp.linalg.cholesky(covariance))


def _density(value: Array, factor: Array) -> Array:
    whitened = jax.scipy.linalg.solve_triangular(factor, value, lower=True)
    log_det = 2 * jnp.log(jnp.diag(factor)).sum()
    return -(whitened @ whitened + log_det + len(value) * math.log(2 * math.pi)) / 2


@normal_log_density.defjvp
def _normal_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    factor = jnp.linalg.cholesky(primals[1])
    root = invert_lower(factor)
    inverse = root.T @ root
    weights = inverse @ primals[0]
    slope = jnp.vdot(jnp.outer(weights, weights) - inverse, tangents[1]) / 2 - weights @ tangents[0]
    return _density(primals[0], factor), slope
