"""The variational fit: a Gaussian posterior for the root of the kernel."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.hawkes.criteria import Criteria, MeanFieldFit
from hawkax.hawkes.lattice import Candidate, mean_rates, weights
from hawkax.hawkes.marginal import Roots
from hawkax.hawkes.model import DRAWS, Inference, Problem, normal_draws
from hawkax.hawkes.nonparametric import PriorOptions, conclude
from hawkax.hawkes.zoom import Stage


def fit_variational(
    problem: Problem, *, criterion: str = "marginal", corrected: bool = True, **prior: Any
) -> Inference:
    """Search the priors and return the posterior. `fit` documents the options."""
    validate.choice("criterion", criterion, ("marginal", "celbo", "telbo"))
    options = PriorOptions(**prior)
    search, found = options.search(problem)
    converged = search.converged and bool(found[0].posterior.converged)
    diagnostics = Diagnostics(
        converged, len(search.trace), "penalised ELBO", np.array(search.trace)
    )
    settings: dict[str, Any] = {"criterion": criterion, "corrected": bool(corrected)}
    if criterion != "marginal" or not corrected:
        problem.progress("fitting the mean-field posterior")
        criteria = Criteria(search, problem.timeline)
        found = [found[0] if criterion == "marginal" else criteria.choose(found[0], criterion)]
        raw = criteria.mean_field(found[0])
        settings |= {"celbo": float(raw.solution.value), "telbo": float(raw.telbo)}
        if corrected:
            search.space = replace(search.space, learn_variance=False)
            found = [search.polish(found[0])]
        converged = converged and search.converged and bool(raw.solution.converged)
        steps = int(raw.solution.steps)
        trace = np.asarray(raw.solution.trace)[: steps + 1]
        diagnostics = Diagnostics(converged, steps, "CELBO", trace)
    diagnostics.check()
    mean, draws = _mixture(found, problem) if corrected else _mean_field(raw, problem)
    settings["priors_averaged"] = len(found)
    return conclude(problem, options, Stage(search, found), mean, draws, diagnostics, settings)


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
