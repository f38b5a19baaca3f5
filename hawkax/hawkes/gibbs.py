"""The Gibbs fit: choose the prior by its evidence, then sample the exact posterior under it."""

from typing import Any

import jax
import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.mcmc import diagnose
from hawkax.hawkes.branching import Branching
from hawkax.hawkes.model import DRAWS, Inference, Problem
from hawkax.hawkes.nonparametric import PriorOptions, conclude
from hawkax.hawkes.sweeps import Sampler, run_sweeps

_SWEEPS_PER_CALL = 100


def fit_gibbs(
    problem: Problem,
    *,
    sweeps: int = 1500,
    warmup: int | None = None,
    chains: int = 4,
    background_prior: str = "conjugate",
    **prior: Any,
) -> Inference:
    """Sample the posterior. `fit` documents the options."""
    sweeps = validate.integer("sweeps", sweeps, least=10)
    chains = validate.integer("chains", chains)
    warmup = sweeps // 5 if warmup is None else validate.integer("warmup", warmup, least=0)
    if sweeps - warmup < 8:
        raise InputError(f"sweeps ({sweeps}) includes warmup ({warmup}), so must be well above it")
    paper = validate.choice("background_prior", background_prior, ("conjugate", "paper")) == "paper"
    options = PriorOptions(covariance=prior.pop("covariance", "cosine"), **prior)
    stage = options.search(problem, copies=4).best_only()
    model, gaussian = Branching.of(problem.timeline, stage)
    spread = np.linalg.cholesky(gaussian.covariance)
    sampler = Sampler(model, gaussian.mean, jax.device_put(spread), paper and problem.background)

    key = jax.random.key(problem.rng.integers(2**63))
    states, runs = jax.vmap(sampler.init)(jax.random.split(key, chains)), []
    for done in range(0, sweeps, _SWEEPS_PER_CALL):
        problem.progress(f"sampling, sweep {done:,} of {sweeps:,}")
        keys = jax.random.split(jax.random.fold_in(key, chains + done), (_SWEEPS_PER_CALL, chains))
        runs.append(jax.device_get(run_sweeps(sampler, states, keys)))
        states = jax.device_put(runs[-1][0][-1])
    path, values = (np.concatenate(parts)[:sweeps] for parts in zip(*runs, strict=True))
    rates = (path[warmup:] @ np.asarray(model.factor).T) ** 2

    ratio = np.trapezoid(rates[..., 1:], stage.search.space.nodes)
    watched = np.dstack([rates[..., rates.any(axis=(0, 1))], ratio])
    diagnostics = diagnose(watched, sweeps, "log posterior", values.mean(axis=1))
    diagnostics.check()
    kept = np.linspace(0, len(rates) - 1, min(len(rates), max(DRAWS // chains, 4))).astype(int)
    draws = rates[kept].swapaxes(0, 1).reshape(-1, rates.shape[-1])
    settings = {"background_prior": background_prior, "chains": chains, "warmup": warmup}
    return conclude(problem, options, stage, rates.mean(axis=(0, 1)), draws, diagnostics, settings)
