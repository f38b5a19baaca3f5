"""The Gibbs fit: choose the prior by its evidence, then sample the exact posterior under it."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.mcmc import diagnose, require_room
from hawkax.hawkes.inference.branching import Branching, searched
from hawkax.hawkes.inference.nonparametric import conclude
from hawkax.hawkes.inference.problem import DRAWS, Problem
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.inference.sweeps import Sampler, run_sweeps
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.fitted import FittedPosterior

_SWEEPS_PER_CALL = 100


def fit_gibbs(
    refinement: Refinement,
    *,
    sweeps: int = 1500,
    warmup: int | None = None,
    chains: int = 4,
    background_prior: str = "conjugate",
    **prior: Any,
) -> FittedPosterior:
    """Sample the posterior. `fit` documents the options."""
    problem, sweeps = refinement.problem, validate.integer("sweeps", sweeps, least=10)
    chains = validate.integer("chains", chains)
    warmup = sweeps // 5 if warmup is None else validate.integer("warmup", warmup, least=0)
    if sweeps - warmup < 8:
        raise InputError(f"sweeps ({sweeps}) includes warmup ({warmup}), so must be well above it")
    paper = validate.choice("background_prior", background_prior, ("conjugate", "paper")) == "paper"
    if paper and any(type(term) is not Constant for term in problem.background_terms):
        raise InputError('background_prior="paper" is for a constant background; use "conjugate"')
    stage = searched(refinement, prior)
    require_room(sweeps, chains, len(stage.search.targets) * sum(stage.search.priors.widths))
    parts, trace = [], 0
    for model, gaussian in Branching.each(stage):
        spread = jax.device_put(np.linalg.cholesky(gaussian.covariance))
        sampler = Sampler(model, gaussian.mean, spread, paper and problem.kernels.background)
        path, values = _run(sampler, problem, sweeps, chains)
        parts.append((path[warmup:] @ np.asarray(model.factor).T) ** 2)
        trace = trace + values.mean(axis=1)

    # The rates that can move, and the events that each family is expected to make.
    search = stage.search
    made = [own * t.exposure for own, t in zip(parts, search.targets, strict=True)]
    families = [part.sum(axis=-1) for own in made for part in search.priors.split(own)]
    watched = np.dstack([*parts, *families])
    diagnostics = diagnose(watched[..., watched.any(axis=(0, 1))], sweeps, "log posterior", trace)  # type: ignore[arg-type]
    diagnostics.check()
    kept = np.linspace(0, len(watched) - 1, min(len(watched), max(DRAWS // chains, 4))).astype(int)
    rates = [np.vstack([own.mean(axis=(0, 1)), *own[kept].swapaxes(0, 1)]) for own in parts]
    settings = {"background_prior": background_prior, "chains": chains, "warmup": warmup}
    stage = stage._replace(found=stage.found[:1])
    return replace(conclude(stage, rates, diagnostics, settings), posterior=None)


def _run(sampler: Sampler, problem: Problem, sweeps: int, chains: int) -> Any:
    """Every chain's states, and their log posteriors."""
    key = jax.random.key(problem.rng.integers(2**63))
    states, runs = jax.vmap(sampler.init)(jax.random.split(key, chains)), []
    for done in range(0, sweeps, _SWEEPS_PER_CALL):
        problem.progress(f"sampling, sweep {done:,} of {sweeps:,}")
        keys = jax.random.split(jax.random.fold_in(key, chains + done), (_SWEEPS_PER_CALL, chains))
        runs.append(jax.device_get(run_sweeps(sampler, states, keys)))
        states = jax.device_put(runs[-1][0][-1])
    return (np.concatenate(parts)[:sweeps] for parts in zip(*runs, strict=True))
