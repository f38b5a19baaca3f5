"""The design on the devices, and passes over it. This is where processes add up their rows."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from hawkax.core.compiling import padded_width, quick_array_jit
from hawkax.core.precision import in_float64
from hawkax.core.team import SOLO, Team
from hawkax.core.threads import in_threads
from hawkax.hawkes.likelihood.expansion import Expansion, Rows, row_sums
from hawkax.hawkes.likelihood.links import IDENTITY, LinkFunction, Moments
from hawkax.hawkes.rows.gains import is_triggering
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points

BLOCK = 2048
BLOCKS_PER_BATCH = 16
_BATCH, _SHORT_BLOCK = BLOCK * BLOCKS_PER_BATCH, 1024
ALL = 5  # of the parts of `row_sums`
_LONG = 8e6  # entries of a design, above which a rough pass is worth taking before an exact one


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


def exposure_of_type(
    terms: Any, history: History, kind: int, shared: Float[np.ndarray, " p"], team: Team
) -> Float[np.ndarray, " p"]:
    """The `shared` exposure, with that of the backgrounds, which lead, under one type's gains."""
    if not history.gains_differ:
        return shared
    backgrounds = [term for term in terms if not is_triggering(term)]
    own = team.holders.sum(exposure(backgrounds, history.of_type(kind)))
    return np.append(own, shared[len(own) :])


