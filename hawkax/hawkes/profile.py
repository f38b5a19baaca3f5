"""One parameter that reshapes the design, by the objective with all the others at their best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Peak(NamedTuple):
    """The best value, its standard deviation, and how the others move with one of those."""

    value: float
    deviation: float
    shift: np.ndarray


def climb(
    evaluate: Callable[[float], tuple[float, np.ndarray]], start: float, step: float, most: float
) -> Peak:
    """Brent's method from `start`, then the curvature over a step of about two deviations.

    `evaluate` gives the objective and the others; its last call is at the peak. The parameter
    stays within three times `most` of the start, and its deviation within `most`.
    """
    from scipy.optimize import minimize_scalar

    def parameter(free: float) -> float:
        return start + most * float(np.clip(free - 10, -3, 3))

    def loss(free: float) -> float:  # counted from 10, as Brent's tolerance is relative
        return -evaluate(parameter(free))[0] + max(abs(free - 10) - 3, 0)

    found = minimize_scalar(loss, bracket=(10, 10 + step / most), options={"xtol": 1e-4})
    value = parameter(found.x)
    for _ in range(4):
        (low, before), (high, after) = evaluate(value - step), evaluate(value + step)
        deviation = step / np.sqrt(max(-2 * found.fun - low - high, (step / most) ** 2))
        slope = (after - before) / (2 * step)
        if 0.7 < step / deviation < 6:  # wide enough to rise above the objective's own tolerance
            break
        step = min(2 * deviation, most)
    evaluate(value)
    return Peak(value, float(deviation), slope * deviation)
