"""The model with its branching structure made explicit, for the sampler and for EM.

On the design, the intensity at an event is a sum over columns: the background, and one hat per
node. Assigning each event to a column is the branching structure at the nodes' resolution, and
leaves a Poisson process with one count per column. The parameters are one vector z ~ N(0, I),
whose image under `factor` is the root of each rate.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkax.hawkes.laplace import Laplace, find_mode
from hawkax.hawkes.marginal import Roots
from hawkax.hawkes.statistics import design_of, masked_log_sum
from hawkax.hawkes.timeline import Timeline
from hawkax.hawkes.zoom import Stage


class Branching(eqx.Module):
    """The design by columns, their exposure, and the prior's factor."""

    columns: Float[Array, "p events"]
    exposure: Float[Array, " p"]
    factor: Float[Array, "p p"]

    @classmethod
    def of(cls, timeline: Timeline, stage: Stage) -> tuple["Branching", Roots]:
        """The model under a search's best prior, and that search's Gaussian posterior of z."""
        best, space = stage.found[0], stage.search.space
        data = design_of(timeline, space.nodes)
        scale = np.sqrt(np.append(1, np.full(len(space.nodes), best.posterior.variance)))
        columns = np.vstack([data.mask, np.transpose(data.rows)])
        arrays = columns, np.append(data.duration, data.exposure), space.factor(best.setting)
        columns, exposure, factor = jax.device_put(arrays)
        mean, covariance = best.posterior.weights
        gaussian = Roots(mean / scale, covariance / np.outer(scale, scale))
        return cls(columns, exposure, factor * scale[None, :]), gaussian

    def rates(self, z: Float[Array, " p"]) -> Float[Array, " p"]:
        """The background, then the kernel at each node."""
        return (self.factor @ z) ** 2

    def log_posterior(self, z: Float[Array, " p"]) -> Float[Array, ""]:
        """The log-likelihood with the branching summed out, plus the log prior."""
        rates = self.rates(z)
        data_term = masked_log_sum(rates @ self.columns, self.columns[0] > 0)
        return data_term - self.exposure @ rates - z @ z / 2

    def expected_counts(self, z: Float[Array, " p"]) -> Float[Array, " p"]:
        """The exact E step: how many events each column explains."""
        rates = self.rates(z)
        return rates * (
            self.columns @ (1 / jnp.where(self.columns[0] > 0, rates @ self.columns, 1))
        )

    def sampled_counts(self, key: PRNGKeyArray, z: Float[Array, " p"]) -> Float[Array, " p"]:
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

    @property
    def background_rate(self) -> Float[Array, ""]:
        """The rate parameter of z_0^2 given its count, whose shape is that count plus 1/2."""
        return self.exposure[0] * self.factor[0, 0] ** 2 + 0.5

    def kernel_terms(self, counts: Float[Array, " p"]) -> tuple[Array, Array, Array]:
        """The features, counts and precision of the kernel's Poisson process."""
        features = self.factor[1:, 1:]
        precision = jnp.eye(len(features)) + 2 * features.T @ (self.exposure[1:, None] * features)
        return features, counts[1:], precision

    def kernel_mode(self, counts: Float[Array, " p"], z: Float[Array, " p"]) -> Laplace:
        """The Laplace approximation of the kernel's weights given counts, with the signs of z."""
        return find_mode(*self.kernel_terms(counts), z[1:])