class BlockedDesign:
    """One type's rows, on the devices, in batches of one fixed shape whatever the event count.

    A long design has wide batches, and a row has the same place in the same batch however many
    processes share the rows, so that a sample of them is the same. A short one has small batches,
    padded to one of a few widths, so that many records share one compiled pass.

    Attributes:
        count, events: the rows, and the events that they stand for.
        constant: the part of the log-likelihood that no rate changes.
        exposure: each column's integral. Overdispersed counts use it only for a first guess.

    Args:
        extend: writes further columns after the terms', given some points and their rows.
        compact: whether a long design is stored in single precision, which halves its memory and
            the time to read it. Its sums are still in double precision.
    """

    def __init__(
        self,
        terms: Any,
        scored: Points,
        exposure: np.ndarray,
        team: Team = SOLO,
        extend: Callable[[Points, np.ndarray], None] | None = None,
        compact: bool = False,
    ) -> None:
        self.exposure, self.team = exposure, team
        self.constant = float(np.sum(scored.constants))
        self.is_integrated = scored.history.reports is None
        skipped, self.count = team.holders.span(len(scored))
        self.events = team.holders.sum(scored.weights.sum())
        if not team.apart:
            own = team.processes.share(self.count)
            skipped, scored = own.start, scored.take(own)
        width = self._width(len(exposure))
        blocks, height = (1, _SHORT_BLOCK) if self._is_short else (BLOCKS_PER_BATCH, BLOCK)
        dtype = np.dtype(np.float32 if compact and not self._is_short else float)

        def place(batch: np.ndarray) -> Array:
            if team.mesh is None:
                return jax.device_put(batch)
            return team.shard(batch, 1, BLOCKS_PER_BATCH)

        @in_float64
        def build(begin: int) -> list[tuple[Rows, int]]:
            at, lead = scored.take(slice(max(begin, 0), begin + _BATCH)), max(-begin, 0)
            used = -(-max(lead + len(at), 1) // height)
            batches = -(-used // blocks)
            values = _aligned_zeros((batches * blocks * height, width), dtype)
            fill(terms, at, values[lead:])
            if extend is not None:
                extend(at, values[lead : lead + len(at)])
            ends = lead, len(values) - lead - len(at)
            each = at.weights.astype(float), at.quadrature, at.dispersion
            rows = Rows(values, *jax.tree.map(lambda own: np.pad(own, ends), each))
            rows = jax.tree.map(lambda a: a.reshape(batches, blocks, height, *a.shape[1:]), rows)
            parts = (jax.tree.map(lambda a, k=k: place(a[k]), rows) for k in range(batches))
            return [(part, min(used, blocks)) for part in parts]

        begins = range(0 if self._is_short else -(skipped % _BATCH), max(len(scored), 1), _BATCH)
        self._batches = [batch for run in in_threads(build, begins) for batch in run]

    @classmethod
    def each(
        cls, terms: Any, history: History, team: Team = SOLO, fading: float = 0.0
    ) -> list["BlockedDesign"]:
        """The design of each type of event."""
        total = team.holders.sum(exposure(terms, history))
        return [
            cls(terms, history.scored(k, fading), own, team)
            for k in range(history.targets)
            for own in [exposure_of_type(terms, history, k, total, team)]
        ]

    @property
    def is_long(self) -> bool:
        """Whether a rough pass is worth taking before an exact one."""
        return self.count * len(self.exposure) > _LONG

    def projected(self, basis: Float[np.ndarray, "p k"]) -> "BlockedDesign":
        """The design for rates that are combinations of these."""
        other = copy.copy(self)
        other.exposure = self.exposure @ basis
        basis = np.pad(basis, [(0, self._width(size) - size) for size in basis.shape])
        other._batches = [(r._replace(values=r.values @ basis), n) for r, n in self._batches]
        return other

    def expand(
        self, mean: np.ndarray, covariance: np.ndarray | None = None, *, rough: bool = False
    ) -> Expansion:
        """The expansion under the identity link, about rates with this mean and covariance.

        If `rough`, only a sample of the rows gives its curvature. That serves to choose where to
        expand next, at a quarter of the cost. In a long design the covariance adds so little to the
        gradient that the sample always serves for that.
        """
        exact = ALL if self._is_short else 2 if rough else 3 if self.is_long else ALL
        covariance = np.zeros((len(mean), len(mean))) if covariance is None else covariance
        value, *rest = self.sums(IDENTITY, Moments(mean, covariance), exact)
        return Expansion.of(
            mean, [value + self.constant, *rest], self.exposure * self.is_integrated
        )

    def sums(
        self, link: LinkFunction, coefficients: Moments, exact: int = ALL, sampled: bool = True
    ) -> list[np.ndarray]:
        """The first `exact` parts of `row_sums`; if `sampled`, the rest from a sample of rows."""
        size = len(self.exposure)
        wide = Moments(*(np.pad(a, (0, self._width(size) - size)) for a in coefficients))

        @in_float64
        def reduce(batch: tuple[Rows, int]) -> Any:
            arguments = np.int32(batch[1]), link, wide
            if self.team.mesh is None:
                return quick_array_jit(_sums, 0, 1)(exact, sampled, *arguments, batch[0])
            sums = Partial(_with_options(exact, sampled), *arguments)
            return [part.sum(axis=0) for part in self.team.on_each(sums, batch[0], axis=1)]

        if self._is_short:
            found = list(map(reduce, self._batches))
        else:  # blocks are too small to split among cores, so whole batches go to each
            found = in_threads(lambda batch: jax.device_get(reduce(batch)), self._batches)
        totals = [sum(map(np.asarray, parts)) for parts in zip(*found, strict=True)]
        *parts, seen = self.team.processes.sum(totals)
        parts[exact:] = [part * (self.events / max(seen, 1)) for part in parts[exact:]]
        return [part[(slice(size),) * np.ndim(part)] for part in parts]

    @property
    def _is_short(self) -> bool:
        return self.count <= _BATCH

    def _width(self, columns: int) -> int:
        return padded_width(columns) if self._is_short else columns


def _sums(
    exact: int, sampled: bool, blocks: int, link: LinkFunction, coefficients: Moments, batch: Rows
) -> list[Array]:
    """`row_sums` over a batch's blocks, and the count of events in any sample.

    Parts after the first `exact` are from rows that are spread evenly through the batch, since a
    column of a drift or a cycle may have no event in a whole block.
    """

    def of_rows(take: Callable[[Array], Array]) -> list[Array]:
        rows = jax.tree.map(lambda a: take(a).astype(coefficients.mean.dtype), batch)
        return row_sums(rows, link, coefficients)

    def of_block(k: Any) -> list[Array]:
        return of_rows(lambda a: a[k])[:exact]

    if len(batch.values) == 1:
        totals = of_block(0)
    else:
        zeros = [jnp.zeros(part.shape) for part in jax.eval_shape(of_block, 0)]
        totals = jax.lax.fori_loop(
            0, blocks, lambda k, sums: jax.tree.map(jnp.add, sums, of_block(k)), zeros
        )
    if exact == ALL or not sampled:
        return [*totals, jnp.zeros(())]

    def sample(values: Any) -> Array:
        return values[:, :: len(values)].reshape(-1, *values.shape[2:])

    return [*totals, *of_rows(sample)[exact:], sample(batch.counts).sum()]


@functools.cache
def _with_options(exact: int, sampled: bool) -> Callable[..., list[Array]]:
    """`_sums` with its options bound. It is one object for each, so that it compiles once."""
    return functools.partial(_sums, exact, sampled)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX adopts without a copy when the device is the host."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 16, dtype)
    return buffer[-buffer.ctypes.data % 64 // dtype.itemsize :][:size].reshape(shape)
