"""One type's model with its branching structure made explicit, for the sampler and for EM.

On the design, the intensity at an event is a sum over columns. Assigning each event to a column is
the branching structure at the nodes' resolution, and leaves each term a Poisson process with one
count per column. The parameters are one vector z ~ N(0, I), whose image under `factor` is the root
of each rate.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.inference.stage import Stage
from hawkax.hawkes.likelihood.data import masked_log_sum
from hawkax.hawkes.likelihood.links import Moments
from hawkax.hawkes.poisson.laplace import Laplace, find_mode
from hawkax.hawkes.rows.statistics import padded_size
from hawkax.hawkes.rows.term_design import dense_design


def searched(refinement: Refinement, prior: dict[str, Any]) -> Stage:
    """Choose the prior, with the cosine covariance of Zhang et al. (2019) unless given another."""
    refinement = refinement.under({"covariance": "cosine"} | prior)
    refinement.require_memory(copies=4)
    return refinement.stage


class Block(NamedTuple):
    """One term's part of the factor, the exposure, the counts and z; and a key of its own."""

    features: Float[Array, "k q"]
    exposure: Float[Array, " k"]
    counts: Float[Array, " k"]
    z: Float[Array, " q"]
    key: PRNGKeyArray

    @property
    def precision(self) -> Float[Array, "q q"]:
        """Of the Gaussian part of the posterior of z. A lone z^2 is Gamma, with half this rate."""
        weighted = self.exposure[:, None] * self.features
        return jnp.eye(len(self.z)) + 2 * self.features.T @ weighted

    def laplace(self) -> Laplace:
        """The Laplace approximation given the counts, with the signs of z."""
        return find_mode(self.features, self.counts, self.precision, self.z)


class Branching(eqx.Module):
    """The design by columns, its exposure, and the prior's factor.

    Attributes:
        blocks: for each family, the number of its terms, and the columns and weights of each.
    """

    columns: Float[Array, "p events"]
    mask: Bool[Array, " events"]
    exposure: Float[Array, " p"]
    factor: Float[Array, "p q"]
    blocks: tuple[tuple[int, int, int], ...] = eqx.field(static=True)

    @classmethod
    def each(cls, stage: Stage) -> Iterator[tuple["Branching", Moments]]:
        """Each type's model under a search's best prior, and that search's posterior of z."""
        search, best = stage.search, stage.found[0]
        for k, (target, own) in enumerate(zip(search.targets, best.posteriors, strict=True)):
            size, scale = padded_size(target.design.count), target.deviations(own)
            del target.design  # the search is over, and these copies need the room
            data, factor = (
                dense_design(target.terms, search.history, k, size),
                target.factor(best.setting),
            )
            arrays = jax.device_put((data.rows.T, data.mask, data.exposure, factor * scale))
            arrays += (search.priors.blocks(len(target.sources)),)
            root = np.asarray(own.weights.factor)
            yield cls(*arrays), Moments(own.weights.mean, root @ root.T)

    @property
    def lone(self) -> Bool[np.ndarray, " q"]:
        """The weights that are a term's only one. Their sign is idle, and is kept positive."""
        return np.concatenate([np.full(count * q, k == q == 1) for count, k, q in self.blocks])

    def rates(self, z: Float[Array, " q"]) -> Float[Array, " p"]:
        """The rate of each column."""
        return (self.factor @ z) ** 2

    def log_posterior(self, z: Float[Array, " q"]) -> Float[Array, ""]:
        """The log-likelihood with the branching summed out, plus the log prior."""
        rates = self.rates(z)
        return masked_log_sum(rates @ self.columns, self.mask) - self.exposure @ rates - z @ z / 2

    def expected_counts(self, z: Float[Array, " q"]) -> Float[Array, " p"]:
        """The exact E step: how many events each column explains."""
        rates = self.rates(z)
        return rates * (self.columns @ (1 / jnp.where(self.mask, rates @ self.columns, 1)))

    def sampled_counts(self, key: PRNGKeyArray, z: Float[Array, " q"]) -> Float[Array, " p"]:
        """The counts of one sampled branching structure."""
        rates = self.rates(z)
        intensity = rates @ self.columns

        def spend(left: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
            return left - column[0] * column[1], jnp.sum(left > 0)

        # Each event walks along the columns until its random share of the intensity is spent.
        shares = intensity * jax.random.uniform(
            key, intensity.shape, minval=1e-12, maxval=1 - 1e-12
        )
        _, walking = jax.lax.scan(spend, shares, (rates, self.columns))
        return -jnp.diff(walking, append=0).astype(rates.dtype)

    def by_term(
        self, update: Callable[[Block], Array], counts: Array, z: Array, key: PRNGKeyArray
    ) -> Float[Array, " q"]:
        """A new z from an update of each term's part. Given the counts, they are independent."""
        parts, row, column = [], 0, 0
        for own, (count, k, q) in zip(
            jax.random.split(key, len(self.blocks)), self.blocks, strict=True
        ):
            rows, columns = slice(row, row + count * k), slice(column, column + count * q)
            features = jnp.einsum(
                "ikiq->ikq", self.factor[rows, columns].reshape(count, k, count, q)
            )
            arrays = (a.reshape(count, -1) for a in (self.exposure[rows], counts[rows], z[columns]))
            family = Block(features, *arrays, jax.random.split(own, count))  # type: ignore[call-arg, arg-type]
            parts.append(jax.lax.map(update, family).ravel())
            row, column = rows.stop, columns.stop
        return jnp.concatenate(parts)
