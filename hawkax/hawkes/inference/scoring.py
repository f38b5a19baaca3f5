"""Fisher's scoring: the natural-gradient ascent, for a few parameters that change the design.

Each step needs new rows from the host, so the loop runs there. Its steps are taken by the same
Optax transformation as the posterior's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.compiling import quick_array_jit
from hawkax.hawkes.inference.natural_gradient import backtracking

Vector = Float[np.ndarray, "*blocks s"]


class Peak(NamedTuple):
    """The best point, a square root of its covariance, and the objective at each step taken.

    Attributes:
        shift: how whatever was profiled out moves with each row of the root.
    """

    point: Vector
    root: Float[np.ndarray, "*blocks s s"]
    shift: Any
    trace: list[float]
    converged: bool


NO_PEAK = Peak(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 1, 1)), [], True)


def climb(
    evaluate: Callable[[Vector], float],
    derivatives: Callable[[Vector], tuple[Vector, np.ndarray]],
    start: Vector,
    spreads: Vector,
    *,
    enough: float,
    max_steps: int,
    longest: float,
    bounds: Any = (-np.inf, np.inf),
) -> Peak:
    """Maximise an objective, until a step promises or changes less than `enough`.

    A point may have a leading axis of blocks, between which there is no information.

    Args:
        evaluate: gives the objective. Its last call is at the peak, if that was reached.
        derivatives: gives its gradient and the data's information, at the point last evaluated.
        spreads: each parameter's standard deviation where the data say nothing of it.
        longest: the longest step, in those standard deviations.
    """
    point, trace, state = start, list[float](), None
    root, direction = np.eye(start.shape[-1]) * spreads[..., None], 0 * start
    for _ in range(max_steps):
        value = float(np.nan_to_num(evaluate(point), nan=-np.inf))
        gain = value - trace[-1] if trace else np.inf
        if gain > -enough:
            trace.append(value)
        if abs(gain) < enough:
            return Peak(point, root, None, trace, True)
        if gain > 0:
            gradient, information = derivatives(point)
            is_free = np.where(gradient > 0, point < bounds[1], point > bounds[0])
            free = (spreads * is_free)[..., None]
            sizes, axes = np.linalg.eigh(information * free * free.mT)
            root = (axes / np.sqrt(1 + np.maximum(sizes, 0))[..., None, :]) @ axes.mT
            root *= spreads[..., None, :]
            pull = root @ (gradient * is_free)[..., None]
            if np.sum(pull**2) / 2 < enough:
                return Peak(point, root, None, trace, True)
            direction = (root.mT @ pull)[..., 0]
            direction /= max(np.max(np.abs(direction / spreads)) / longest, 1)
        moved, state = quick_array_jit(_step)(direction, state, point, value)
        point = np.clip(np.asarray(moved), *bounds)
    evaluate(point := np.asarray(state.best))  # type: ignore[union-attr]
    return Peak(point, root, None, trace, False)


def _step(direction: Vector, state: Any, point: Vector, value: float) -> Any:
    import optax

    optimizer = backtracking(first=1.0, longest=1.0)
    state = optimizer.init(point) if state is None else state
    updates, state = optimizer.update(direction, state, point, value=value)
    return optax.apply_updates(point, updates), state
