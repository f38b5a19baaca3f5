"""One pass over the events, reduced to a quadratic model whose size does not depend on them.

Throughout, `rates` is the background followed by the kernel's value at each node, so that the
intensity at event i is `x_i @ rates` for row `x_i` of the design.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from hawkax.core.precision import in_float64
from hawkax.core.team import SOLO, Team
from hawkax.hawkes.hats import HatSums, hat_exposure
from hawkax.hawkes.timeline import Queries, Timeline

AnyArray: TypeAlias = Any  # NumPy on the host, JAX under jit: the same formulas serve both

BLOCK = 2048
BLOCKS_PER_BATCH = 16
_SHORT_BATCHES = 5
_WORKERS = min(os.cpu_count() or 1, 4)


class Expansion(eqx.Module):
    """E[sum_i log(x_i @ rates)] near a distribution of `rates`, to second order.

    With intensities of mean L_i and variance V_i, the expectation is taken as
    `sum_i log L_i - V_i / (2 L_i^2)`. `value` and `gradient` are that sum's at `centre`, less
    the term `-trace(information @ covariance) / 2` in the value, which `expected` adds back.
    A `stiffness` above 1 overstates the curvature in the mean, to shorten steps.
    """

    centre: Float[AnyArray, " p"]
    value: Float[AnyArray, ""]
    gradient: Float[AnyArray, " p"]
    information: Float[AnyArray, "p p"]
    exposure: Float[AnyArray, " p"]
    stiffness: Float[AnyArray, ""]

    def data_term(self, rates: Float[Array, " p"]) -> Float[Array, ""]:
        """The model of `sum_i log(x_i @ rates)`."""
        change = rates - self.centre
        return self.value + change @ (
            self.gradient - self.stiffness * self.information @ change / 2
        )

    def expected(self, mean: Float[Array, " p"], covariance: Float[Array, "p p"]) -> Array:
        """The expected log-likelihood of rates with this mean and covariance."""
        spread = (self.information * covariance).sum() / 2
        return self.data_term(mean) - spread - self.exposure @ mean

    def slope(self, mean: Float[Array, " p"]) -> Float[Array, " p"]:
        """The gradient of `expected` in the mean."""
        return (
            self.gradient - self.stiffness * self.information @ (mean - self.centre) - self.exposure
        )


class BlockedDesign:
    """The design on the devices, in batches of two fixed shapes whatever the event count.

    A row has the same place in the same batch however many processes share the rows, so that a
    rough pass sees the same ones.
    """

    def __init__(
        self,
        scored: Queries,
        exposure: np.ndarray,
        fill: Callable[[np.ndarray, Queries], Any],
        team: Team = SOLO,
    ) -> None:
        """`fill` writes the rows of some queries into zeros, after their column of ones."""
        self.exposure, self.team = exposure, team
        skipped, self.count = team.holders.span(len(scored.times))
        if not team.apart:
            own = team.processes.share(self.count)
            skipped, scored = own.start, scored.take(own)
        size = BLOCK * (BLOCKS_PER_BATCH if self.count > BLOCK else 1)
        device = jnp.zeros(()).device  # worker threads do not inherit `jax.default_device`

        @in_float64
        def build(begin: int) -> tuple[Array, int]:
            queries, lead = scored.take(slice(max(begin, 0), begin + size)), max(-begin, 0)
            rows, end = _aligned_zeros((size, len(exposure))), lead + len(queries.times)
            rows[lead:end, 0] = 1
            fill(rows[lead:], queries)
            batch = rows.reshape(-1, BLOCK, len(exposure))
            placed = jax.device_put(batch, device) if team.mesh is None else team.shard(batch, 1)
            return placed, -(-end // BLOCK)

        begins = range(-(skipped % size), max(len(scored.times), 1), size)
        self._batches = _in_threads(build, list(begins))

    @classmethod
    def of(
        cls, timeline: Timeline, nodes: Float[np.ndarray, " g"], team: Team = SOLO
    ) -> "BlockedDesign":
        """The design of a constant background and one kernel."""
        exposure = np.append(timeline.duration, hat_exposure(timeline, nodes))
        return cls(timeline.scored, exposure, HatSums(timeline, nodes).add_to, team)

    @property
    def is_long(self) -> bool:
        """Whether a rough pass is worth taking before an exact one."""
        return self.count > _SHORT_BATCHES * BLOCKS_PER_BATCH * BLOCK

    def expand(self, mean: np.ndarray, covariance: np.ndarray, *, rough: bool = False) -> Expansion:
        """The expansion about rates with this mean and covariance.

        If `rough`, only one block in each batch gives its curvature. That serves to choose where
        to expand next, at a quarter of the cost.
        """
        every = BLOCKS_PER_BATCH if rough else 1

        @in_float64
        def reduce(batch: tuple[Array, int]) -> tuple[np.ndarray, ...]:
            sums = Partial(_sums, np.int32(batch[1]), np.int32(every), mean, covariance)
            return self.team.on_each(sums, batch[0], axis=1)

        parts = zip(*_in_threads(reduce, self._batches), strict=True)
        totals = [np.concatenate(terms).sum(axis=0) for terms in parts]
        value, gradient, information, used = self.team.processes.sum(totals)
        information *= self.count / max(used, 1)
        return Expansion(mean, value, gradient, information, self.exposure, np.float64(1))


@jax.jit
def _sums(
    blocks: int,
    every: int,
    mean: Float[Array, " p"],
    covariance: Float[Array, "p p"],
    batch: Float[Array, "blocks events p"],
) -> tuple[Array, ...]:
    """The value, the gradient, the information and the count of events behind the information."""

    def block_sums(x: Float[Array, "events p"], curvature: bool) -> tuple[Array, ...]:
        intensity = jnp.where(x[:, 0] > 0, x @ mean, 1)  # padding has no background entry
        value, inverse = jnp.sum(jnp.log(intensity)), 1 / intensity
        if not curvature:
            return value, inverse @ x, jnp.zeros_like(covariance), jnp.zeros(())
        shares = x * inverse[:, None]
        spread = jnp.sum((shares @ covariance) * shares, axis=1)
        return value, (1 + spread) @ shares, shares.T @ shares, x[:, 0].sum()

    totals = jnp.zeros(()), jnp.zeros_like(mean), jnp.zeros_like(covariance), jnp.zeros(())
    curved = -(-blocks // every)
    for begin, end, curvature in ((0, curved, True), (curved, blocks, False)):
        totals = jax.lax.fori_loop(
            begin,
            end,
            lambda k, sums, c=curvature: jax.tree.map(jnp.add, sums, block_sums(batch[k], c)),
            totals,
        )
    return totals


def _in_threads(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """Map in order. Blocks are too small to split among cores, so whole batches go to each."""
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(_WORKERS) as pool:
        return list(pool.map(function, items))


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX adopts without a copy when the device is the host."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][:size].reshape(shape)
