"""The variational fit: a squared Gaussian process for the kernel."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError, warn
from hawkax.hawkes.criteria import Criteria, MeanFieldFit
from hawkax.hawkes.lattice import Candidate, mean_rates, weights
from hawkax.hawkes.marginal import Roots
from hawkax.hawkes.model import DRAWS, Inference, Model, Problem, normal_draws
from hawkax.hawkes.space import Space
from hawkax.hawkes.triggering import PiecewiseLinear
from hawkax.hawkes.zoom import Zoom
from hawkax.kernels import RBF, Kernel, Matern

_FAMILIES = {"rbf": (RBF, {}), "matern52": (Matern, {"nu": 2.5}), "matern32": (Matern, {"nu": 1.5})}
_MAX_RESOLUTION = 512


def fit_variational(
    problem: Problem,
    *,
    axis: str = "auto",
    lag_offset: float | None = None,
    covariance: str | Kernel = "rbf",
    lengthscale: float | None = None,
    variance: float | None = None,
    criterion: str = "marginal",
    corrected: bool = True,
    resolution: int = 48,
) -> Inference:
    """Search the priors and return the posterior. `fit` documents the options."""
    validate.choice("axis", axis, ("auto", "linear", "log"))
    validate.choice("criterion", criterion, ("marginal", "celbo", "telbo"))
    if validate.integer("resolution", resolution, least=8) > _MAX_RESOLUTION:
        raise InputError(f"resolution must be at most {_MAX_RESOLUTION}, not {resolution}")
    if lag_offset is not None:
        lag_offset = validate.positive("lag_offset", lag_offset)
        if axis == "linear":
            raise InputError('lag_offset sets the log axis, so cannot go with axis="linear"')
    zoom = Zoom(
        problem, axis, lag_offset, *_covariance(covariance, lengthscale, variance), resolution
    )
    search, found = zoom.run()
    space = search.space
    converged = search.converged and bool(found[0].posterior.converged)
    diagnostics = Diagnostics(converged, len(search.trace), "marginal ELBO", np.array(search.trace))
    bounds: dict[str, float] = {}
    if criterion != "marginal" or not corrected:
        problem.progress("fitting the mean-field posterior")
        criteria = Criteria(search, problem.timeline)
        found = [found[0] if criterion == "marginal" else criteria.choose(found[0], criterion)]
        raw = criteria.mean_field(found[0])
        bounds = {"celbo": float(raw.solution.value), "telbo": float(raw.telbo)}
        if corrected:
            search.space = replace(space, learn_variance=False)
            found = [search.polish(found[0])]
        converged = converged and search.converged and bool(raw.solution.converged)
        steps = int(raw.solution.steps)
        trace = np.asarray(raw.solution.trace[: steps + 1])
        diagnostics = Diagnostics(converged, steps, "CELBO", trace)
    diagnostics.check()
    mean, draws = _mixture(found, problem) if corrected else _mean_field(raw, problem)
    # The kernel falls to zero one node past the longest cut, unless that is the last.
    end = max(candidate.setting.cut for candidate in found) + 2
    centre, sample = (
        Model(rates[..., 0], PiecewiseLinear(space.nodes[:end], rates[..., 1 : end + 1]))
        for rates in (mean, draws)
    )
    _warn_if_cut_short(centre, sample, zoom)
    chosen = _describe(space, found[0], covariance)
    chosen |= {
        "criterion": criterion,
        "corrected": bool(corrected),
        "averaged": len(found),
        **bounds,
    }
    return Inference(centre, sample, False, diagnostics, chosen, {})


def _covariance(
    covariance: str | Kernel, lengthscale: float | None, variance: float | None
) -> tuple[Kernel, bool, bool]:
    """The base covariance, and whether its lengthscale and its variance are learned."""
    if isinstance(covariance, Kernel):
        if lengthscale is not None or variance is not None:
            raise InputError("a covariance object is used as it is; set its own hyperparameters")
        return covariance, False, False
    family, extra = _FAMILIES[validate.choice("covariance", covariance, _FAMILIES)]
    given = {"lengthscale": lengthscale, "variance": variance}
    fixed = {name: validate.positive(name, v) for name, v in given.items() if v is not None}
    return family(**fixed, **extra), lengthscale is None, variance is None


def _describe(space: Space, best: Candidate, covariance: str | Kernel) -> dict[str, Any]:
    offset = space.offsets[best.setting.warp]
    chosen: dict[str, Any] = {
        "axis": "log" if np.isfinite(offset) else "linear",
        "lag_offset": float(offset) if np.isfinite(offset) else None,
        "covariance": covariance if isinstance(covariance, str) else type(covariance).__name__,
    }
    if isinstance(base := space.covariance, RBF | Matern):
        chosen["lengthscale"] = np.asarray(base.lengthscale).item() * space.lengthscale(
            best.setting
        )
        chosen["variance"] = float(base.variance * best.posterior.variance)
    return chosen


def _mixture(found: list[Candidate], problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The mean rates, and draws shared among the candidates by their weights."""
    noise = normal_draws(problem.rng, len(found[0].posterior.roots.mean))
    # Lattice order, unlike rank, does not change when rounding swaps two close scores.
    found = sorted(found, key=lambda candidate: candidate.setting)
    edges = np.rint(DRAWS * np.cumsum(weights(found))).astype(int)
    parts = zip(found, np.split(noise, edges[:-1]), strict=True)
    draws = np.concatenate([_squares(candidate.posterior.roots, part) for candidate, part in parts])
    return mean_rates(found), problem.rng.permutation(draws)


def _mean_field(raw: MeanFieldFit, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    roots = Roots(*map(np.asarray, raw.roots))  # type: ignore[arg-type]
    mean, draws = 0.0, np.zeros(DRAWS)
    if (gamma := raw.solution.params.background) is not None:
        mean, draws = float(gamma.mean()), problem.rng.gamma(gamma.shape, gamma.scale, DRAWS)
    kernels = _squares(roots, normal_draws(problem.rng, len(roots.mean)))
    return np.append(mean, roots.rates()[0]), np.column_stack([draws, kernels])


def _squares(roots: Roots, noise: np.ndarray) -> np.ndarray:
    """Draws of the rates. Correlations are factored, as the variances span many decades."""
    deviations = np.sqrt(roots.covariance.diagonal())
    safe = np.where(deviations > 0, deviations, 1)
    correlation = roots.covariance / np.outer(safe, safe) + 1e-9 * np.eye(len(safe))
    return (roots.mean + deviations * (noise @ np.linalg.cholesky(correlation).T)) ** 2


def _warn_if_cut_short(centre: Model, draws: Model, zoom: Zoom) -> None:
    support = centre.kernel.knots[-1:]
    # What another support's length of lags would add, were the kernel to stay at its last value.
    beyond = support[0] * np.quantile(draws.kernel(support), 0.05)
    if beyond < max(0.1 * centre.kernel.branching_ratio(), 0.01):
        return
    if support[0] < zoom.problem.timeline.longest / 2:
        remedy = "raise support" + ("" if zoom.learn_support else ", or omit it to have it chosen")
    else:
        remedy = "the record is too short to see it end, or a drifting rate is read as triggering"
    warn(
        f"the kernel is cut short: it is still well above zero at the support, "
        f"{support[0]:.4g}; {remedy}"
    )
