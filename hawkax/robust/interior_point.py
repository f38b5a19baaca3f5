"""Mehrotra's (1992) method for min of s^T Q s / 2 - y^T s + tube |s|_1 over the box [-1, 1]^n."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

Vector = Float[Array, " n"]
_MAX_STEPS = 60


class Quadratic(NamedTuple):
    """Q = `ridge` I plus `matrix`, or plus `matrix @ matrix.T` if that is `factored`."""

    matrix: Float[Array, "n k"]
    ridge: Float[Array, ""]
    factored: bool

    def times(self, s: Vector) -> Vector:
        """Q s."""
        return self.matrix @ (s @ self.matrix if self.factored else s) + self.ridge * s

    def solver(self, extra: Vector) -> Callable[[Vector], Vector]:
        """Multiplication by the inverse of Q + diag(extra)."""
        matrix, eps = self.matrix, jnp.finfo(extra.dtype).eps
        own = jnp.sum(matrix**2, axis=1) if self.factored else jnp.diag(matrix)
        # Tied inputs make Q singular. The floor bends the path a little, but not its end.
        diagonal = self.ridge + extra + 100 * eps * len(own) ** 0.5 * own.mean()
        if not self.factored:
            factor = jnp.linalg.cholesky(matrix + jnp.diag(diagonal))
            return lambda right: cho_solve((factor, True), right)
        scaled = matrix / diagonal[:, None]
        factor = jnp.linalg.cholesky(
            matrix.T @ scaled + jnp.eye(matrix.shape[1], dtype=extra.dtype)
        )

        def woodbury(right: Vector) -> Vector:
            return right / diagonal - scaled @ cho_solve((factor, True), right @ scaled)

        def refined(right: Vector) -> Vector:  # Woodbury's formula cancels as the diagonal shrinks
            first = woodbury(right)
            return first + woodbury(right - matrix @ (first @ matrix) - diagonal * first)

        return refined


class Optimum(NamedTuple):
    """The best s found, and the barrier's curvature there: huge where s is pinned, else tiny."""

    s: Vector
    stiffness: Vector
    gap: Float[Array, ""]
    steps: Int[Array, ""]


def solve(
    q: Quadratic, y: Vector, tube: Array, gap: Callable[[Vector], Array], tolerance: float
) -> Optimum:
    """Step until `gap(s)` is within `tolerance`, or stops falling. Not differentiable.

    s is the difference of two parts in [0, 1]. Arrays are indexed [end, part, row], where the
    slack to the lower end is the part itself.
    """
    signs = jnp.array([1, -1], y.dtype)
    part, end = signs[:, None], signs[:, None, None]

    def stiffness(slack: Array, price: Array) -> tuple[Array, Vector]:
        each = jnp.sum(price / slack, axis=0)
        return each, 1 / jnp.sum(1 / each, axis=0)

    def longest(slack: Array, price: Array, move: tuple[Array, Array]) -> Array:
        return 1 / jnp.maximum(1, jnp.max(jnp.maximum(-move[0] / slack, -move[1] / price)))

    def advance(state: tuple[Array, Array, Optimum]) -> tuple[Array, Array, Optimum]:
        slack, price, best = state
        (each, both), slope = stiffness(slack, price), q.times(signs @ slack[0]) - y
        inverse = q.solver(both)

        def newton(wanted: Array) -> tuple[Array, Array]:
            right = jnp.sum(end * wanted / slack, axis=0) - part * slope[None] - tube
            change = inverse(both * (signs @ (right / each)))
            # The softer part takes up the change; the stiffer one follows its own equation.
            total = right.sum(axis=0)[None] + part * each[::-1] * change[None]
            moved = end * (total / each.sum(axis=0)[None])[None]
            return moved, (wanted - price * moved) / slack - price

        affine, mean = newton(jnp.zeros_like(slack)), jnp.mean(slack * price)
        length = longest(slack, price, affine)
        reached = jnp.mean((slack + length * affine[0]) * (price + length * affine[1]))
        move = newton((reached / mean) ** 3 * mean - affine[0] * affine[1])
        length = 0.99 * longest(slack, price, move)
        slack, price = slack + length * move[0], price + length * move[1]
        s = jnp.clip(signs @ slack[0], -1, 1)
        found = Optimum(s, stiffness(slack, price)[1], gap(s), best.steps)
        best = optax.tree_utils.tree_where(found.gap < best.gap, found, best)
        return slack, price, best._replace(steps=best.steps + 1)

    def running(state: tuple[Array, Array, Optimum]) -> Array:
        best, finite = state[2], jnp.isfinite(state[0]).all()
        return (best.gap > tolerance) & (best.steps < _MAX_STEPS) & finite

    slack = jnp.full((2, 2, len(y)), 0.5, y.dtype)
    price = jnp.full_like(slack, jnp.abs(y).max() + tube + jnp.finfo(y.dtype).tiny ** 0.25)
    start = Optimum(0 * y, stiffness(slack, price)[1], jnp.full((), jnp.inf, y.dtype), jnp.int32(0))
    return jax.lax.while_loop(running, advance, (slack, price, start))[2]
