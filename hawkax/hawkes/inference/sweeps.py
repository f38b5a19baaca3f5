"""One sweep of Gibbs-Hawkes (Zhang, Walder, Rizoiu and Xie, 2019), and a scan of many."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from hawkax.core.linalg import solve_lower
from hawkax.hawkes.inference.branching import Block, Branching
from hawkax.hawkes.poisson.laplace import log_density

_COLLAPSED_MOVES = 4


class Sampler(eqx.Module):
    """The model, and a Gaussian near its posterior that steers the collapsed moves.

    Attributes:
        paper_background: draw a constant from Gamma(2M, 2T) for M immigrants in time T. That is
            the conditional of no fixed prior, so the collapsed moves are left out with it.
    """

    model: Branching
    centre: Float[Array, " p"]
    spread: Float[Array, "p p"]
    paper_background: bool = eqx.field(static=True)

    def init(self, key: PRNGKeyArray) -> Float[Array, " p"]:
        """A start, overdispersed so that R-hat can tell when chains have not met."""
        z = self.centre + 2 * self.spread @ jax.random.normal(key, self.centre.shape)
        return jnp.where(self.model.lone, jnp.abs(z), z)

    def step(self, key: PRNGKeyArray, z: Float[Array, " p"]) -> tuple[Array, Array]:
        """Draw the parents, and then each term. Returns z and its log posterior."""
        keys = jax.random.split(key, 3)
        counts = self.model.sampled_counts(keys[0], z)
        z = self.model.by_term(self._draw, counts, z, keys[1])
        if self.paper_background:
            return z, self.model.log_posterior(z)
        return self._collapsed(keys[2], z)

    def _draw(self, block: Block) -> Array:
        if block.features.shape != (1, 1):
            return self._curve(block)
        shape, rate = block.counts + 0.5, block.precision[0] / 2
        if self.paper_background:  # undefined with no immigrants, where the prior's half stands in
            shape, rate = jnp.maximum(2 * block.counts, 0.5), 2 * (rate - 0.5)
        return jnp.sqrt(jax.random.gamma(block.key, shape) / rate)

    def _curve(self, block: Block) -> Array:
        """Propose from the Laplace approximation, and remove its error by Metropolis-Hastings.

        The approximation depends on the signs of f where there are counts. A proposal that
        changes one is refused, so that the move is its own reverse.
        """
        noise_key, accept_key = jax.random.split(block.key)
        terms, laplace, old = (
            (block.features, block.counts, block.precision),
            block.laplace(),
            block.z,
        )
        noise = jax.random.normal(noise_key, old.shape)
        new = laplace.mode + solve_triangular(laplace.cholesky, noise, lower=True, trans="T")

        def weight(w: Array) -> Array:
            return (
                log_density(*terms, w) + jnp.sum(((w - laplace.mode) @ laplace.cholesky) ** 2) / 2
            )

        same_signs = jnp.all(((terms[0] @ new) * (terms[0] @ old) > 0) | (terms[1] == 0))
        likely = weight(new) - weight(old) > -jax.random.exponential(accept_key)
        return jnp.where(same_signs & likely & laplace.converged, new, old)

    def _collapsed(self, key: PRNGKeyArray, z: Array) -> tuple[Array, Array]:
        """Crank-Nicolson moves with the parents summed out.

        Where parents are uncertain, they and the kernel pin each other, and Gibbs steps alone
        take hundreds of sweeps to cross the posterior.
        """

        def move(now: tuple[Array, Array], drawn: tuple[Array, Array, Array]) -> tuple[tuple, None]:
            (white, value), (noise, angle, threshold) = now, drawn
            trial = jnp.cos(angle) * white + jnp.sin(angle) * noise
            point = self.centre + self.spread @ trial
            trial_value = self.model.log_posterior(point)
            gain = trial_value - value + (trial @ trial - white @ white) / 2
            accept = (gain > -threshold) & jnp.all((point > 0) | ~self.model.lone)
            return (jnp.where(accept, trial, white), jnp.where(accept, trial_value, value)), None

        keys, count = jax.random.split(key, 3), _COLLAPSED_MOVES
        drawn = (
            jax.random.normal(keys[0], (count, len(z))),
            jnp.pi / 2 * jax.random.uniform(keys[1], (count,)) ** 2,
            jax.random.exponential(keys[2], (count,)),
        )
        start = solve_lower(self.spread, z - self.centre), self.model.log_posterior(z)
        (white, value), _ = jax.lax.scan(move, start, drawn)
        return self.centre + self.spread @ white, value


@jax.jit
def run_sweeps(
    sampler: Sampler, states: Float[Array, "chains p"], keys: PRNGKeyArray
) -> tuple[Float[Array, "sweeps chains p"], Float[Array, "sweeps chains"]]:
    """Advance every chain by one sweep per row of `keys`, which has a key for each chain."""

    def sweep(states: Array, keys: PRNGKeyArray) -> tuple[Array, tuple[Array, Array]]:
        states, values = jax.vmap(sampler.step)(keys, states)
        return states, (states, values)

    return jax.lax.scan(sweep, states, keys)[1]
