"""The pure fit: the ELBO of a model, and its optimum, for `jit`, `vmap` and `grad`."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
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
from hawkax.hawkes.likelihood.data import TermDesign
from hawkax.hawkes.likelihood.expansion import Likelihood, Rows
from hawkax.hawkes.likelihood.links import IDENTITY, Identity, Moments
from hawkax.hawkes.model.design import Design, checked, design, objective_of
from hawkax.hawkes.model.elbo import LatentPrior, Objective
from hawkax.hawkes.model.mean_field import moved
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.padded import PaddedEvents

_EM_STEPS, _MOST_STEPS = 20, 2**20


def infer(
    model: Model, batch: PaddedEvents, *, max_steps: int = 1000, tolerance: float | None = None
) -> Solution:
    """Fit one model to one record, as a pure function: for `jit`, `vmap` over records, and `grad`.

    It finds the Gaussian posterior at which `marginal_elbo` is greatest, with the model's leaves
    as they are. The solution's `params` is that posterior: a `Whitened`, or with types a tuple of
    them. `model.rates` turns it into rates. `params` and `value` are differentiable in the model's
    leaves, through the optimum, to any order. Check its `converged`.

    Args:
        batch: the record. Its sequences share one posterior.
        tolerance: as for `maximize_elbo`.
    """
    model = checked(model, batch)
    return _infer(model, design(model, batch), max_steps, tolerance)


def marginal_elbo(posterior: Any, terms: Any, data: Any) -> Float[Array, ""]:
    """The expected log-likelihood with the parents summed out, less the KL divergence.

    Under the identity link it is `sum_i (log L_i - V_i / (2 L_i^2)) - E[compensator] - KL`, where
    the intensity at event i has mean L_i and variance V_i. The sum is E[log intensity] to second
    order, so this is not a strict bound. Under a softplus it is one, but for quadrature.

    Args:
        posterior: a `Whitened` of every term's weights, end to end; with types, one for each.
        terms, data: a `Model` and `PaddedEvents`; or a list of terms and their `term_design`.
    """
    if isinstance(terms, Model):
        terms = checked(terms, data)
        data = design(terms, data)
    return _elbo(posterior, terms, data)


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


@eqx.filter_jit
@exact_products
def _elbo(posterior: Any, terms: Any, data: Any) -> Float[Array, ""]:
    if not isinstance(terms, Model):
        return _objective(terms, data)(posterior)
    return elbo(terms, data, posterior)


def elbo(model: Model, data: Design, posterior: Any) -> Float[Array, ""]:
    """The ELBO of every type, for a model that has been `checked`."""
    each, total = model._by_type(posterior), data.constant.sum()
    for on, targets in model._alike().items():
        stacked = jax.tree.map(lambda *a: jnp.stack(a), *(each[k] for k in targets))
        value = partial(_at, model, data, on)
        total += jax.lax.map(value, (jnp.array(targets), stacked)).sum()
    return total


def _at(model: Model, data: Design, on: tuple[int, ...], own: tuple[Array, Whitened]) -> Array:
    return objective_of(model, data, on, own[0])(own[1])


def optima(model: Model, data: Design, max_steps: int, tolerance: float | None) -> Solution:
    """`infer`, for a model that has been `checked`. Types with the same terms share a program."""
    each: dict[int, Solution] = {}
    for on, targets in model._alike().items():
        found = jax.lax.map(
            lambda k, on=on: optimum(objective_of(model, data, on, k), max_steps, tolerance),  # type: ignore[misc]
            jnp.array(targets),
        )
        each |= {k: jax.tree.map(itemgetter(at), found) for at, k in enumerate(targets)}
    parts = [each[k] for k in range(model.types)]
    value, status, steps, trace = (
        jnp.stack([getattr(part, name) for part in parts])
        for name in ("value", "status", "steps", "trace")
    )
    posterior = tuple(part.params for part in parts) if model.types > 1 else parts[0].params
    value, trace = (data.constant.sum() + each.sum(axis=0) for each in (value, trace))
    return Solution(posterior, value, status.max(), steps.max(), trace)


_infer = eqx.filter_jit(exact_products(optima))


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

    def at(moves: tuple[Array, Array]) -> Whitened:
        return moved(found, moves[0], jnp.eye(size, dtype=dtype) + jnp.tril(moves[1]))

    def loss(moves: tuple[Array, Array]) -> Array:
        return jnp.sum(jnp.triu(moves[1], 1) ** 2) - objective(at(moves))

    no_moves = jnp.zeros_like(found.mean), jnp.zeros_like(found.factor)
    posterior = at(implicit.well_scaled_minimum(loss, no_moves))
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
    rows, exposure = likelihood
    if rows.dispersion is not None:  # as if the counts were Poisson
        rows, exposure = Rows(rows.values, rows.counts), rows.weights @ rows.values

    def step(_: int, rates: Array) -> Array:
        counts = rates * jax.grad(rows.log_likelihood, 1)(link, rates)
        return held**2 + prior * (counts + 0.5) / (prior * exposure + 0.5)

    return Moments(jnp.sqrt(jax.lax.fori_loop(0, _EM_STEPS, step, held**2 + prior)), none)
