"""Parametric baselines: exponential, sum of exponentials and power law."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.decay import Gaps, exponential_log_likelihood
from hawkax.hawkes.likelihood import log_likelihood
from hawkax.hawkes.maximum_likelihood import Start, maximize, pick_shapes
from hawkax.hawkes.model import Inference, Model, Problem
from hawkax.hawkes.statistics import Design, design_of
from hawkax.hawkes.triggering import Exponentials, PiecewiseLinear

_POWER_LAW_NODES = 128
_EXPONENTS = (0.01, 20.0)


def fit_exponential(problem: Problem, *, decay: float | None = None) -> Inference:
    """weight * decay * exp(-decay * lag)."""
    return _fit_exponentials(problem, 1, None if decay is None else [decay])


def fit_sum_exponential(
    problem: Problem, *, components: int | None = None, decays: Any = None
) -> Inference:
    """A sum of exponentials: three, unless `components` or fixed `decays` say otherwise."""
    count = 3 if decays is None else np.size(decays)
    if components is not None and decays is not None and components != count:
        raise InputError(f"components is {components}, but {count} decays were given")
    count = validate.integer("components", count if components is None else components)
    return _fit_exponentials(problem, count, decays)


def fit_power_law(problem: Problem) -> Inference:
    """A kernel proportional to (1 + lag / offset)^-exponent: the modified Omori law.

    It ends at the support, which keeps the branching ratio finite for exponents of 1 or less.
    """
    default = problem.steady_lag if problem.background else problem.timeline.longest
    support = problem.support or default
    finest = _finest(problem, support)
    nodes = LagAxis(support, finest).nodes(_POWER_LAW_NODES)
    # The shape is the logarithm of (offset / exponent, exponent): the data fix that ratio even
    # where the kernel is nearly exponential and the exponent is anyone's guess.
    lower, upper = np.log([finest / 10, _EXPONENTS[0]]), np.log([support * 10, _EXPONENTS[1]])
    ratios = np.arange(lower[0] + 1, upper[0] - 1, 1.5)
    shapes = np.array([(c, p) for c in ratios for p in np.log([0.5, 1, 1.5, 2.5, 5])])
    linear, chosen = pick_shapes(problem, nodes, np.asarray(_power_laws(shapes, nodes)), 1)
    data = design_of(problem.timeline, nodes)
    start = Start(linear, shapes[chosen[0]], lower, upper)
    linear, shape, diagnostics = maximize(problem, _power_law_likelihood, data, start)
    values = linear[:, 1:] * np.asarray(_power_laws(shape, nodes))
    centre, draws = (
        Model(linear[rows, 0], PiecewiseLinear(nodes, values[rows])) for rows in (0, slice(1, None))
    )
    parameters = {"offset": np.exp(shape.sum(axis=1)), "exponent": np.exp(shape[:, 1])}
    return Inference(centre, draws, True, diagnostics, {}, parameters)


def _fit_exponentials(problem: Problem, count: int, fixed: Any) -> Inference:
    support = problem.support or np.inf
    reach = min(support, problem.timeline.longest)
    finest = _finest(problem, reach)
    nodes = LagAxis(reach, finest).nodes(48)
    if fixed is None:
        lower, upper = np.full(count, np.log(0.1 / reach)), np.full(count, np.log(10 / finest))
        options = np.linspace(-np.log(reach), -np.log(finest), max(24, count))
    else:
        lower = upper = options = np.log([validate.positive("decay", d) for d in np.ravel(fixed)])
    shapes = Exponentials(np.ones((len(options), 1)), np.exp(options)[:, None], support)(nodes)
    linear, chosen = pick_shapes(problem, nodes, shapes, count)
    if fixed is not None:
        lower = upper = options[chosen]
    data = Gaps.of(problem.timeline, support, background=problem.background)
    start = Start(linear, options[chosen], lower, upper)
    linear, shape, diagnostics = maximize(
        problem, _exponential_likelihood, data, start, _merge_twins
    )
    order = np.argsort(shape[0])
    weights, decays = linear[:, 1:][:, order], np.exp(shape)[:, order]
    centre, draws = (
        Model(linear[rows, 0], Exponentials(weights[rows], decays[rows], support))
        for rows in (0, slice(1, None))
    )
    parameters = {"decay": decays[:, 0]} if count == 1 else {}
    for k in range(count if count > 1 else 0):
        parameters |= {f"weight_{k + 1}": weights[:, k], f"decay_{k + 1}": decays[:, k]}
    return Inference(centre, draws, True, diagnostics, {}, parameters)


def _merge_twins(linear: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Give the weight of terms that met at one decay to the heaviest, leaving the rest spare."""
    order = np.argsort(-linear[1:])
    heirs = [order[np.argmax(np.abs(shape[order] - own) < 0.01)] for own in shape]
    return np.append(linear[0], np.bincount(heirs, linear[1:], len(shape)))


def _exponential_likelihood(background: Array, weights: Array, shape: Array, data: Gaps) -> Array:
    return exponential_log_likelihood(background, weights, jnp.exp(shape), data)


def _power_law_likelihood(background: Array, weights: Array, shape: Array, data: Design) -> Array:
    return log_likelihood(background, lambda nodes: weights[0] * _power_law(shape, nodes), data)


def _power_law(shape: Float[Array, " 2"], nodes: Float[Array, " g"]) -> Float[Array, " g"]:
    offset, exponent = jnp.exp(shape.sum()), jnp.exp(shape[1])
    values = jnp.exp(-exponent * jnp.log1p(nodes / offset))
    return values / jnp.trapezoid(values, nodes)


_power_laws = jax.jit(jax.vmap(_power_law, (0, None)))


def _finest(problem: Problem, reach: float) -> float:
    gaps = problem.timeline.gaps
    return float(np.clip(gaps.min(initial=reach), reach * 1e-12, reach / 100))
