"""The mean-field bounds of Zhang, Walder and Rizoiu (2020)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.distributions import Gamma, Whitened
from hawkax.core.errors import InputError
from hawkax.core.precision import exact_products
from hawkax.core.special import expected_log_square
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.likelihood.data import Pairs, Statistics, require_statistics
from hawkax.hawkes.poisson.sparse import SparseProcess


class Prior(eqx.Module):
    """The prior of a Hawkes process, whose kernel is f(u)^2 du/dlag.

    Attributes:
        process: f, on the interval [0, 1].
        axis: the map from lags to u.
        background: the background rate's prior, or None for cascades.
    """

    process: SparseProcess
    axis: LagAxis
    background: Gamma | None


class MeanField(eqx.Module):
    """q(w) q(background). The third factor, over parents, is always taken at its optimum."""

    weights: Whitened
    background: Gamma | None


@eqx.filter_jit
@exact_products
def telbo(posterior: MeanField, prior: Prior, data: Statistics) -> Float[Array, ""]:
    """The expected complete-data log-likelihood plus the entropy of the parents.

    At the optimal parent probabilities this is `sum_i log(exp E[log mu] + sum_j exp E[log
    phi_ij])` less the expected compensator, for background mu and kernel phi. It is the CELBO
    without its KL terms, so despite its name it can exceed the log evidence. To differentiate it
    in the hyperparameters, take `posterior` from `maximize_celbo`.
    """
    require_statistics(data)

    def mean_kernel(lags: Array) -> Array:
        mean, variance = prior.process.marginals(posterior.weights, prior.axis.position(lags))
        return (mean**2 + variance) * prior.axis.slope(lags)

    background, values = _geometric_means(posterior, prior, data.lags)
    compensator = data.expected_children(mean_kernel, values).value
    if posterior.background is not None:
        compensator += posterior.background.mean() * data.duration
    return data.data_term(background, values) - compensator


@eqx.filter_jit
@exact_products
def celbo(posterior: MeanField, prior: Prior, data: Statistics) -> Float[Array, ""]:
    """The common evidence lower bound: the TELBO less the KL divergences from the prior."""
    divergence = posterior.weights.kl_divergence()
    if posterior.background is not None and prior.background is not None:
        divergence += posterior.background.kl_divergence(prior.background)
    return telbo(posterior, prior, data) - divergence


@eqx.filter_jit
def parent_probabilities(
    posterior: MeanField, prior: Prior, data: Pairs
) -> tuple[Float[Array, " events"], Float[Array, " pairs"]]:
    """The optimal q_i0 for each event, and q_ij for each pair (`data.child`, `data.parent`).

    They are proportional to exp E[log mu] and exp E[log phi_ij]. Padding gets 0.
    """
    if not isinstance(data, Pairs):
        raise InputError(f"data must come from hawkes.pairs, not be {type(data).__name__}")
    background, values = _geometric_means(posterior, prior, data.lags)
    total = jnp.where(data.mask, background + data.excitation(values), 1)
    share = jnp.where(data.mask, 1 / total, 0)
    return share * background, values * share.at[data.child].get(mode="fill", fill_value=0)


def _geometric_means(
    posterior: MeanField, prior: Prior, lags: Float[ArrayLike, " n"]
) -> tuple[ArrayLike, Float[Array, " n"]]:
    """exp E[log mu], and exp E[log phi] at each lag."""
    if (posterior.background is None) != (prior.background is None):
        raise InputError("the posterior and the prior must both have a background, or neither")
    mean, variance = prior.process.marginals(posterior.weights, prior.axis.position(lags))
    values = jnp.exp(expected_log_square(mean, variance)) * prior.axis.slope(lags)
    if posterior.background is None:
        return 0.0, values
    return jnp.exp(posterior.background.expected_log()), values
