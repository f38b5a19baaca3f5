"""The marginal ELBO of any list of terms, and its optimum: what the default fit maximises."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from hawkax.core.constraints import frozen, unwrapped
from hawkax.core.distributions import Whitened
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal
from hawkax.core.optimize import Solution, minimize
from hawkax.core.precision import exact_products
from hawkax.hawkes.model.data import TermDesign
from hawkax.hawkes.model.expansion import Expansion, Roots, row_sums
from hawkax.hawkes.model.mean_field import moved, no_moves

_EM_STEPS = 20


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
    return _bound(posterior, *_arrays(terms, data))


@eqx.filter_jit
@exact_products
def maximize_elbo(
    terms: Sequence[Any], data: TermDesign, *, max_steps: int = 1000, tolerance: float | None = None
) -> Solution:
    """Find the posterior at which the marginal ELBO is greatest, starting from positive roots.

    The solution's `params` is a `Whitened`, and its `value` and `trace` are the ELBO. `params` and
    `value` are differentiable in `terms` and `data`, through the optimum, to any order.
    """
    arrays = _arrays(terms, data)
    origin = _origin(*frozen(arrays))
    found = minimize(
        _loss, no_moves(origin), (origin, *arrays), max_steps=max_steps, tolerance=tolerance
    )
    posterior = moved(origin, *found.params)
    return Solution(posterior, -found.value, found.status, found.steps, -found.trace)


def term_rates(posterior: Whitened, terms: Sequence[Any]) -> list[Normal]:
    """For each term, the posterior mean and variance of the rate of each of its columns."""
    terms = unwrapped(terms)
    mean, covariance = _roots(posterior, block_diag(*(term.factor() for term in terms))).rates()
    ends = [sum(term.size for term in terms[: k + 1]) for k in range(len(terms) - 1)]
    return list(map(Normal, jnp.split(mean, ends), jnp.split(covariance.diagonal(), ends)))


def _arrays(terms: Sequence[Any], data: TermDesign) -> tuple[Array, TermDesign]:
    """The prior's factor, and the design with its sequences joined."""
    if not isinstance(data, TermDesign):
        raise InputError(f"data must come from hawkes.term_design, not be {type(data).__name__}")
    rows = jnp.asarray(data.rows)
    factor = block_diag(*(term.factor() for term in unwrapped(terms)))
    if (width := rows.shape[-1]) != len(factor):
        raise InputError(f"the design has {width} columns, but the terms have {len(factor)}")
    total = jnp.reshape(data.exposure, (-1, width)).sum(axis=0)
    joined = TermDesign(rows.reshape(-1, width), total.astype(rows.dtype), jnp.ravel(data.mask))
    return factor.astype(rows.dtype), joined


def _roots(posterior: Whitened, factor: Array) -> Roots:
    spread = factor @ posterior.factor
    return Roots(factor @ posterior.mean, spread @ spread.T)


def _expand(data: Any, mean: Array, covariance: Array) -> Expansion:
    value, gradient, information, added = row_sums(data.rows, data.mask, mean, covariance)
    return Expansion(mean, value, gradient + added, information, data.exposure, 1.0)


def _bound(posterior: Whitened, factor: Array, data: TermDesign) -> Float[Array, ""]:
    moments = _roots(posterior, factor).rates()
    return _expand(data, *moments).expected(*moments) - posterior.kl_divergence()


def _loss(moves: tuple[Array, Array], args: PyTree) -> Float[Array, ""]:
    return -_bound(moved(args[0], *moves), *args[1:])


def _origin(factor: Array, data: Any) -> Whitened:
    """A first posterior: EM from the prior's mean rates, whose roots are regressed on it."""
    prior, none = jnp.sum(factor**2, axis=1), jnp.zeros(2 * factor.shape[:1], factor.dtype)

    def step(_: int, rates: Array) -> Array:
        counts = rates * row_sums(data.rows, data.mask, rates, none, 2)[1]
        return prior * (counts + 0.5) / (prior * data.exposure + 0.5)

    rates = jax.lax.fori_loop(0, _EM_STEPS, step, prior)
    there, roots = _expand(data, rates, none), jnp.sqrt(rates)
    curvature = 4 * there.information * jnp.outer(roots, roots)
    weighted = factor.T @ (curvature - 2 * jnp.diag(jnp.minimum(there.slope(rates), 0)))
    covariance = jnp.linalg.inv(weighted @ factor + jnp.eye(len(weighted), dtype=factor.dtype))
    return Whitened(covariance @ weighted @ roots, jnp.linalg.cholesky(covariance))
