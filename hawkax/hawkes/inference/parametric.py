"""Parametric baselines: exponential, sum of exponentials and power law."""

from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.hawkes.inference.maximum_likelihood import Baseline, maximize, pick_shapes
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.terms.curves import Decaying
from hawkax.hawkes.terms.exponentials import Exponentials
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.trigger import Trigger

_POWER_LAW_NODES = 128
_EXPONENTS = (0.01, 20.0)


def fit_exponential(refinement: Refinement, *, decay: float | None = None) -> FittedPosterior:
    """weight * decay * exp(-decay * lag)."""
    return maximize(
        problem := refinement.problem, _Decays(problem, 1, None if decay is None else [decay])
    )


def fit_sum_exponential(
    refinement: Refinement, *, components: int | None = None, decays: Any = None
) -> FittedPosterior:
    """A sum of exponentials: three, unless `components` or fixed `decays` say otherwise."""
    count = 3 if decays is None else np.size(decays)
    if components is not None and decays is not None and components != count:
        raise InputError(f"components is {components}, but {count} decays were given")
    count = validate.integer("components", count if components is None else components)
    work, rows = f"a sum of {count:,} exponentials", refinement.problem.census.events
    require_memory(8 * count * (count + rows), work, "use fewer")
    return maximize(problem := refinement.problem, _Decays(problem, count, decays))


def fit_power_law(refinement: Refinement) -> FittedPosterior:
    """A kernel proportional to (1 + lag / offset)^-exponent: the modified Omori law.

    It ends at the support, which keeps the branching ratio finite for exponents of 1 or less.
    """
    return maximize(problem := refinement.problem, _PowerLaw(problem))


class _Decays(Baseline):
    """The point is the logarithm of the decays, unless they are fixed."""

    def __init__(self, problem: Problem, count: int, fixed: Any) -> None:
        self.count, self.support = count, problem.kernels.support or np.inf
        self.reach = min(self.support, problem.census.longest)
        self.finest, free = _finest(problem, self.reach), count * (fixed is None)
        self.fixed = np.array(
            [validate.positive("decay", d) for d in np.ravel([] if free else fixed)]
        )
        self.lower = np.full(free, np.log(0.1 / self.reach))
        self.upper = np.full(free, np.log(10 / self.finest))
        self.terms = [
            Exponentials(np.ones(count), self.support, **s) for s in problem.kernels.sources
        ]

    def start(self, problem: Problem) -> np.ndarray:
        if len(self.fixed):
            return np.zeros(0)
        nodes = LagAxis(self.reach, self.finest).nodes(48)

        def best(options: np.ndarray) -> np.ndarray:
            kernels = Decaying(np.ones(1), np.exp(options)[:, None], self.support)(nodes)
            return options[pick_shapes(problem, nodes, kernels, self.count)]

        options = np.linspace(-np.log(self.reach), -np.log(self.finest), max(24, self.count))
        found, step = best(options), options[1] - options[0]
        # A closer start saves a round of passes over a long record.
        return best(found + step * np.linspace(-0.5, 0.5, 11)) if self.count == 1 else found

    def shape(self, points: np.ndarray) -> dict[str, np.ndarray]:
        fixed = np.broadcast_to(self.fixed, (*points.shape[:-1], len(self.fixed)))
        return {"decays": np.concatenate([np.exp(points), fixed], axis=-1)}

    def parameters(self, points: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        decays = self.shape(points)["decays"]
        named: dict[str, np.ndarray] = {}
        for place, k in enumerate(np.argsort(decays[0]), 1):
            named |= {f"weight_{place}": weights[:, k], f"decay_{place}": decays[:, k]}
        return named if self.count > 1 else {"decay": decays[:, 0]}


class _PowerLaw(Baseline):
    """The point is the logarithm of (offset / exponent, exponent).

    The data fix that ratio even where the kernel is nearly exponential and the exponent is
    anyone's guess.
    """

    def __init__(self, problem: Problem) -> None:
        kernels, census = problem.kernels, problem.census
        default = min(census.steady_lag, kernels.longest) if kernels.background else census.longest
        finest = _finest(problem, support := kernels.support or default)
        self.nodes = LagAxis(support, finest).nodes(_POWER_LAW_NODES)
        self.lower, self.upper = np.log([[finest / 10, support * 10], _EXPONENTS]).T
        self.terms = [Trigger(self.nodes, **source) for source in kernels.sources]

    def start(self, problem: Problem) -> np.ndarray:
        ratios = np.arange(self.lower[0] + 1, self.upper[0] - 1, 1.5)
        options = np.array([(c, p) for c in ratios for p in np.log([0.5, 1, 1.5, 2.5, 5])])
        return options[pick_shapes(problem, self.nodes, self.columns(options), 1)[0]]

    def columns(self, points: np.ndarray) -> np.ndarray:
        offset, exponent = np.exp(points.sum(axis=-1, keepdims=True)), np.exp(points[..., 1:])
        values = np.exp(-exponent * np.log1p(self.nodes / offset))
        return values / np.trapezoid(values, self.nodes)[..., None]

    def parameters(self, points: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {"offset": np.exp(points.sum(axis=1)), "exponent": np.exp(points[:, 1])}


def _finest(problem: Problem, reach: float) -> float:
    return float(np.clip(problem.census.shortest_gap, reach * 1e-12, reach / 100))
