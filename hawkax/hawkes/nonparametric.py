"""What the three non-parametric methods share: the prior's options, and the last checks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.hawkes.bases import CosineCovariance
from hawkax.hawkes.model import Inference, Model, Problem
from hawkax.hawkes.triggering import PiecewiseLinear
from hawkax.hawkes.zoom import Stage, Zoom
from hawkax.kernels.base import Kernel
from hawkax.kernels.stationary import NAMED

_FAMILIES: dict[str, Callable[..., Kernel]] = {**NAMED, "cosine": CosineCovariance}
_MAX_NODES = 512
_FLOATS_PER_EVENT = 16  # of the record and its timeline


@dataclass(frozen=True)
class PriorOptions:
    """What the user fixed about the prior. `fit` documents the fields."""

    axis: str = "auto"
    lag_offset: float | None = None
    covariance: str | Kernel = "rbf"
    lengthscale: float | None = None
    variance: float | None = None
    num_nodes: int = 48

    def search(self, problem: Problem, copies: int = 1) -> Stage:
        """Choose whatever is not fixed, for a method that holds this many copies of the design."""
        validate.choice("axis", self.axis, ("auto", "linear", "log"))
        if validate.integer("num_nodes", self.num_nodes, least=8) > _MAX_NODES:
            raise InputError(f"num_nodes must be at most {_MAX_NODES}, not {self.num_nodes}")
        offset = (
            None if self.lag_offset is None else validate.positive("lag_offset", self.lag_offset)
        )
        if offset is not None and self.axis == "linear":
            raise InputError('lag_offset sets the log axis, so cannot go with axis="linear"')
        team = problem.team
        rows = len(problem.timeline.times) // (1 if team.apart else team.processes.count)
        remedy = "use the default method, fewer nodes, part of the record, or several machines"
        with team.processes.together():
            floats = rows * (copies * self.num_nodes + _FLOATS_PER_EVENT)
            require_memory(floats, f"a design of {rows:,} events", remedy)
        return Zoom(problem, self.axis, offset, *self._base(), self.num_nodes).run()

    def _base(self) -> tuple[Kernel, bool, bool]:
        """The covariance, and whether its lengthscale and its variance are learned."""
        given = {"lengthscale": self.lengthscale, "variance": self.variance}
        fixed = {name: validate.positive(name, v) for name, v in given.items() if v is not None}
        if isinstance(self.covariance, Kernel):
            if fixed:
                raise InputError(
                    "a covariance object is used as it is; set its own hyperparameters"
                )
            return self.covariance, False, False
        family = _FAMILIES[validate.choice("covariance", self.covariance, _FAMILIES)]
        values = {name: np.asarray(fixed.get(name, 1.0)) for name in given}
        return family(**values), self.lengthscale is None, self.variance is None


def conclude(
    problem: Problem,
    options: PriorOptions,
    stage: Stage,
    centre: Float[np.ndarray, " p"],
    draws: Float[np.ndarray, "draws p"],
    diagnostics: Diagnostics,
    settings: dict[str, Any],
) -> Inference:
    """A method's findings, from its rates: the background, then the kernel at each node."""
    space, best = stage.search.space, stage.found[0]
    # The kernel falls to zero one node past the longest cut, unless that is the last.
    end = max(candidate.setting.cut for candidate in stage.found) + 2
    end = len(space.nodes) if problem.support else end
    estimate, sample = (
        Model(rates[..., 0], PiecewiseLinear(space.nodes[:end], rates[..., 1 : end + 1]))
        for rates in (centre, draws)
    )
    warn_if_cut_short(estimate, sample, problem)
    offset = space.offsets[best.setting.warp]
    chosen: dict[str, Any] = {
        "kernel_end": float(space.nodes[best.setting.cut]),
        "axis": "log" if np.isfinite(offset) else "linear",
        "lag_offset": float(offset) if np.isfinite(offset) else None,
        "covariance": type(options.covariance).__name__,
    }
    if isinstance(options.covariance, str):
        chosen["covariance"] = options.covariance
        chosen["lengthscale"] = float(options.lengthscale or space.lengthscale(best.setting))
        chosen["variance"] = float(options.variance or best.posterior.variance)
    return Inference(estimate, sample, False, diagnostics, chosen | settings, {})


def warn_if_cut_short(centre: Any, draws: Any, problem: Problem) -> None:
    """Warn if a model's kernel is still high at its support."""
    support = centre.kernel.knots[-1:]
    # What another support's length of lags would add, were the kernel to stay at its last value.
    beyond = support[0] * np.quantile(draws.kernel(support), 0.05)
    if beyond < max(0.1 * centre.kernel.branching_ratio(), 0.01):
        return
    if support[0] < problem.timeline.longest / 2:
        remedy = "raise support" + (", or omit it to have it chosen" if problem.support else "")
    else:
        remedy = "the record is too short to see it end, or a drifting rate is read as triggering"
    warn(
        "the kernel is cut short: it is still well above zero at the support, "
        f"{support[0]:.4g}; {remedy}"
    )
