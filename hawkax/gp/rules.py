"""What each method wants a site to be, given the present marginals, and its log evidence."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hawkax.gp.likelihoods import Likelihood
from hawkax.gp.priors import Marginals, Sites
from hawkax.gp.projections import Projection, project, rowwise

Projector = Callable[[Likelihood, Array, Array, Array], Projection]


class Rule(eqx.Module):
    """A method on given data. Marginals and sites are those of f less the prior's `mean`."""

    likelihood: Likelihood
    y: Float[Array, " n"]
    mean: Float[Array, " n"]
    used: Bool[Array, " n"]

    @abc.abstractmethod
    def sites(self, at: Marginals) -> Sites:
        """The sites that the method would put in place of the present ones."""

    @abc.abstractmethod
    def log_evidence(self, at: Marginals) -> Float[Array, ""]:
        """The method's estimate of log p(y), which holds at its fixed point."""

    def error(self, at: Marginals) -> Float[Array, ""]:
        """The worst estimated error of adaptive quadrature."""
        return jnp.zeros_like(at.log_det)


class Propagation(Rule):
    """A site is the projected tilted distribution divided by the cavity."""

    projection: Projector

    def _project(self, at: Marginals) -> tuple[Array, Array, Projection]:
        mean, variance = at.cavity()
        # An improper cavity must surface as NaN, whatever the projection would make of it.
        variance = jnp.where(variance > 0, variance, jnp.nan)
        return mean, variance, self.projection(self.likelihood, self.y, mean + self.mean, variance)

    def sites(self, at: Marginals) -> Sites:
        mean, variance, found = self._project(at)
        shift = (found.mean - self.mean) / found.variance - mean / variance
        return jnp.stack([1 / found.variance - 1 / variance, shift], axis=1)

    def log_evidence(self, at: Marginals) -> Float[Array, ""]:
        """EP's evidence with the sites' normalisers, arranged so that none of its terms diverge."""
        mean, _, found = self._project(at)
        return (
            jnp.sum(found.log_z, where=self.used)
            - (jnp.sum(jnp.log(at.kept) + at.weights * mean) + at.log_det) / 2
        )

    def error(self, at: Marginals) -> Float[Array, ""]:
        return jnp.max(self._project(at)[2].error)


class Variational(Rule):
    """A natural-gradient step on the ELBO, whose optimum has sites (Opper and Archambeau, 2009)."""

    def sites(self, at: Marginals) -> Sites:
        gradient = jax.grad(self.likelihood.expected_log_density, (1, 2))
        slope, bend = rowwise(gradient, self.y, at.mean + self.mean, at.variance)
        return jnp.stack([-2 * bend, slope - 2 * bend * at.mean], axis=1)

    def log_evidence(self, at: Marginals) -> Float[Array, ""]:
        fit = rowwise(
            self.likelihood.expected_log_density, self.y, at.mean + self.mean, at.variance
        )
        return (
            jnp.sum(fit, where=self.used)
            - (at.log_det + at.weights @ at.mean - jnp.sum(1 - at.kept)) / 2
        )


class Mode(Rule):
    """A Newton step towards the posterior's mode: Laplace's approximation."""

    def sites(self, at: Marginals) -> Sites:
        derivatives = jax.value_and_grad(jax.grad(self.likelihood.log_density, 1), 1)
        slope, bend = jax.vmap(derivatives)(self.y, at.mean + self.mean)
        return jnp.stack([-bend, slope - bend * at.mean], axis=1)

    def log_evidence(self, at: Marginals) -> Float[Array, ""]:
        fit = jax.vmap(self.likelihood.log_density)(self.y, at.mean + self.mean)
        return jnp.sum(fit, where=self.used) - (at.weights @ at.mean + at.log_det) / 2


def _matching(likelihood: Likelihood, y: Array, mean: Array, variance: Array) -> Projection:
    return project(likelihood, y, mean, variance, method="ep")


PROJECTIONS: dict[str, Projector] = {"qp": project, "ep": _matching}
BASELINES: dict[str, type[Variational | Mode]] = {"vb": Variational, "laplace": Mode}
METHODS = (*PROJECTIONS, *BASELINES)
