"""Sums over parents of hat functions, the basis of piecewise-linear kernels.

A query with few parents in reach visits them. Otherwise prefix sums give the count and total lag
in each cell between nodes, at a cost that does not depend on how many parents there are.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.timeline import Queries, Timeline

CHUNK = 8192
_BUCKETS = 4096


class HatSums:
    """sum_j hat_g(t - t_j) over the history of each query t."""

    def __init__(self, timeline: Timeline, nodes: Float[np.ndarray, " g"]) -> None:
        self.timeline, self.nodes = timeline, nodes

    def __call__(self, queries: Queries) -> Float[np.ndarray, "q g"]:
        """One row per query."""
        rows = np.zeros((len(queries.times), len(self.nodes)))
        self.add_to(rows, queries)
        return rows

    def add_to(self, rows: Float[np.ndarray, "height width"], queries: Queries) -> None:
        """Add the sums to the first rows and last columns of a contiguous array."""
        reach = self.timeline.reach(queries, self.nodes[-1])
        skip = rows.shape[1] - len(self.nodes)
        if np.sum(queries.stop - reach) > len(reach) * len(self.nodes) / 2:
            rows[: len(reach), skip:] += self._by_prefix(queries).T
            return
        query, parent, lags = self.timeline.pairs(queries, reach)
        cell = self._cells(lags)
        fraction = np.minimum((lags - self.nodes[cell]) / np.diff(self.nodes)[cell], 1)
        slot, flat = query * rows.shape[1] + cell, rows.reshape(-1)[skip:]
        whole = 1 if self.timeline.weights is None else self.timeline.weights[parent]
        if self.timeline.weights is not None:
            fraction *= whole
        np.add.at(flat, slot, whole - fraction)
        np.add.at(flat[1:], slot, fraction)

    def _cells(self, lags: np.ndarray) -> np.ndarray:
        """The cell of each lag: by table, then by search where a bucket straddles a node."""
        bucket = np.minimum((lags * (_BUCKETS / self.nodes[-1])).astype(np.intp), _BUCKETS - 1)
        cell = self._table[bucket]
        unsure = np.flatnonzero(cell < 0)
        cell[unsure] = np.searchsorted(self.nodes[1:-1], lags[unsure], side="right")
        return cell

    @cached_property
    def _table(self) -> np.ndarray:
        edges = np.linspace(0, self.nodes[-1], _BUCKETS + 1)
        cells = np.searchsorted(self.nodes[1:-1], edges, side="right")
        return np.where(cells[:-1] == cells[1:], cells[:-1], -1)

    def _by_prefix(self, queries: Queries) -> Float[np.ndarray, "g q"]:
        columns = np.zeros((len(self.nodes), len(queries.times)))
        now, node_ticks = self._ticks(queries.times), self._ticks(self.nodes)
        near, near_sum = queries.stop, self._prefix[queries.stop]
        weighted, (_, totals, unit) = self.timeline.weights is not None, self.timeline.whole_weights
        for cell, width in enumerate(np.diff(self.nodes)):
            far = self.timeline.reach(queries, self.nodes[cell + 1])
            far_sum = self._prefix[far]
            count = totals[near] - totals[far] if weighted else near - far
            across = count * (now - node_ticks[cell]) - (near_sum - far_sum)
            upper = np.minimum(np.maximum(across * (self._tick / width), 0), count)
            columns[cell] += count - upper
            columns[cell + 1] = upper
            near, near_sum = far, far_sum
        return unit * columns if weighted else columns

    @cached_property
    def _tick(self) -> float:
        """The unit of integer time.

        In floating point the prefix sums of a million times lose every digit of a short lag.
        Integer sums wrap around instead, so a difference is exact if its value fits in 63 bits.
        """
        total = self.timeline.whole_weights[1][-1]
        return max(self.timeline.times[-1], total * self.nodes[-1]) / 2.0**60

    @cached_property
    def _prefix(self) -> Int[np.ndarray, " events+1"]:
        return _prefix_sums(self._ticks(self.timeline.times) * self.timeline.whole_weights[0])

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        return np.rint(np.clip(times / self._tick, 0, 2.0**62)).astype(np.int64)


def hat_integral_sums(
    timeline: Timeline, queries: Queries, nodes: Float[np.ndarray, " g"]
) -> Iterator[Float[np.ndarray, "size g"]]:
    """sum_j of the integral of hat_g from 0 to t - t_j, for each query t, in blocks."""
    widths = np.diff(nodes)
    for chunk in queries.chunks(CHUNK):
        reach = timeline.reach(chunk, nodes[-1])
        span = chunk.stop.max(initial=0) - reach.min(initial=len(timeline.times))
        if np.sum(chunk.stop - reach) <= (len(reach) + max(span, 0) / 4) * len(nodes) / 2:
            count, first, second = _moments_by_pairs(timeline, chunk, reach, nodes)
        else:
            count, first, second = _moments_by_prefix(timeline, chunk, nodes)
        _, totals, unit = timeline.whole_weights
        beyond = (totals[chunk.stop] - totals[chunk.first])[:, None] - np.cumsum(count, axis=1)
        rows = np.zeros((len(reach), len(nodes)))
        rows[:, :-1] = widths * (first + (beyond - second) / 2)
        rows[:, 1:] += widths * (beyond + second) / 2
        yield unit * rows


def hat_exposure(timeline: Timeline, nodes: Float[np.ndarray, " g"]) -> Float[np.ndarray, " g"]:
    """The integral of each hat's sum over the timeline's intervals."""
    late, early = (
        sum(rows.sum(axis=0) for rows in hat_integral_sums(timeline, queries, nodes))
        for queries in (timeline.closes, timeline.opens)
    )
    return np.maximum(timeline.holders.sum(late - early), 0)


def locate(
    lags: Float[np.ndarray, "..."], nodes: Float[np.ndarray, " g"]
) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """The cell that holds each lag, and how far across it the lag is, from 0 to 1."""
    position = np.interp(lags, nodes, np.arange(len(nodes), dtype=float))
    cell = np.minimum(position.astype(int), len(nodes) - 2)
    return cell, position - cell


def _moments_by_pairs(
    timeline: Timeline, chunk: Queries, reach: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Sums of x^0, x^1 and x^2 by query and cell, where x is a lag's fraction of its cell."""
    query, parent, lags = timeline.pairs(chunk, reach)
    whole = np.broadcast_to(timeline.whole_weights[0], timeline.times.shape)[parent]
    cell, fraction = locate(lags, nodes)
    shape = (len(reach), len(nodes) - 1)
    slot = query * shape[1] + cell
    sums = [np.bincount(slot, whole * fraction**power, shape[0] * shape[1]) for power in range(3)]
    return np.reshape(sums, (3, *shape))


