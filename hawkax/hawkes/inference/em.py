"""EM-Hawkes (Zhang, Walder, Rizoiu and Xie, 2019): the mode of the posterior."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.hawkes.inference.branching import Block, Branching, searched
from hawkax.hawkes.inference.nonparametric import conclude
from hawkax.hawkes.inference.problem import Problem, normal_draws
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.inference.targets import summed
from hawkax.hawkes.likelihood.links import Moments
from hawkax.hawkes.terms.fitted import FittedPosterior

_TOLERANCE = 1e-7  # nats gained by an accelerated step
_SETTLED = 0.5  # posterior standard deviations between two halves of the average


def fit_em(refinement: Refinement, *, samples: int | None = None, **prior: Any) -> FittedPosterior:
    """Find the mode. `fit` documents the options."""
    if samples is not None:
        samples = validate.integer("samples", samples)
    problem, stage = refinement.problem, searched(refinement, prior)
    problem.progress("expectation-maximisation")
    parts, traces, converged = [], [], True
    for model, gaussian in Branching.each(stage):
        if samples is None:
            mode, trace, settled = _exact(model, gaussian.mean, problem)
        else:
            mode, trace, settled = _sampled(model, gaussian, problem, samples)
        # The M step's own curvature treats the parents as known. The search's covariance does not.
        noise = normal_draws(problem.rng, len(mode)) @ np.linalg.cholesky(gaussian.covariance).T
        parts.append((np.vstack([mode, mode + noise]) @ np.asarray(model.factor).T) ** 2)
        traces.append(trace)
        converged &= settled
    total = summed(traces)
    diagnostics = Diagnostics(converged, len(total), "log posterior", total)
    diagnostics.check()
    stage = stage._replace(found=stage.found[:1])
    found = conclude(stage, parts, diagnostics, {"samples": samples}, is_mode=True)
    return replace(found, posterior=None)


def maximization(model: Branching, counts: Array, z: Array, least: float = 0.0) -> Array:
    """The M step: the mode of z given each column's count. A constant has at least `least`."""

    def mode(block: Block) -> Array:
        if block.features.shape == (1, 1):
            return jnp.sqrt(2 * jnp.maximum(block.counts, least) / block.precision[0])
        # A vanishing count would pin f at zero there, when it should be free to change sign.
        return block._replace(counts=block.counts * (block.counts > 1e-6)).laplace().mode

    return model.by_term(mode, counts, z, jax.random.key(0))


def _exact(model: Branching, z: np.ndarray, problem: Problem) -> tuple[np.ndarray, list, bool]:
    trace: list[float] = []
    while len(trace) < problem.max_steps:
        z, value = jax.device_get(_accelerated_step(model, z))
        trace.append(float(value))
        if len(trace) > 3 and not trace[-1] - trace[-4] > _TOLERANCE:
            return z, trace, True
    return z, trace, False


@jax.jit
def _accelerated_step(model: Branching, z: Float[Array, " p"]) -> tuple[Array, Array]:
    """Two EM steps, extrapolated as in Varadhan and Roland (2008), and a third to settle.

    Plain EM takes thousands of steps where parents are uncertain.
    """

    def step(z: Array) -> Array:
        return maximization(model, model.expected_counts(z), z)

    first = step(z)
    second = step(first)
    velocity, bend = first - z, second - 2 * first + z
    reach = jnp.linalg.norm(velocity) / jnp.maximum(jnp.linalg.norm(bend), 1e-300)
    lengths = jnp.maximum(reach * 0.5 ** jnp.arange(8.0), 1).at[-1].set(1)[:, None]
    trials = z[None] + 2 * lengths * velocity[None] + lengths**2 * bend[None]
    values = jnp.nan_to_num(jax.vmap(model.log_posterior)(trials), nan=-jnp.inf)
    z = step(trials[jnp.argmax(values)])
    return z, model.log_posterior(z)


def _sampled(
    model: Branching, gaussian: Moments, problem: Problem, samples: int
) -> tuple[np.ndarray, list, bool]:
    """The mean of the later iterates. They never stop moving, so all `max_steps` are taken."""
    keys = jax.random.split(
        jax.random.key(problem.rng.integers(2**63)), (problem.max_steps, samples)
    )
    path, values = jax.device_get(_sampled_steps(model, gaussian.mean, keys))
    late = path[len(path) // 2 :]
    drift = late.mean(axis=0) - late[len(late) // 2 :].mean(axis=0)
    distance = 2 * np.sqrt(drift @ np.linalg.solve(gaussian.covariance, drift) / len(drift))
    return late.mean(axis=0), list(values), len(late) > 1 and bool(distance < _SETTLED)


@jax.jit
def _sampled_steps(model: Branching, z: Array, keys: PRNGKeyArray) -> tuple[Array, Array]:
    def step(z: Array, keys: PRNGKeyArray) -> tuple[Array, tuple[Array, Array]]:
        counts = jax.lax.map(lambda key: model.sampled_counts(key, z), keys).mean(axis=0)
        # With no immigrant drawn, the background would be 0, and would stay there.
        z = maximization(model, counts, z, 0.5 / len(keys))
        return z, (z, model.log_posterior(z))

    return jax.lax.scan(step, z, keys)[1]
