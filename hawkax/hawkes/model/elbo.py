"""The marginal ELBO, in which each event's parent is summed out: what the default fit maximises.

The CELBO of Zhang, Walder and Rizoiu (2020) holds the parent probabilities fixed while the kernel
varies, which makes its posterior too narrow. Here they vary with it.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from hawkax.core.distributions import Whitened
from hawkax.hawkes.likelihood.expansion import Expansion, Likelihood
from hawkax.hawkes.likelihood.links import LinkFunction, Moments


class LatentPrior(NamedTuple):
    """The latent values are `mean + factor @ w`, for standard normal weights w."""

    factor: Float[Any, "p q"]
    mean: Float[Any, " p"] | float = 0.0

    def latent(self, posterior: Whitened) -> Moments:
        """The moments of the latent values, under a distribution of the weights."""
        spread = self.factor @ posterior.factor
        return Moments(self.mean + self.factor @ posterior.mean, spread @ spread.T)


class Objective(NamedTuple):
    """The ELBO of one type of event. Given the design, the types are independent."""

    prior: LatentPrior
    link: LinkFunction
    likelihood: Likelihood | Expansion

    def __call__(self, posterior: Whitened) -> Float[Array, ""]:
        """E[log p(events | weights)] - KL(posterior || prior)."""
        return self.expected(self.prior.latent(posterior)) - posterior.kl_divergence()

    def expected(self, latent: Moments) -> Float[Array, ""]:
        """The expected log-likelihood, under Gaussian latent values."""
        return self.likelihood.expected(self.link, self.link._coefficients(latent))
