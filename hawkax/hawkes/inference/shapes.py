"""The shape of a parametric baseline, by its likelihood with all the rates at their best."""

import itertools
from collections.abc import Callable

import numpy as np

from hawkax.hawkes.inference.scoring import Peak, Vector

Profile = Callable[[Vector], tuple[float, np.ndarray]]


def climb(
    evaluate: Profile,
    point: Vector,
    lower: Vector,
    upper: Vector,
    most: Vector,
    tolerance: float,
    max_steps: int,
) -> Peak:
    """Newton's method on differences, within bounds.

    Args:
        evaluate: gives the objective and the rates. Its last call is at the peak.
        most: the standard deviation of a parameter of which the data say nothing.
        tolerance: the gain that does not matter, which must be above the objective's own noise.
            Differences are taken over steps that lose about fifty times as much.
    """
    value, rates = evaluate(point)
    trace, steps, converged = [value], most * min(np.sqrt(tolerance), 0.05), not len(point)
    root, slopes = np.zeros(2 * point.shape), np.zeros((len(point), *rates.shape))
    while not converged and len(trace) <= max_steps:
        gradient, curvature, slopes = _differences(evaluate, point, steps, value)
        free = ~(((point <= lower) & (gradient < 0)) | ((point >= upper) & (gradient > 0)))
        # At a bound the objective falls off by its slope, and the cross terms are not information.
        curvature = curvature * np.outer(free, free) + np.diag(~free * gradient**2)
        slopes = (slopes.T * free).T
        sizes, axes = np.linalg.eigh(curvature * np.outer(most, most))
        root = (axes / np.sqrt(np.maximum(np.abs(sizes), 1))) @ axes.T * most
        move = most * (axes @ (axes.T @ (most * free * gradient) / np.maximum(np.abs(sizes), 1e-3)))
        move /= max(2 * np.max(np.abs(move / most)), 1)
        promised = gradient @ move / 2
        for length in 0.25 ** np.arange(6 if promised > 10 * tolerance else 1):
            reached = evaluate(trial := np.clip(point + length * move, lower, upper))[0]
            if reached > value - tolerance:
                break
        else:
            reached, trial = evaluate(point)[0], point
        gain, point, value = reached - value, trial, reached
        trace.append(value)
        # A short step that gains what it promised has left far less than that behind.
        exact = promised < 0.5 and 3 * (gain - promised) ** 2 < tolerance * promised
        wanted = np.sqrt(100 * tolerance / np.maximum(np.abs(curvature.diagonal()), most**-2))
        wanted = np.minimum(wanted, most / 4)
        converged = bool((gain < tolerance or exact) and np.all(steps > wanted / 4))
        steps = wanted
    return Peak(point, root, np.tensordot(root, slopes, 1), trace, converged)


def _differences(evaluate: Profile, point: Vector, steps: Vector, value: float) -> tuple:
    """The objective's gradient, minus its Hessian, and the rates' slopes."""
    moves = np.diag(steps)
    up, after = map(np.array, zip(*map(evaluate, point + moves), strict=True))
    down, before = map(np.array, zip(*map(evaluate, point - moves), strict=True))
    curvature = np.diag(2 * value - up - down)
    # The last parameters are those that rebuild a design, so they change least often.
    for k, j in itertools.combinations(range(len(point))[::-1], 2):
        both = evaluate(point + moves[j] + moves[k])[0]
        curvature[j, k] = curvature[k, j] = up[j] + up[k] - both - value
    slopes = ((after - before).T / (2 * steps)).T
    return (up - down) / (2 * steps), curvature / np.outer(steps, steps), slopes
