"""One pass over the events, reduced to a quadratic model whose size does not depend on them.

Throughout, `rates` is the background followed by the kernel's value at each node, so that the
intensity at event i is `x_i @ rates` for row `x_i` of the design.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.hawkes.hats import hat_exposure, hat_sums
from hawkax.hawkes.timeline import Timeline

BLOCK = 2048
BLOCKS_PER_BATCH = 16


class Expansion(eqx.Module):
    """E[sum_i log(x_i @ rates)] near a distribution of `rates`, to second order.

    With intensities of mean L_i and variance V_i, the expectation is taken as
    `sum_i log L_i - V_i / (2 L_i^2)`. `value` and `gradient` are that sum's at `centre`, less
    the term `-trace(information @ covariance) / 2` in the value, which `expected` adds back.
    """

    centre: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    exposure: Float[Array, " p"]

    def data_term(self, rates: Float[Array, " p"]) -> Float[Array, ""]:
        """The model of `sum_i log(x_i @ rates)`."""
        change = rates - self.centre
        return self.value + change @ (self.gradient - self.information @ change / 2)

    def expected(self, mean: Float[Array, " p"], covariance: Float[Array, "p p"]) -> Array:
        """The expected log-likelihood of rates with this mean and covariance."""
        spread = (self.information * covariance).sum() / 2
        return self.data_term(mean) - spread - self.exposure @ mean

    def slope(self, mean: Float[Array, " p"]) -> Float[Array, " p"]:
        """The gradient of `expected` in the mean."""
        return self.gradient - self.information @ (mean - self.centre) - self.exposure


class BlockedDesign:
    """The design's rows on the device, in batches of two fixed shapes whatever the event count."""

    def __init__(self, timeline: Timeline, nodes: Float[np.ndarray, " g"]) -> None:
        self.nodes = nodes
        self.count = len(timeline.scored.times)
        self.exposure = np.append(timeline.duration, hat_exposure(timeline, nodes))
        self.batches: list[tuple[Array, int]] = []
        size = BLOCK * (BLOCKS_PER_BATCH if self.count > BLOCK else 1)
        for rows in hat_sums(timeline, timeline.scored, nodes, size):
            padded = rows
            if len(rows) < size:
                padded = np.zeros((size, len(nodes)))
                padded[: len(rows)] = rows
            self.batches.append((jax.device_put(padded), len(rows)))

    def expand(self, mean: np.ndarray, covariance: np.ndarray) -> Expansion:
        """The expansion about rates with this mean and covariance."""
        parts = [_sums(rows, count, mean, covariance) for rows, count in self.batches]
        sums = (np.sum(terms, axis=0) for terms in zip(*jax.device_get(parts), strict=True))
        return Expansion(mean, *sums, self.exposure)


@jax.jit
def _sums(
    rows: Float[Array, "n g"], count: int, mean: Float[Array, " p"], covariance: Float[Array, "p p"]
) -> tuple[Array, Array, Array]:
    def add_block(block: Array, totals: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        real = block * BLOCK + jnp.arange(BLOCK) < count
        x = jax.lax.dynamic_slice_in_dim(rows, block * BLOCK, BLOCK).astype(mean.dtype)
        x = jnp.concatenate([real[:, None], x], axis=1)
        intensity = jnp.where(real, x @ mean, 1)
        shares = x / intensity[:, None]
        spread = jnp.sum((shares @ covariance) * shares, axis=1)
        terms = jnp.sum(jnp.log(intensity)), (1 + spread) @ shares, shares.T @ shares
        return jax.tree.map(jnp.add, totals, terms)

    zeros = jnp.zeros((), mean.dtype), jnp.zeros_like(mean), jnp.zeros_like(covariance)
    return jax.lax.fori_loop(0, (count + BLOCK - 1) // BLOCK, add_block, zeros)
