"""Damped fixed-point iteration with Anderson acceleration, and its implicit derivative."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

_MEMORY = 8
_SETBACK = 2.0  # an extrapolation may multiply the residual by this much and still be kept
_LEAST_DAMPING = 1e-4


class Move(NamedTuple):
    """A proposed `change` to the iterate, and lower triangular matrices that make it unitless.

    The iterate has k entries at each of n places. A change that is not finite marks the iterate
    as outside the map's domain.
    """

    change: Float[Array, "n k"]
    metric: Float[Array, "n k k"]

    def scaled(self, vector: Float[Array, "... n k"]) -> Float[Array, "... n k"]:
        """`vector` in the units in which the tolerance applies."""
        return jnp.einsum("nij,...nj->...ni", self.metric, vector)


class FixedPoint(NamedTuple):
    """`residual` is the largest scaled change proposed at the last valid iterate. If that met the
    tolerance, `value` takes the step as well."""

    value: Float[Array, "n k"]
    metric: Float[Array, "n k k"]
    residual: Float[Array, ""]
    steps: Int[Array, ""]


class _Loop(NamedTuple):
    trial: Array
    value: Array
    move: Move
    value_steps: Array
    change_steps: Array
    damping: Array
    steps: Array


def iterate(
    propose: Callable[[Array], Move],
    start: Float[Array, "n k"],
    *,
    damping: float,
    tolerance: float | Array,
    max_steps: int,
    clip: Callable[[Array], Array] = lambda value: value,
) -> FixedPoint:
    """Follow `propose` until no scaled change is above `tolerance`. Not differentiable.

    Each step mixes the last few as in Anderson (1965). An extrapolation that does badly is
    dropped for a plain step, and a plain step that does badly shortens the next.
    """

    def size(move: Move) -> Array:
        return jnp.max(jnp.abs(move.scaled(move.change)))

    def running(loop: _Loop) -> Array:
        alive = (loop.steps < max_steps) & (loop.damping > _LEAST_DAMPING)
        return (loop.steps == 0) | (alive & (size(loop.move) > tolerance))

    def advance(loop: _Loop) -> _Loop:
        move, first = propose(loop.trial), loop.steps == 0
        before, after = (jnp.linalg.norm(m.scaled(m.change)) for m in (loop.move, move))
        plain, worse = ~jnp.any(loop.value_steps), ~(after <= _SETBACK * before)
        keep = first | (jnp.isfinite(after) & (plain | ~worse))
        factor = jnp.where(first, 1, jnp.where(worse, jnp.where(plain, 0.5, 1), 1.15))
        rate = jnp.minimum(loop.damping * factor, damping)

        def remember(history: Array, step: Array) -> Array:
            return jnp.where(first | worse, 0, jnp.roll(history, 1, axis=0).at[0].set(step))

        values = remember(loop.value_steps, loop.trial - loop.value)
        changes = remember(loop.change_steps, move.change - loop.move.change)
        choose = functools.partial(jnp.where, keep)
        value, move = jax.tree.map(choose, (loop.trial, move), (loop.value, loop.move))
        mixed = jnp.tensordot(_mixing(move, changes), values + rate * changes, axes=1)
        trial = value + rate * move.change - mixed
        return _Loop(clip(trial), value, move, values, changes, rate, loop.steps + 1)

    empty, (n, k) = jnp.zeros((_MEMORY, *start.shape), start.dtype), start.shape
    nowhere = Move(jnp.zeros_like(start), jnp.zeros((n, k, k), start.dtype))
    rate = jnp.asarray(damping, start.dtype)
    loop = _Loop(start, start, nowhere, empty, empty, rate, jnp.zeros((), jnp.int32))
    loop = jax.lax.while_loop(running, advance, loop)
    value = jnp.where(size(loop.move) <= tolerance, loop.trial, loop.value)
    return FixedPoint(value, loop.move.metric, size(loop.move), loop.steps)


def implicit(
    change: Callable[[Array], Array], found: FixedPoint, tolerance: Array
) -> Float[Array, "n k"]:
    """`found.value`, differentiable in whatever `change` closes over, as a root of `change`.

    The derivative is NaN where it does not exist, because the linearised map has no fixed point.
    """
    metric = found.metric

    def scale(vector: Array) -> Array:
        return jnp.einsum("nij,nj->ni", metric, vector)

    def unscale(vector: Array) -> Array:
        solved: list[Array] = []
        for i, entry in enumerate(vector.T):
            known = sum(metric[:, i, j] * earlier for j, earlier in enumerate(solved))
            solved.append((entry - known) / metric[:, i, i])
        return jnp.stack(solved, axis=1)

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        def scaled(vector: Array) -> Array:
            return scale(linear(unscale(vector)))

        relax = functools.partial(_relax, tolerance=tolerance)
        return unscale(jax.lax.custom_linear_solve(scaled, scale(right), relax, relax))

    return jax.lax.custom_root(change, found.value, lambda _, value: value, solve)


def _relax(
    linear: Callable[[Array], Array], right: Float[Array, "n k"], tolerance: Array
) -> Float[Array, "n k"]:
    """Solve `linear(x) = right`, where `linear` is a contraction less the identity."""
    (n, k), length = right.shape, jnp.max(jnp.abs(right))
    unit = right / jnp.where(length > 0, length, 1)
    identity = jnp.broadcast_to(jnp.eye(k, dtype=right.dtype), (n, k, k))
    found = iterate(
        lambda x: Move(linear(x) - unit, identity),
        -unit,
        damping=0.8,
        tolerance=tolerance,
        max_steps=500,
    )
    return jnp.where(found.residual**2 <= tolerance, length * found.value, jnp.nan)


def _mixing(move: Move, changes: Float[Array, "memory n k"]) -> Float[Array, " memory"]:
    """The combination of past differences that best cancels the present change."""
    basis = move.scaled(changes).reshape(_MEMORY, -1)
    lengths = jnp.linalg.norm(basis, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    basis = basis / lengths[:, None]
    ridge = jnp.finfo(basis.dtype).eps ** 0.5 * jnp.eye(_MEMORY, dtype=basis.dtype)
    right = basis @ move.scaled(move.change).ravel()
    return cho_solve((jnp.linalg.cholesky(basis @ basis.T + ridge), True), right) / lengths
