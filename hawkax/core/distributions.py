"""The two variational families, with their closed-form KL divergences."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from hawkax.core.linalg import log_determinant


class Gamma(eqx.Module):
    """The Gamma distribution with density proportional to x^(shape - 1) exp(-x / scale)."""

    shape: Float[Array, ""] | float
    scale: Float[Array, ""] | float

    def mean(self) -> Float[Array, ""]:
        """E[x]."""
        return jnp.multiply(self.shape, self.scale)

    def mode(self) -> Float[Array, ""]:
        """The most probable value, which is 0 when the shape is below 1."""
        return jnp.maximum(self.shape - 1, 0) * self.scale

    def expected_log(self) -> Float[Array, ""]:
        """E[log x]."""
        return digamma(self.shape) + jnp.log(self.scale)

    def kl_divergence(self, prior: "Gamma") -> Float[Array, ""]:
        """KL(self || prior)."""
        ratio = self.scale / prior.scale
        return (
            (self.shape - prior.shape) * digamma(self.shape)
            - gammaln(self.shape)
            + gammaln(prior.shape)
            - prior.shape * jnp.log(ratio)
            + self.shape * (ratio - 1)
        )


class Whitened(eqx.Module):
    """N(mean, factor @ factor.T) for a vector whose prior is N(0, I). `factor` is triangular."""

    mean: Float[Array, " m"]
    factor: Float[Array, "m m"]

    def kl_divergence(self) -> Float[Array, ""]:
        """KL(self || N(0, I))."""
        squares = jnp.sum(self.mean**2) + jnp.sum(self.factor**2)
        return (squares - len(self.mean) - log_determinant(self.factor)) / 2
