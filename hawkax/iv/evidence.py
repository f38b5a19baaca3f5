"""The objective of the default fit: the evidence of some moments, under priors on f."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.linalg import invert_lower, normal_log_density
from hawkax.core.precision import exact_products


@exact_products
def log_evidence(
    moments: Float[ArrayLike, " k"],
    noise: Float[ArrayLike, "k k"],
    loadings: Float[ArrayLike, "k terms"],
    covariance: Float[ArrayLike, "k k"],
    variances: Float[ArrayLike, " t"],
) -> Float[Array, " t"]:
    """log N(moments | 0, noise + loadings loadings^T + variance * covariance), at each variance.

    With V the values of k functions of the instruments, the moments are `V^T y`. They are `V^T f`
    plus an error of covariance `noise`. The prior takes f to be some terms T with standard normal
    weights, plus a Gaussian process of Gram matrix `variance * K`. So the `loadings` are `V^T T`
    and the `covariance` is `V^T K V`.
    """
    whiten = whitening(jnp.asarray(noise), jnp.asarray(loadings))
    scores, gains = whiten @ moments, whiten @ covariance @ whiten.T

    def at(variance: Array) -> Array:
        return normal_log_density(
            scores, jnp.eye(len(scores), dtype=scores.dtype) + variance * gains
        )

    return jax.vmap(at)(jnp.asarray(variances)) + jnp.log(jnp.abs(jnp.diag(whiten))).sum()


@exact_products
def independent_axes(
    noise: Float[Array, "k k"], loadings: Float[Array, "k t"], covariance: Float[Array, "k k"]
) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """Axes along which the moments are independent, with variances `1 + variance * gains`; gains.

    They give the posterior in closed form, at every variance at once.
    """
    whiten = whitening(noise, loadings)
    gains, axes = jnp.linalg.eigh(whiten @ covariance @ whiten.T)
    return whiten.T @ axes, jnp.maximum(gains, 0)


def whitening(noise: Float[Array, "k k"], loadings: Float[Array, "k t"]) -> Float[Array, "k k"]:
    """The inverse factor of noise + loadings loadings^T. Forming that sum would lose the noise."""
    stacked = jnp.hstack([jnp.linalg.cholesky(noise), loadings])
    return invert_lower(jnp.linalg.qr(stacked.T, mode="r").T)
