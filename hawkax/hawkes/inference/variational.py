"""The variational fit: a Gaussian posterior for the roots of the rates."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.hawkes.inference import criteria
from hawkax.hawkes.inference.lattice import Candidate, weights
from hawkax.hawkes.inference.nonparametric import conclude
from hawkax.hawkes.inference.problem import Problem, normal_draws
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.inference.targets import summed
from hawkax.hawkes.likelihood.links import Moments
from hawkax.hawkes.terms.fitted import FittedPosterior


def fit_variational(
    refinement: Refinement, *, criterion: str = "marginal", corrected: bool = True, **prior: Any
) -> FittedPosterior:
    """Search the priors and return the posterior. `fit` documents the options."""
    validate.choice("criterion", criterion, ("marginal", "celbo", "telbo"))
    problem = refinement.problem
    search, found, *_ = stage = refinement.under(prior).stage
    converged = search.converged and all(own.converged for own in found[0].posteriors)
    settings: dict[str, Any] = {"criterion": criterion, "corrected": bool(corrected)}
    if criterion != "marginal" or not corrected:
        problem.progress("fitting the mean-field posterior")
        bounds = criteria.Criteria(search)
        best = found[0] if criterion == "marginal" else bounds.choose(found[0], criterion)
        raw, search.learns = bounds.mean_field(best), False
        settings |= {"celbo": float(raw.trace[-1]), "telbo": raw.telbo}
        found = [search.polish(best) if corrected else raw.candidate]
        converged = converged and search.converged and raw.converged
        diagnostics = Diagnostics(converged, len(raw.trace) - 1, "CELBO", raw.trace)
    else:
        pairs = zip(search.targets, found[0].posteriors, strict=True)
        runs = (target.settle(found[0].setting, own, problem.max_steps) for target, own in pairs)
        posteriors, traces = zip(*runs, strict=True)
        found = [found[0]._replace(posteriors=list(posteriors)), *found[1:]]
        diagnostics = Diagnostics(converged, len(search.trace), "ELBO", summed(traces))
    diagnostics.check()
    settings["priors_averaged"] = len(found)
    rates = [_mixture(found, k, problem) for k in range(len(search.targets))]
    order = np.append(0, 1 + problem.rng.permutation(problem.draws))
    fitted = conclude(
        stage._replace(found=found), [own[order] for own in rates], diagnostics, settings
    )
    return fitted if corrected else replace(fitted, posterior=None)


def _mixture(found: list[Candidate], target: int, problem: Problem) -> np.ndarray:
    """One type's mean rates, and then draws that are shared among the candidates by weight."""
    # Lattice order, unlike rank, does not change when rounding swaps two close scores.
    found = sorted(found, key=lambda c: (sorted(c.setting.moved(branch=0).items()), -c.score))
    roots = [candidate.posteriors[target].latent for candidate in found]
    edges = np.rint(problem.draws * np.cumsum(weights(found))).astype(int)
    parts = zip(
        roots,
        np.split(normal_draws(problem.rng, len(roots[0].mean), count=problem.draws), edges[:-1]),
        strict=True,
    )
    mean = weights(found) @ [own.squared()[0] for own in roots]
    return np.vstack([mean, *(_squares(own, noise) for own, noise in parts if len(noise))])


def _squares(roots: Moments, noise: np.ndarray) -> np.ndarray:
    """Draws of the rates. Correlations are factored, as the variances span many decades."""
    deviations = np.sqrt(roots.covariance.diagonal())
    safe = np.where(deviations > 0, deviations, 1)
    correlation = roots.covariance / np.outer(safe, safe) + 1e-9 * np.eye(len(safe))
    signs = np.where(roots.mean < 0, -1, 1)  # so that f and -f give the same draws
    cholesky = np.linalg.cholesky(correlation * np.outer(signs, signs))
    return (np.abs(roots.mean) + deviations * (noise @ cholesky.T)) ** 2
