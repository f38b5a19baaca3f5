"""The maximum moment restriction: how far residuals are from having mean zero given z."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from hawkax.core import validate
from hawkax.core.constraints import as_floats
from hawkax.core.errors import InputError
from hawkax.core.precision import exact_products
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel, as_points
from hawkax.kernels.low_rank import gram_product, nystrom_features
from hawkax.kernels.moments import moment_norm
from hawkax.kernels.stationary import RBF


def instrument_kernel(z: Any) -> Kernel:
    """The mean of RBF kernels at 0.1, 1 and 10 times the median distance. Not under `jit`."""
    width = median_distance(z)
    return RBF(width / 10, 1 / 3) + RBF(width, 1 / 3) + RBF(width * 10, 1 / 3)


def mmr_risk(
    residuals: Float[ArrayLike, "n ..."],
    z: Float[ArrayLike, "n ..."],
    kernel: Kernel | None,
    *,
    statistic: str = "v",
    landmarks: Float[ArrayLike, "m ..."] | None = None,
) -> Float[Array, ""]:
    """The mean of r_i . r_j kernel(z_i, z_j) (Zhang, Imaizumi, Schölkopf and Muandet, 2021).

    Its expectation over independent rows is zero exactly when E[r | z] = 0. Memory is linear in n.

    Args:
        residuals: one number or one vector per row.
        kernel: None if z holds features already, whose dot product is the kernel.
        statistic: "v" takes all pairs, and is never negative. "u" leaves out i = j, and is
            unbiased.
        landmarks: values of z on which to approximate the kernel, for time linear in n.
    """
    validate.choice("statistic", statistic, ("v", "u"))
    z = as_points(z)
    rows, count = _per_row(residuals, z), len(z)
    if count < (2 if statistic == "u" else 1):
        raise InputError(f"the {statistic.upper()}-statistic needs more than {count} rows")
    if kernel is not None and landmarks is None:
        total, own = jnp.sum(rows * gram_product(kernel, z, rows)), kernel.diagonal(z)
    else:
        features = (
            z if kernel is None else nystrom_features(kernel, z, jnp.asarray(landmarks, z.dtype))
        )
        total, own = moment_norm(features, rows), jnp.sum(features**2, axis=1)
    if statistic == "v":
        return total / count / count
    return (total - own @ jnp.sum(rows**2, axis=1)) / count / (count - 1)


@exact_products
def sandwich_covariance(
    residuals: Callable[[PyTree], Float[Array, "n ..."]],
    params: PyTree,
    z: Float[ArrayLike, "n ..."],
    kernel: Kernel,
    *,
    landmarks: Float[ArrayLike, "m ..."] | None = None,
) -> Float[Array, "p p"]:
    """The sampling covariance of `params`, which minimise the risk of `residuals(params)`.

    With J the residuals' Jacobian and K the Gram matrix, it is `H^-1 (sum_i s_i s_i^T) H^-1`
    for `H = J^T K J` and `s_i = r_i (K J)_i`. The order is that of `ravel_pytree(params)`.
    """
    params = as_floats(params)
    z, (flat, unravel) = as_points(z), ravel_pytree(params)
    jacobian = jax.jacfwd(lambda flat: _per_row(residuals(unravel(flat)), z))(flat)
    smoothed = gram_product(kernel, z, jacobian.reshape(len(z), -1), landmarks)
    smoothed = smoothed.reshape(jacobian.shape)
    scores = jnp.einsum("nq,nqp->pn", _per_row(residuals(params), z), smoothed)
    influence = jnp.linalg.solve(jnp.einsum("nqp,nqr->pr", jacobian, smoothed), scores)
    return influence @ influence.T


def _per_row(residuals: Any, z: Float[Array, "n d"]) -> Float[Array, "n q"]:
    values = jnp.asarray(residuals)
    if values.shape[:1] != z.shape[:1]:
        raise InputError(f"z has {len(z)} rows but the residuals have shape {values.shape}")
    return values.reshape(len(z), values[:1].size)
