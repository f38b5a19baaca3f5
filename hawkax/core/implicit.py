"""Derivatives of a solution in whatever its equations depend on, to any order.

Each rule here is written in terms of the solution itself, and not of a constant copy. So JAX can
differentiate the rule again, forward or in reverse, and the solution moves at every order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, PyTree

from hawkax.core.precision import exact_products

Vector = Float[Array, " n"]
Objective = Callable[[Vector], Float[Array, ""]]
_MOST_ITERATIONS = 1000


def root(
    residual: Callable[[Array], Array], found: Array, inverse: Callable[[Array], Array]
) -> Array:
    """`found`, differentiable as a root of `residual` in whatever that closes over.

    The residual's Jacobian must be symmetric. `inverse` multiplies by the inverse of minus that
    matrix at `found`, and is not itself differentiated.
    """

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return jax.lax.custom_linear_solve(linear, right, lambda _, b: -inverse(b), symmetric=True)

    return jax.lax.custom_root(residual, found, lambda _, value: value, solve)


def minimum(
    objective: Objective, position: Vector, value: Float[Array, ""]
) -> tuple[Vector, Float[Array, ""]]:
    """A minimum's position and value, differentiable in whatever `objective` closes over.

    The position moves by the implicit function theorem, which takes one dense Hessian. The value
    moves by the envelope theorem, so its first derivative takes none.
    """
    found = jax.lax.stop_gradient((position, value))
    return _minimum(eqx.filter_closure_convert(objective, position), found=found)


@eqx.filter_custom_jvp
def _minimum(objective: Objective, *, found: tuple[Array, Array]) -> tuple[Array, Array]:
    return found


@_minimum.def_jvp
@exact_products
def _derivative(
    primals: tuple[Objective], tangents: tuple[Any], *, found: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    position, value = _minimum(*primals, found=found)
    changes = eqx.filter_jvp(lambda f: jax.value_and_grad(f)(position), primals, tangents)[1]
    value_change, gradient_change = (
        jnp.zeros_like(like) if change is None else change
        for change, like in zip(changes, (value, position), strict=True)
    )
    hessian = jax.hessian(primals[0])(position)
    # A parameter that the objective ignores leaves a row of zeros, and stays where it is.
    hessian = hessian + jnp.diag(jnp.all(hessian == 0, axis=0).astype(hessian.dtype))
    return (position, value), (-jnp.linalg.solve(hessian, gradient_change), value_change)


def well_scaled_minimum(objective: Callable[[PyTree], Float[Array, ""]], found: PyTree) -> PyTree:
    """A minimum's position, differentiable in whatever `objective` closes over.

    This forms no Hessian. It takes conjugate gradients, so the curvature should be near 1.
    """

    def solve(linear: Callable[[PyTree], PyTree], right: PyTree) -> PyTree:
        tolerance = float(jnp.finfo(jax.tree.leaves(right)[0].dtype).eps) ** (2 / 3)
        inverse = partial(cg, tol=tolerance, maxiter=_MOST_ITERATIONS)
        return jax.lax.custom_linear_solve(
            linear, right, lambda a, b: inverse(a, b)[0], symmetric=True
        )

    return jax.lax.custom_root(jax.grad(objective), found, lambda _, value: value, solve)
