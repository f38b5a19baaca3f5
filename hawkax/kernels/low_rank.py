"""Working with a Gram matrix without forming it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkax.core.blocks import map_rows
from hawkax.core.constraints import unwrapped
from hawkax.core.linalg import invert_lower, stable_cholesky
from hawkax.core.precision import exact_products
from hawkax.kernels.base import Kernel, as_points, resolves

_BLOCK = 2**21


@exact_products
def nystrom_features(kernel: Kernel, x: Any, landmarks: Any) -> Float[Array, "n m"]:
    """Features whose inner products are the Nyström approximation of `kernel` on `landmarks`."""
    return kernel(x, landmarks) @ invert_lower(stable_cholesky(kernel(landmarks))).T


@exact_products
def gram_product(
    kernel: Kernel, x: Any, right: Float[Array, "n k"], landmarks: Any = None
) -> Float[Array, "n k"]:
    """`kernel(x) @ right`, in blocks of rows; or in time linear in n, on `landmarks`."""
    x = as_points(x)
    resolves(unwrapped(kernel), x)  # the blocks below are traced
    if landmarks is not None:
        features = nystrom_features(kernel, x, jnp.asarray(landmarks, x.dtype))
        return features @ (features.T @ right)
    return map_rows(lambda rows: kernel(rows, x) @ right, x, rows=max(_BLOCK // len(x), 16))


@eqx.filter_jit
@exact_products
def incomplete_cholesky(
    kernel: Kernel, x: Float[Array, "n d"], rank: int, tolerance: float = 1e-9
) -> Float[Array, "n rank"]:
    """F with `F @ F.T` near `kernel(x)`, by greedy pivots (Fine and Scheinberg, 2001), in n rank^2.

    Columns are zero once no diagonal entry is off by more than `tolerance` times the largest.
    """
    diagonal = kernel.diagonal(x)
    floor = max(tolerance, 30 * float(jnp.finfo(diagonal.dtype).eps)) * diagonal.max()

    def add(k: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, left = state
        pivot = jnp.argmax(left)
        column = kernel(x, x[pivot][None])[:, 0] - rows[:, pivot] @ rows
        new = jnp.where(left[pivot] > floor, column / jnp.sqrt(jnp.maximum(left[pivot], floor)), 0)
        return rows.at[k].set(new), left - new**2

    empty = jnp.zeros((rank, len(x)), diagonal.dtype)
    return jax.lax.fori_loop(0, rank, add, (empty, diagonal))[0].T