def _moments_by_prefix(timeline: Timeline, chunk: Queries, nodes: np.ndarray) -> np.ndarray:
    """The same sums by integer prefix sums. Squares need coarser ticks, sized to each cell."""
    moments = np.zeros((3, len(chunk.times), len(nodes) - 1))
    near, (whole, totals, _) = chunk.stop, timeline.whole_weights
    for cell, width in enumerate(np.diff(nodes)):
        far = timeline.reach(chunk, nodes[cell + 1])
        count, low, high = totals[near] - totals[far], far.min(), near.max()
        if count.any():
            origin = timeline.times[low]
            edges = chunk.times - origin - nodes[cell]
            per_cell = min(2.0**30 / np.sqrt(count.max()), 2.0**61 * width / np.abs(edges).max())
            ticks, edge = (
                np.rint(times * (per_cell / width)).astype(np.int64)
                for times in (timeline.times[low:high] - origin, edges)
            )
            weighted = ticks * np.broadcast_to(whole, timeline.times.shape)[low:high]
            total, squares = (
                prefix[near - low] - prefix[far - low]
                for prefix in (_prefix_sums(weighted), _prefix_sums(weighted * ticks))
            )
            moments[0, :, cell] = count
            moments[1, :, cell] = (count * edge - total) / per_cell
            moments[2, :, cell] = (count * edge * edge - 2 * edge * total + squares) / per_cell**2
        near = far
    return moments


def _prefix_sums(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n+1"]:
    return np.cumulative_sum(values, include_initial=True)
