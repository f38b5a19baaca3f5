"""EM-Hawkes (Zhang, Walder, Rizoiu and Xie, 2019): the mode of the posterior."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.hawkes.branching import Branching
from hawkax.hawkes.model import Inference, Problem, normal_draws
from hawkax.hawkes.nonparametric import PriorOptions, conclude

_TOLERANCE = 1e-7  # nats gained by an accelerated step
_SETTLED = 0.5  # posterior standard deviations between two halves of the average


def fit_em(problem: Problem, *, samples: int | None = None, **prior: Any) -> Inference:
    """Find the mode. `fit` documents the options."""
    if samples is not None:
        samples = validate.integer("samples", samples)
    options = PriorOptions(covariance=prior.pop("covariance", "cosine"), **prior)
    stage = options.search(problem, copies=4).best_only()
    model, gaussian = Branching.of(problem.timeline, stage)
    problem.progress("expectation-maximisation")
    if samples is None:
        mode, trace, converged = _exact(model, gaussian.mean, problem)
    else:
        path, trace = _sampled(model, gaussian.mean, problem, samples)
        late = path[len(path) // 2 :]
        mode, drift = late.mean(axis=0), late.mean(axis=0) - late[len(late) // 2 :].mean(axis=0)
        distance = 2 * np.sqrt(drift @ np.linalg.solve(gaussian.covariance, drift) / len(drift))
        converged = len(late) > 1 and bool(distance < _SETTLED)
    diagnostics = Diagnostics(converged, len(trace), "log posterior", np.array(trace))
    diagnostics.check()
    # The M step's own curvature treats the parents as known. The search's covariance does not.
    noise = normal_draws(problem.rng, len(mode)) @ np.linalg.cholesky(gaussian.covariance).T
    centre, draws = ((z @ np.asarray(model.factor).T) ** 2 for z in (mode, mode + noise))
    found = conclude(problem, options, stage, centre, draws, diagnostics, {"samples": samples})
    return replace(found, is_mode=True)


def maximization(model: Branching, counts: Float[Array, " p"], z: Float[Array, " p"]) -> Array:
    """The M step: the mode of z given each column's count."""
    # A vanishing count would pin f at zero there, when it should be free to change sign.
    counts = counts.at[1:].multiply(counts[1:] > 1e-6)
    return jnp.append(
        jnp.sqrt(counts[0] / model.background_rate), model.kernel_mode(counts, z).mode
    )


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
    model: Branching, z: np.ndarray, problem: Problem, samples: int
) -> tuple[np.ndarray, list]:
    """Every iterate. They never stop moving, so all `max_steps` are taken."""
    keys = jax.random.split(
        jax.random.key(problem.rng.integers(2**63)), (problem.max_steps, samples)
    )
    path, values = jax.device_get(_sampled_steps(model, z, keys))
    return path, list(values)


@jax.jit
def _sampled_steps(model: Branching, z: Array, keys: PRNGKeyArray) -> tuple[Array, Array]:
    def step(z: Array, keys: PRNGKeyArray) -> tuple[Array, tuple[Array, Array]]:
        counts = jax.lax.map(lambda key: model.sampled_counts(key, z), keys).mean(axis=0)
        # With no immigrant drawn, the background would be 0, and would stay there.
        z = maximization(model, counts.at[0].max(0.5 / len(keys)), z)
        return z, (z, model.log_posterior(z))

    return jax.lax.scan(step, z, keys)[1]
