"""MMR-IV in a reproducing kernel Hilbert space, as a Gaussian process, and its leave-out error."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.linalg import inverse_root, invert_lower, stable_cholesky
from hawkax.core.precision import exact_products
from hawkax.kernels.base import Kernel, as_points
from hawkax.kernels.low_rank import nystrom_features


class Posterior(eqx.Module):
    """The prior GP(0, `scale` kernel) times exp(-(y - f)^T K_z (y - f) / 2).

    Its mean is the MMR-IV estimate. Its covariance is a device for selection, and is not
    calibrated.
    """

    kernel: Kernel
    points: Float[Array, "m d"]
    weights: Float[Array, "m ..."]
    scale: Float[Array, ""]
    explained: Float[Array, "m m"]

    def mean(self, x: Float[ArrayLike, "k ..."]) -> Float[Array, "k ..."]:
        """The estimate at each row of `x`."""
        return self.kernel(x, self.points) @ self.weights

    @exact_products
    def covariance(self, x: Float[ArrayLike, "k ..."]) -> Float[Array, "k k"]:
        """The posterior covariance between the rows of `x`."""
        cross = self.kernel(x, self.points)
        return self.scale * (self.kernel(x) - cross @ self.explained @ cross.T)


@exact_products
def posterior(
    kernel: Kernel,
    instrument_kernel: Kernel,
    x: Float[ArrayLike, "n ..."],
    y: Float[ArrayLike, "n ..."],
    z: Float[ArrayLike, "n ..."],
    regularization: Float[ArrayLike, ""],
    *,
    landmark_rows: Int[ArrayLike, " m"] | None = None,
) -> Posterior:
    """Minimise `mmr_risk(y - f(x), z) + regularization |f|^2` over the kernel's space.

    The prior's scale is 1 / (regularization n^2). Each column of a matrix `y` gets its own fit.

    Args:
        landmark_rows: the rows on which to approximate both kernels, for a cost of n m^2, not n^3.
    """
    x, z = as_points(x), as_points(z)
    y = jnp.asarray(y, x.dtype)
    validate.require(jnp.asarray(regularization) > 0, "regularization must be positive")
    scale = 1 / (jnp.asarray(regularization, x.dtype) * float(len(x)) ** 2)
    if not len(x) == len(y) == len(z):
        raise InputError(f"x, y and z have {len(x)}, {len(y)} and {len(z)} rows")
    if landmark_rows is None:
        weighting = scale * instrument_kernel(z)
        system = jnp.eye(len(x), dtype=x.dtype) + weighting @ kernel(x)
        factors = jax.scipy.linalg.lu_factor(system)
        weights, explained = (
            jax.scipy.linalg.lu_solve(factors, b) for b in (weighting @ y, weighting)
        )
        return Posterior(kernel, x, weights, scale, explained)
    points, instruments = x[landmark_rows], nystrom_features(instrument_kernel, z, z[landmark_rows])
    whiten = invert_lower(stable_cholesky(kernel(points)))
    moments = instruments.T @ kernel(x, points) @ whiten.T
    root = inverse_root(scale * moments.T @ moments)[0]
    weights = scale * whiten.T @ (root.T @ (root @ (moments.T @ (instruments.T @ y))))
    kept = root @ whiten
    return Posterior(kernel, points, weights, scale, whiten.T @ whiten - kept.T @ kept)


@exact_products
def leave_out_error(
    kernel: Kernel,
    instrument_kernel: Kernel,
    x: Float[ArrayLike, "n ..."],
    y: Float[ArrayLike, " n"],
    z: Float[ArrayLike, "n ..."],
    regularization: Float[ArrayLike, ""],
    *,
    size: int = 2,
    landmark_rows: Int[ArrayLike, " m"] | None = None,
) -> Float[Array, ""]:
    """The analytic leave-`size`-out error, as a mean over groups of consecutive rows.

    A group with posterior mean c and covariance C, and instrument Gram matrix K, adds `r^T K r`
    for `r = (I - C K)^-1 (c - y)`. That ignores the kernel's terms between the group and the
    other rows, so it is not the error of refitting.
    """
    x, z = as_points(x), as_points(z)
    y, groups = jnp.asarray(y, x.dtype), len(x) // validate.integer("size", size)
    if not groups:
        raise InputError(f"size is {size}, but there are only {len(x)} rows")
    found = posterior(
        kernel, instrument_kernel, x, y, z, regularization, landmark_rows=landmark_rows
    )

    def error(x: Any, y: Any, z: Any) -> Array:
        weighting = instrument_kernel(z)
        leverage = jnp.eye(size, dtype=x.dtype) - found.covariance(x) @ weighting
        residual = jnp.linalg.solve(leverage, found.mean(x) - y)
        return residual @ weighting @ residual

    grouped = (a[: groups * size].reshape(groups, size, *a.shape[1:]) for a in (x, y, z))
    return jnp.mean(jax.vmap(error)(*grouped))
