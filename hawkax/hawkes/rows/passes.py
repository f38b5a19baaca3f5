"""The design on the devices, and passes over it. This is where processes add up their rows."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from hawkax.core.precision import in_float64
from hawkax.core.team import SOLO, Team
from hawkax.hawkes.model.expansion import Expansion, row_sums
from hawkax.hawkes.rows.history import History, Points

BLOCK = 2048
BLOCKS_PER_BATCH = 16
_LONG = 8e6  # entries of a design, above which a rough pass is worth taking before an exact one
_WORKERS = min(os.cpu_count() or 1, 4)


def fill(terms: Any, at: Points, rows: Float[np.ndarray, "height p"]) -> None:
    """Write every term's columns into the first rows of some zeros."""
    column = 0
    for term in terms:
        at.fill(term, rows, column)
        column += term.size


def exposure(terms: Any, history: History) -> Float[np.ndarray, " p"]:
    """The integral of each column over the time and the region that were watched."""
    parts = (term._exposure(history) for term in terms)
    return np.maximum(np.concatenate([np.zeros(0), *parts]), 0)


class BlockedDesign:
    """One type's rows, in batches of one fixed shape whatever the event count.

    A row has the same place in the same batch however many processes share the rows, so that a
    rough pass sees the same ones. Few rows stay on the host, where all their passes together take
    less time than compiling one. With types more do, as each may have a width of its own.

    Attributes:
        count, events: the rows, and the events that they stand for.
        lift: the sum of the logs of the factors by which the rows exceed the recorded rates.
    """

    def __init__(self, terms: Any, scored: Points, exposure: np.ndarray, team: Team = SOLO) -> None:
        self.exposure, self.team = exposure, team
        self.lift = float(np.sum(scored.lifts - np.log(scored.shares)))
        skipped, self.count = team.holders.span(len(scored))
        self.events = team.holders.sum(scored.weights.sum())
        if not team.apart:
            own = team.processes.share(self.count)
            skipped, scored = own.start, scored.take(own)
        size = BLOCK * BLOCKS_PER_BATCH
        self._on_host = team.mesh is None and self.count <= size * min(scored.history.targets, 4)
        # Worker threads do not inherit `jax.default_device`.
        device = None if self._on_host else jax.device_put(np.zeros(())).device

        @in_float64
        def build(begin: int) -> tuple[Any, Any, int]:
            at, lead = scored.take(slice(max(begin, 0), begin + size)), max(-begin, 0)
            height = len(at) if self._on_host else size
            rows, mask = _aligned_zeros((height, len(exposure))), np.zeros(height, at.weights.dtype)
            fill(terms, at, rows[lead:])
            mask[lead : lead + len(at)] = at.weights
            if self._on_host:
                return rows, mask, 1
            placed = [
                jax.device_put(batch, device)
                if team.mesh is None
                else team.shard(batch, 1, BLOCKS_PER_BATCH)
                for batch in (rows.reshape(-1, BLOCK, len(exposure)), mask.reshape(-1, BLOCK))
            ]
            return placed[0], placed[1], -(-(lead + len(at)) // BLOCK)

        begins = range(-(skipped % size), max(len(scored), 1), size)
        self._batches = in_threads(build, list(begins))

    @classmethod
    def each(
        cls, terms: Any, history: History, team: Team = SOLO, fading: float = 0.0
    ) -> list["BlockedDesign"]:
        """The design of each type of event."""
        total = team.holders.sum(exposure(terms, history))
        return [cls(terms, history.scored(k, fading), total, team) for k in range(history.targets)]

    @property
    def is_long(self) -> bool:
        """Whether a rough pass is worth taking before an exact one."""
        return self.count * len(self.exposure) > _LONG

    def projected(self, basis: Float[np.ndarray, "p k"]) -> "BlockedDesign":
        """The design for rates that are combinations of these."""
        other = copy.copy(self)
        other.exposure = self.exposure @ basis
        other._batches = [(rows @ basis, *rest) for rows, *rest in self._batches]
        return other

    def expand(
        self, mean: np.ndarray, covariance: np.ndarray | None = None, *, rough: bool = False
    ) -> Expansion:
        """The expansion about rates with this mean and covariance.

        If `rough`, only a sample of the rows gives its curvature. That serves to choose where to
        expand next, at a quarter of the cost. In a long design the covariance adds so little to the
        gradient that the sample always serves for that.
        """
        short = self.count <= BLOCK * BLOCKS_PER_BATCH
        parts = np.int32(4 if short else 2 if rough else 3 if self.is_long else 4)
        covariance = np.zeros((len(mean), len(mean))) if covariance is None else covariance

        @in_float64
        def reduce(batch: tuple[Any, Any, int]) -> Any:
            if self._on_host:
                return _sums_on_host(*batch[:2], mean, covariance, parts)
            sums = Partial(_sums, np.int32(batch[2]), parts, mean, covariance)
            return self.team.on_each(sums, *batch[:2], axis=1)

        found = zip(*in_threads(reduce, self._batches), strict=True)
        totals = [np.concatenate(terms).sum(axis=0) for terms in found]
        value, gradient, information, added, used = self.team.processes.sum(totals)
        scales = self.events / np.maximum(used, 1)
        information, gradient = scales[0] * information, gradient + scales[1] * added
        value = value - self.lift
        return Expansion(mean, value, gradient, information, self.exposure, np.float64(1))


@jax.jit
def _sums(
    blocks: int,
    exact: int,
    mean: Float[Array, " p"],
    covariance: Float[Array, "p p"],
    rows: Float[Array, "blocks events p"],
    mask: Bool[Array, "blocks events"],
) -> list[Array]:
    """`row_sums` over the blocks, and the counts of events behind its last two parts.

    Parts after the first `exact` are from rows that are spread evenly through the batch, since a
    column of a drift or a cycle may have no event in a whole block.
    """

    def add(parts: int, k: Array, sums: list[Array]) -> list[Array]:
        own = row_sums(rows[k], mask[k], mean, covariance, parts)
        return jax.tree.map(jnp.add, sums, [*own, mask[k].sum() * (parts > jnp.array([2, 3]))])

    sample, kept = (a[:, :: len(a)].reshape(-1, *a.shape[2:]) for a in (rows, mask))
    sampled = exact <= jnp.array([2, 3])
    *_, information, added = row_sums(sample, kept, mean, covariance)
    totals = [jnp.zeros(()), 0 * mean, sampled[0] * information, sampled[1] * added]
    totals.append(sampled * kept.sum(dtype=float))
    for parts in (2, 3, 4):
        totals = jax.lax.fori_loop(0, blocks * (exact == parts), Partial(add, parts), totals)
    return totals


@np.errstate(all="ignore")  # as on a device, rates that rule out an event give a value of -inf
def _sums_on_host(
    rows: np.ndarray, mask: np.ndarray, mean: Any, covariance: Any, exact: Any
) -> list[Any]:
    """What `_sums` gives, with a first axis for the blocks."""
    parts, sums = min(exact, 3 + bool(covariance.any())), []
    for block in (slice(k, k + BLOCK) for k in range(0, max(len(rows), 1), BLOCK)):
        used = mask[block].sum() * (exact > np.array([2, 3]))
        sums.append([*row_sums(rows[block], mask[block], mean, covariance, parts), used])
    if exact < 4:
        sample, kept, sampled = (
            rows[::BLOCKS_PER_BATCH],
            mask[::BLOCKS_PER_BATCH],
            exact <= np.array([2, 3]),
        )
        *_, information, added = row_sums(sample, kept, mean, covariance)
        sums.append([0.0, 0 * mean, sampled[0] * information, added, sampled * kept.sum()])
    return [np.array(part) for part in zip(*sums, strict=True)]


def in_threads(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """Map in order. Blocks are too small to split among cores, so whole batches go to each."""
    if len(items) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(_WORKERS) as pool:
        return list(pool.map(function, items))


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX adopts without a copy when the device is the host."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][:size].reshape(shape)
