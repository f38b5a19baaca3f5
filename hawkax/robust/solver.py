"""The regularised estimate in a reproducing kernel Hilbert space, for any of the losses."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hawkax.core import implicit, validate
from hawkax.core.constraints import frozen, unwrapped
from hawkax.core.errors import InputError
from hawkax.core.linalg import invert_lower, stable_cholesky
from hawkax.core.precision import exact_products
from hawkax.kernels.base import Kernel, as_points, resolves
from hawkax.robust import interior_point
from hawkax.robust.losses import L2, Loss


class Solution(eqx.Module):
    """f = kernel(., points) @ weights. Call it on new points.

    Attributes:
        gap: the duality gap, which bounds how far `objective` is above the minimum.
        interpolated: the rows at a kink of the loss, or on its quadratic part. For L1 and
            Vapnik losses their number is the fit's degrees of freedom.
    """

    kernel: Kernel
    points: Float[Array, "m d"]
    weights: Float[Array, " m"]
    objective: Float[Array, ""]
    gap: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    interpolated: Bool[Array, " n"]

    def __call__(self, x: Float[ArrayLike, "k ..."]) -> Float[Array, " k"]:
        return self.kernel(x, self.points) @ self.weights


def solve(
    kernel: Kernel,
    loss: Loss,
    x: Float[ArrayLike, "n ..."],
    y: Float[ArrayLike, " n"],
    regularization: Float[ArrayLike, ""],
    *,
    landmarks: Float[ArrayLike, "m ..."] | None = None,
) -> Solution:
    """Minimise `sum_i loss(y_i - f(x_i)) + regularization |f|^2`, through its dual.

    This is the posterior mode of a Gaussian field (Aravkin, Bell, Burke and Pillonetto, 2015).
    The weights and the objective are differentiable to any order, in all but the loss's kind.
    Converged means a gap below 1e-7 of the objective, or 1e-3 in float32.

    Args:
        landmarks: points whose span holds f, for a cost of n m^2 in place of n^3.
    """
    x, (kernel, loss) = as_points(x), unwrapped((kernel, loss))
    y, penalty = jnp.asarray(y, x.dtype), jnp.asarray(regularization, x.dtype)
    if y.shape != (len(x),):
        raise InputError(f"x has {len(x)} rows but y has shape {y.shape}")
    points = None if landmarks is None else as_points(landmarks).astype(x.dtype)
    usable = validate.require(penalty > 0, "regularization must be positive") & resolves(kernel, x)
    found = _solve(kernel, loss, x, y, penalty, points)
    return found if usable is True else replace(found, converged=found.converged & usable)


@eqx.filter_jit
@exact_products
def _solve(
    kernel: Kernel, loss: Loss, x: Array, y: Array, penalty: Array, landmarks: Any
) -> Solution:
    bound, curvature, tube = (jnp.asarray(part, y.dtype) for part in loss.conjugate())
    bound = jnp.ones_like(bound) if isinstance(loss, L2) else bound  # only a unit, as none applies
    # The dual variable is bound * s, and the weights are that over twice the penalty.
    unit = bound / (2 * penalty)
    if landmarks is None:
        matrix = unit * kernel(x)
    else:
        whiten = invert_lower(stable_cholesky(kernel(landmarks))).T
        matrix = jnp.sqrt(unit) * kernel(x, landmarks) @ whiten
    q = interior_point.Quadratic(matrix, curvature * bound, landmarks is not None)

    def values(s: Array) -> tuple[Array, Array]:
        """The primal and the dual objective."""
        fitted = q.times(s) - q.ridge * s
        dual = bound * (s @ (y - q.times(s) / 2) - tube * jnp.abs(s).sum())
        return loss(y - fitted).sum() + bound * s @ fitted / 2, dual

    def relative_gap(s: Array) -> Array:
        primal, dual = frozen(values(s))
        return (primal - dual) / (primal + jnp.finfo(y.dtype).eps * frozen(loss(y).sum()) + 1e-30)

    still, accurate = frozen(q), y.dtype == jnp.float64
    if isinstance(loss, L2):
        s = still.solver(0 * frozen(y))(frozen(y))
        found = interior_point.Optimum(s, 0 * s, relative_gap(s), jnp.int32(1))
    else:
        wanted = 1e-11 if accurate else 1e-5
        found = interior_point.solve(still, frozen(y), frozen(tube), relative_gap, wanted)
    s, stiffness = frozen(found[:2])

    def slope(moved: Array) -> Array:
        return y - q.times(moved) - tube * jnp.sign(s)

    # As the problem changes, each entry of s keeps its slope, unless the barrier pins it in place.
    kept = frozen(slope(s))
    moving = implicit.root(
        lambda moved: slope(moved) - kept - stiffness * (moved - s), s, still.solver(stiffness)
    )
    primal, dual = values(moving)
    dual -= bound * kept @ (moving - s)  # what the pinned entries' slight give would add
    weights = unit * moving if landmarks is None else jnp.sqrt(unit) * whiten @ (moving @ matrix)
    return Solution(
        kernel,
        x if landmarks is None else landmarks,
        weights,
        dual + jax.lax.stop_gradient(primal - dual),
        jax.lax.stop_gradient(jnp.maximum(primal - dual, 0)),
        found.gap < (1e-7 if accurate else 1e-3),
        found.steps,
        stiffness < jnp.abs(frozen(y)).mean(),
    )
