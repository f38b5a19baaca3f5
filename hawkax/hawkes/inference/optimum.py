"""The pure fit: the ELBO of a list of terms, and its optimum, for `jit`, `vmap` and `grad`."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from hawkax.core import implicit, validate
from hawkax.core.constraints import frozen, unwrapped
from hawkax.core.distributions import Whitened
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal
from hawkax.core.optimize import Solution
from hawkax.core.precision import exact_products
from hawkax.hawkes.inference.natural_gradient import Variances, ascend
from hawkax.hawkes.model.data import TermDesign
from hawkax.hawkes.model.elbo import LatentPrior, Objective
from hawkax.hawkes.model.expansion import Likelihood, Rows
from hawkax.hawkes.model.links import IDENTITY, Identity, Moments

_EM_STEPS, _MOST_STEPS = 20, 2**20


@eqx.filter_jit
@exact_products
def marginal_elbo(posterior: Whitened, terms: Sequence[Any], data: TermDesign) -> Float[Array, ""]:
    """The expected log-likelihood with the parents summed out, less the KL divergence.

    It is `sum_i (log L_i - V_i / (2 L_i^2)) - E[compensator] - KL`, where the intensity at event i
    has mean L_i and variance V_i. The sum is E[log intensity] to second order, so this is not a
    strict bound.

    Args:
        posterior: of every term's weights, end to end.
        data: from `term_design`, for the same terms.
    """
    return _objective(terms, data)(posterior)


@eqx.filter_jit
@exact_products
def maximize_elbo(
    terms: Sequence[Any], data: TermDesign, *, max_steps: int = 1000, tolerance: float | None = None
) -> Solution:
    """Find the posterior at which the marginal ELBO is greatest, starting from positive roots.

    The solution's `params` is a `Whitened`, and its `value` and `trace` are the ELBO. `params` and
    `value` are differentiable in `terms` and `data`, through the optimum, to any order.

    Args:
        tolerance: it has converged once a step gains less than the square of this, or than
            rounding. By default that is 1e-6 in float64, and 1e-3 in float32.
    """
    return optimum(_objective(terms, data), max_steps, tolerance)


def term_rates(posterior: Whitened, terms: Sequence[Any]) -> list[Normal]:
    """For each term, the posterior mean and variance of the rate of each of its columns."""
    terms = unwrapped(terms)
    prior = LatentPrior(block_diag(*(term.factor() for term in terms)))
    mean, covariance = prior.latent(posterior).squared()
    ends = [sum(term.size for term in terms[: k + 1]) for k in range(len(terms) - 1)]
    return list(map(Normal, jnp.split(mean, ends), jnp.split(covariance.diagonal(), ends)))


def optimum(objective: Objective, max_steps: int, tolerance: float | None) -> Solution:
    """The solver's optimum for one type of event, with its derivatives by the implicit function."""
    max_steps = int(min(validate.positive("max_steps", max_steps, or_zero=True), _MOST_STEPS))
    still = frozen(objective)
    size, dtype = still.prior.factor.shape[1], still.prior.factor.dtype
    if tolerance is None:
        tolerance = 1e-6 if dtype == jnp.float64 else 1e-3
    fixed, none = Variances(jnp.zeros((0, size), dtype), 0.0), jnp.zeros(0, dtype)
    state, trace = ascend(still, fixed, _start(still), none, tolerance**2, max_steps)
    found = state.best.posterior

    def moved(moves: tuple[Array, Array]) -> Whitened:
        """In units of the optimum's own spread, where the curvature is near 1."""
        stretch = jnp.eye(size, dtype=dtype) + jnp.tril(moves[1])
        return Whitened(found.mean + found.factor @ moves[0], found.factor @ stretch)

    def loss(moves: tuple[Array, Array]) -> Array:
        return jnp.sum(jnp.triu(moves[1], 1) ** 2) - objective(moved(moves))

    at = jnp.zeros_like(found.mean), jnp.zeros_like(found.factor)
    posterior = moved(implicit.well_scaled_minimum(loss, at))
    return Solution(posterior, objective(posterior), state.status, state.steps, trace)


def _objective(terms: Sequence[Any], data: TermDesign) -> Objective:
    """With the design's sequences joined."""
    if not isinstance(data, TermDesign):
        raise InputError(f"data must come from hawkes.term_design, not be {type(data).__name__}")
    rows = jnp.asarray(data.rows)
    factor = block_diag(*(term.factor() for term in unwrapped(terms)))
    if (width := rows.shape[-1]) != len(factor):
        raise InputError(f"the design has {width} columns, but the terms have {len(factor)}")
    total = jnp.reshape(data.exposure, (-1, width)).sum(axis=0).astype(rows.dtype)
    joined = Likelihood(Rows(rows.reshape(-1, width), jnp.ravel(data.mask)), total)
    return Objective(LatentPrior(factor.astype(rows.dtype)), IDENTITY, joined)


def _start(objective: Objective) -> Moments:
    """First latent values: under the identity link, the roots of EM's rates, and otherwise zero."""
    (factor, held), link, likelihood = objective
    prior, none = jnp.sum(factor**2, axis=1), jnp.zeros(2 * factor.shape[:1], factor.dtype)
    if not isinstance(link, Identity):
        return Moments(0 * prior, none)
    assert isinstance(likelihood, Likelihood)

    def step(_: int, rates: Array) -> Array:
        counts = rates * jax.grad(likelihood.rows.log_likelihood, 1)(link, rates)
        return held**2 + prior * (counts + 0.5) / (prior * likelihood.exposure + 0.5)

    return Moments(jnp.sqrt(jax.lax.fori_loop(0, _EM_STEPS, step, held**2 + prior)), none)
