"""The estimator of Zhang, Imaizumi, Schölkopf and Muandet (2021), at one kernel and one penalty."""

import itertools
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.descent import descend, from_logarithms, logarithms
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.summary import hyperparameters
from hawkax.iv import rkhs
from hawkax.iv.mixture import Mixture
from hawkax.iv.problem import Column, Outcome, Problem, Rows, solved_directly
from hawkax.iv.risks import instrument_kernel
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import times_gram
from hawkax.kernels.stationary import RBF

RESAMPLES = 200
_SELECTION_RANK = 300


@dataclass(frozen=True, eq=False)
class Expansion:
    """f = kernel(., points) @ weights. The columns of `errors` are the fit's to resampled noise.

    Those leave out the penalty's bias, so a `posterior` for f stands in for them if there is one.
    """

    kernel: Kernel
    points: Float[np.ndarray, "m d"]
    weights: Float[np.ndarray, " m"]
    errors: Float[np.ndarray, "m resamples"]
    posterior: Mixture | None = None

    def mean(self, inputs: Rows) -> Column:
        """The estimate."""
        return times_gram(self.kernel, inputs, self.points, self.weights)

    def variance(self, inputs: Rows, baseline: Rows | None) -> Column:
        """The mean squared error under the posterior, or else the wild bootstrap's variance."""
        if (posterior := self.posterior) is not None:
            gap = self.mean(inputs) - posterior.mean(inputs)
            gap -= 0 if baseline is None else self.mean(baseline) - posterior.mean(baseline)
            return posterior.variance(inputs, baseline) + gap**2
        errors = times_gram(self.kernel, inputs, self.points, self.errors)
        if baseline is not None:
            errors -= times_gram(self.kernel, baseline, self.points, self.errors)
        return np.mean(errors**2, axis=1)

    def variance_of_mean(self, inputs: Rows, baseline: Rows) -> float:
        """The same for the mean rise from `baseline`."""
        if (posterior := self.posterior) is not None:
            gaps = [np.mean(self.mean(at) - posterior.mean(at)) for at in (inputs, baseline)]
            return posterior.variance_of_mean(inputs, baseline) + float(gaps[0] - gaps[1]) ** 2
        one, other = (
            times_gram(self.kernel, at, self.points, self.errors) for at in (inputs, baseline)
        )
        return float(np.mean((one - other).mean(axis=0) ** 2))


def resampled(residuals: Column, seed: int) -> Float[np.ndarray, "n resamples"]:
    """The residuals with random signs."""
    return (
        np.random.default_rng(seed).choice([-1.0, 1.0], (len(residuals), RESAMPLES))
        * residuals[:, None]
    )


def fit_ridge(
    problem: Problem,
    kernel: Kernel | None,
    weighting: Kernel | None,
    regularization: float | None,
    rank: int | None,
    posterior: Any,
) -> Outcome:
    """Solve at `regularization`, or where the leave-two-out error is least."""
    order = problem.sample(len(problem.y))
    x, y, z = problem.inputs[order], problem.y[order], problem.exogenous[order]
    weighting, given = weighting or instrument_kernel(z), kernel is not None
    kernel = kernel or RBF(median_distance(x))
    if regularization is None:
        kernel, regularization, diagnostics = _select(kernel, given, weighting, x, y, z, rank)
    else:
        diagnostics = None
    landmark_rows = None if rank is None else np.arange(min(rank, len(y)))
    penalty = np.asarray(regularization)
    points, weights = jax.device_get(_solve(kernel, weighting, x, y, z, penalty, landmark_rows))
    residuals = y - times_gram(kernel, x, points, weights)
    curve = Expansion(kernel, points, weights, np.zeros((len(points), 0)), posterior)
    chosen = hyperparameters(kernel) | {"regularization": regularization}
    return Outcome(
        curve, chosen, diagnostics or solved_directly("mean square", np.mean(residuals**2))
    )


def _select(
    kernel: Kernel, given: bool, weighting: Kernel, x: Rows, y: Column, z: Rows, rank: int | None
) -> tuple[Kernel, float, Diagnostics]:
    """Descend from the best point of a grid. A kernel that was given is kept as it is."""
    data = jax.device_put((weighting, x, y, z, np.arange(min(rank or _SELECTION_RANK, len(y)))))
    like = (kernel, np.ones(()))
    free = np.append(np.arange(len(logarithms(kernel))) < (not given), True)

    def evaluate(position: np.ndarray, _: None) -> tuple[Any, Any, None]:
        value, gradient = _error(position, like, *data)
        return value, gradient * free, None

    starts = [logarithms(like) for _ in range(12)]
    grid = itertools.product(np.log([0.25, 0.5, 1]), np.log([1e-8, 1e-6, 1e-4, 1e-2]))
    for start, (width, penalty) in zip(starts, grid, strict=True):
        start[0], start[-1] = start[0] + width * (not given), penalty
    best = min(starts, key=lambda start: np.nan_to_num(evaluate(start, None)[0], nan=np.inf))
    found = descend(evaluate, best, reach=np.log(100), tolerance=1e-5, max_steps=100)
    kernel, penalty = from_logarithms(found.position, like)
    steps = len(found.trace) - 1
    return (
        kernel,
        float(penalty),
        Diagnostics(found.converged, steps, "leave-out error", found.trace),
    )


@eqx.filter_jit
@eqx.filter_value_and_grad
def _error(position: Any, like: Any, weighting: Kernel, x: Any, y: Any, z: Any, rows: Any) -> Any:
    kernel, penalty = from_logarithms(position, like)
    return rkhs.leave_out_error(kernel, weighting, x, y, z, penalty, landmark_rows=rows)


@eqx.filter_jit
def _solve(
    kernel: Kernel, weighting: Kernel, x: Any, y: Any, z: Any, penalty: Any, rows: Any
) -> Any:
    found = rkhs.posterior(kernel, weighting, x, y, z, penalty, landmark_rows=rows)
    return found.points, found.weights
