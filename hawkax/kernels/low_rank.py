"""Working with a Gram matrix without forming it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkax.core.linalg import invert_lower, stable_cholesky
from hawkax.core.memory import map_rows
from hawkax.kernels.base import Kernel, as_points

_BLOCK = 2**21


def nystrom_features(kernel: Kernel, x: Any, landmarks: Any) -> Float[Array, "n m"]:
    """Features whose inner products are the Nyström approximation of `kernel` on `landmarks`."""
    return kernel(x, landmarks) @ invert_lower(stable_cholesky(kernel(landmarks))).T


def gram_product(
    kernel: Kernel, x: Any, right: Float[Array, "n k"], landmarks: Any = None
) -> Float[Array, "n k"]:
    """`kernel(x) @ right`, in blocks of rows; or in time linear in n, on `landmarks`."""
    x = as_points(x)
    if landmarks is not None:
        features = nystrom_features(kernel, x, jnp.asarray(landmarks, x.dtype))
        return features @ (features.T @ right)
    return map_rows(lambda rows: kernel(rows, x) @ right, x, rows=max(_BLOCK // len(x), 16))
