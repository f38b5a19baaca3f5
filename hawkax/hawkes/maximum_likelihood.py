"""Maximum likelihood with standard errors, for a kernel that is a weighted sum of shapes.

The linear parameters are the background, as a share of the mean rate, and the weights. The shape
parameters are logarithms. All are therefore of order 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jaxtyping import Array, ArrayLike, Float, PyTree

from hawkax.core.constraints import bounded
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.optimize import minimize
from hawkax.hawkes.model import Problem, normal_draws
from hawkax.hawkes.statistics import design_of

Likelihood = Callable[[Array, Array, Array, Any], Array]
Tidy = Callable[[np.ndarray, np.ndarray], np.ndarray]

_START_EVENTS = 4096


class Start(NamedTuple):
    """A first point, and the range of the shape parameters. An empty range fixes them."""

    linear: Float[np.ndarray, " 1+k"]
    shape: Float[np.ndarray, " s"]
    lower: Float[np.ndarray, " s"]
    upper: Float[np.ndarray, " s"]


def pick_shapes(
    problem: Problem, nodes: Float[np.ndarray, " g"], shapes: Float[np.ndarray, "c g"], count: int
) -> tuple[Float[np.ndarray, " 1+count"], list[int]]:
    """Linear parameters and `count` of the candidate shapes, chosen greedily by EM on a sample.

    The likelihood has several modes in the shapes, and this starts it in a good one.
    """
    timeline = problem.timeline.thinned(_START_EVENTS)
    seen = max(np.count_nonzero(nodes <= timeline.duration), 2)  # longer lags would be slow to sum
    nodes, shapes = nodes[:seen], shapes[:, :seen]
    data = design_of(timeline, nodes, len(timeline.scored.times))
    level = np.full((1, len(timeline.scored.times)), problem.rate * problem.background)
    tiny = 1e-100 * problem.rate
    columns = np.vstack([level, shapes @ np.transpose(data.rows)]) + tiny
    exposures = np.append(problem.rate * timeline.duration, shapes @ data.exposure) + 1e-12
    chosen = [0]
    for _ in range(count):
        sets = np.array([[*chosen, new] for new in range(len(columns)) if new not in chosen])
        x, exposure, linear = columns[sets], exposures[sets], np.full(sets.shape, 0.5)
        for _ in range(25):
            intensity = np.einsum("sk,skn->sn", linear, x) + tiny
            linear *= np.einsum("skn,sn->sk", x, 1 / intensity) / exposure
        best = np.argmax(np.log(intensity).sum(axis=1))
        chosen = list(sets[best])
    return np.maximum(linear[best], 1e-3), [k - 1 for k in chosen[1:]]


def maximize(
    problem: Problem,
    likelihood: Likelihood,
    data: PyTree,
    start: Start,
    tidy: Tidy = lambda linear, shape: linear,
) -> tuple[Float[np.ndarray, "1+draws 1+k"], Float[np.ndarray, "1+draws s"], Diagnostics]:
    """The linear and shape parameters: the estimate, then draws from its asymptotic normal law.

    `likelihood` takes (background, weights, shape, data). The background returned is a rate.
    `tidy` may replace the linear parameters by equivalent ones before the errors are taken.
    """
    count, free = len(problem.timeline.scored.times), bool(np.any(start.upper > start.lower))
    rate = problem.rate * problem.background
    # Measuring time in mean gaps keeps the objective, and so the stopping point, free of units.
    shift = np.log(problem.rate)
    args = likelihood, jax.device_put(data), np.asarray(rate), np.asarray(count), np.asarray(shift)
    # Squares keep the linear parameters non-negative, yet let them reach 0.
    linear: Any = paramax.Parameterize(jnp.square, np.sqrt(start.linear))
    shape = bounded(*start[1:]) if free else paramax.non_trainable(start.shape)
    found = minimize(
        _mean_loss,
        (linear, shape),
        args,
        max_steps=problem.max_steps,
        progress=lambda steps, _: problem.progress(f"maximising the likelihood, step {steps}"),
    )
    steps = int(found.steps)
    trace = count * (shift - np.asarray(found.trace)[: steps + 1])
    diagnostics = Diagnostics(bool(found.converged), steps, "log-likelihood", trace)
    diagnostics.check()

    linear, shape = map(np.array, found.params)
    estimate, split = np.append(tidy(linear, shape), shape), len(linear)
    slope, information = (count * np.asarray(x) for x in _derivatives(estimate, split, args))
    # At a bound the likelihood falls off by its slope, even where it has no curvature.
    information += np.diag(slope**2)
    root = _root_covariance(information, estimate, split, free)
    sample = np.vstack([estimate, estimate + normal_draws(problem.rng, len(estimate)) @ root])
    # Clip at 0 but keep each draw's total weight, which is known even when its parts are not.
    weights = np.maximum(sample[:, 1:split], 0)
    totals = np.maximum(sample[:, 1:split].sum(axis=1), 0)
    weights *= (totals / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
    linears = np.column_stack([rate * np.maximum(sample[:, 0], 0), weights])
    return linears, np.clip(sample[:, split:], start.lower, start.upper), diagnostics


def _mean_loss(params: tuple[Array, Array], args: PyTree) -> Float[Array, ""]:
    (linear, shape), (likelihood, data, rate, count, shift) = params, args
    return shift - likelihood(rate * linear[0], linear[1:], shape, data) / count


@eqx.filter_jit
def _derivatives(point: Float[ArrayLike, " n"], split: int, args: PyTree) -> tuple[Array, Array]:
    """The loss's gradient and Hessian."""
    gradient = jax.grad(lambda x: _mean_loss((x[:split], x[split:]), args))
    # One column at a time, so that memory stays that of one gradient.
    slopes, hessian = jax.lax.map(
        lambda row: jax.jvp(gradient, (point,), (row,)), jnp.eye(jnp.size(point))
    )
    return slopes[0], hessian


def _root_covariance(
    information: Float[np.ndarray, "n n"], estimate: Float[np.ndarray, " n"], split: int, free: bool
) -> Float[np.ndarray, "n n"]:
    """A square root of the inverse information, kept finite where the data say nothing.

    Such a direction gets a standard error of 1 for a linear parameter and 3 for a logarithm.
    """
    linear = np.arange(len(estimate)) < split
    scale = np.where(linear, 1.0, 3.0 * free)
    # At the boundary the gradient is not zero, and the cross terms are not information.
    inside = ~linear | (estimate > 1e-7)
    if inside[1:split].any():  # a spare term is dropped, but a lone one keeps its error
        scale[1:split] *= inside[1:split]
    kept = np.outer(inside, inside) | np.eye(len(estimate), dtype=bool)
    values, vectors = np.linalg.eigh(kept * information * np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(np.abs(values), 1))) @ vectors.T * scale
