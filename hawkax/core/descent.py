"""Optax's L-BFGS stepped from the host, for objectives that hold an iteration of their own.

`minimize` compiles an objective several times over and starts each evaluation afresh. Here it
is compiled once, and each evaluation starts from the inner solution at the last accepted point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from hawkax.core.compiling import namespace, quick_jit
from hawkax.core.constraints import is_wrapped, rejoined, trainable

_MEMORY, _WIDTH = 20, 64
_LONGEST_STEP = 2.0
_SHORTEST_STEP = 1e-7
_SUFFICIENT = 1e-4

Evaluate = Callable[[Float[np.ndarray, " n"], Any], tuple[Any, Any, Any]]


class Descent(NamedTuple):
    """Where `descend` ended, with the inner solution there and the value after each step."""

    position: Float[np.ndarray, " n"]
    inner: Any
    trace: Float[np.ndarray, " steps+1"]
    converged: bool


def descend(
    evaluate: Evaluate,
    position: Float[np.ndarray, " n"],
    inner: Any = None,
    *,
    reach: Any,
    tolerance: float,
    max_steps: int,
    max_failures: int = 30,
    progress: Callable[[int, float], None] | None = None,
) -> Descent:
    """Minimise `evaluate(position, inner) -> (value, gradient, inner)` within `reach` of the start.

    A pair as `reach` gives that below and that above.

    Converged means that no gradient entry that points inside those bounds is above `tolerance`,
    or that three steps in a row have gained less than that between them. Steps are no longer
    than 2, which suits logarithms of scales. It gives up after `max_failures` values of NaN.
    """
    below, above = reach if isinstance(reach, tuple) else (reach, reach)
    lower, upper, failures = position - below, position + above, 0

    def at(position: np.ndarray, inner: Any) -> tuple[float, np.ndarray, Any]:
        value, gradient, inner = evaluate(position, inner)
        gradient = np.asarray(gradient)
        held = np.where(gradient > 0, position <= lower, position >= upper)
        value = float(value) if np.isfinite(gradient).all() else np.nan
        return value, np.where(held, 0, gradient), inner

    value, gradient, inner = at(position, inner)
    trace, fresh = [value], True
    memory = None
    while np.isfinite(value):
        settled = len(trace) > 3 and trace[-4] - value < tolerance
        if settled or np.abs(gradient).max(initial=0) <= tolerance:
            return Descent(position, inner, np.array(trace), True)
        if len(trace) > max_steps:
            break
        direction, memory = _direction(gradient, position, memory)
        step = np.where(gradient == 0, 0, -direction)
        if not gradient @ step < 0:  # the curvature is negative here
            step, memory = -gradient / np.abs(gradient).max(), None
        step = step * min(1, _LONGEST_STEP / np.abs(step).max())
        while np.abs(step).max() > _SHORTEST_STEP:
            trial = np.clip(position + step, lower, upper)
            found = at(trial, inner)
            if found[0] <= value + _SUFFICIENT * min(gradient @ (trial - position), 0):
                position, (value, gradient, inner), fresh = trial, found, False
                trace.append(value)
                break
            if (failures := failures + np.isnan(found[0])) >= max_failures:
                return Descent(position, inner, np.array(trace), False)
            step = step / 4
        else:
            if fresh:  # even the gradient leads nowhere: rounding, or the edge of the domain
                level = bool(np.abs(gradient).max() ** 2 <= tolerance)
                return Descent(position, inner, np.array(trace), level)
            memory, fresh = None, True
        if progress is not None:
            progress(len(trace) - 1, value)
    return Descent(position, inner, np.array(trace), False)


def logarithms(tree: PyTree) -> Float[np.ndarray, " n"]:
    """The logarithms of the float arrays in `tree`, as one vector.

    Those that are held are left out, and one under a constraint enters as its free value.
    """
    parts = (np.log(leaf) if bare else leaf for leaf, bare in _free_leaves(tree))
    return np.concatenate([np.ones(0), *map(np.ravel, parts)])


def from_logarithms(position: Any, like: PyTree) -> PyTree:
    """The inverse of `logarithms`, with constraints applied; in NumPy for a NumPy vector."""
    (free, rest), parts, end = trainable(like), [], 0
    for leaf, bare in _free_leaves(like):
        part = position[end : (end := end + leaf.size)]
        parts.append((namespace(part).exp(part) if bare else part).reshape(leaf.shape))
    return rejoined(jax.tree.unflatten(jax.tree.structure(free), parts), rest)


def _free_leaves(tree: PyTree) -> list[tuple[Any, bool]]:
    """Each array that may move, and whether it has no constraint of its own."""
    parts = jax.tree.leaves(trainable(tree)[0], is_leaf=is_wrapped)
    return [(leaf, not is_wrapped(part)) for part in parts for leaf in jax.tree.leaves(part)]


def _direction(gradient: np.ndarray, position: np.ndarray, memory: Any) -> tuple[np.ndarray, Any]:
    """The gradient times Optax's inverse Hessian, and its state. Padding shares one program."""
    padded = [np.pad(own, (0, -len(own) % _WIDTH)) for own in (gradient, position)]
    if memory is None:
        shapes = jax.eval_shape(_lbfgs().init, padded[1])
        memory = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)
    direction, memory = quick_jit(_lbfgs().update, light=True)(padded[0], memory, padded[1])
    return np.asarray(direction)[: len(gradient)], memory


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(_MEMORY)
