"""Sums over parents of hat functions, the basis of piecewise-linear kernels.

A query with few parents in reach visits them. Otherwise prefix sums give the count and total lag
in each cell between nodes, at a cost that does not depend on how many parents there are.
"""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.compiling import namespace
from hawkax.hawkes.records.timeline import Queries, Timeline

COUNT_UNITS = 2.0**-12, 0.25
_BUCKETS = 4096


def hat_values(points: Float[Any, " n"], nodes: Float[Any, " g"]) -> Float[Any, "n g"]:
    """Each hat at each point. Beyond the nodes, the end ones stay at 1."""
    xp = namespace(points, nodes)
    return xp.maximum(1 - xp.abs(_steps_past(points, nodes)), 0)


def hat_integrals(points: Float[Any, " n"], nodes: Float[Any, " g"]) -> Float[Any, "n g"]:
    """Each hat's integral up to each point, within the nodes."""
    xp = namespace(points, nodes)
    x, widths = xp.clip(_steps_past(points, nodes)[:, :-1], 0, 1), xp.diff(nodes)[None, :]
    rising = widths * x**2 / 2
    return xp.pad(widths * x - rising, ((0, 0), (0, 1))) + xp.pad(rising, ((0, 0), (1, 0)))


def hat_double_integrals(
    points: Float[np.ndarray, " n"], nodes: Float[np.ndarray, " g"]
) -> Float[np.ndarray, "n g"]:
    """The integral of `hat_integrals` from the first node. Simpson's rule is exact in a cell."""

    def simpson(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        left, middle, right = (hat_integrals(x, nodes) for x in (starts, (starts + ends) / 2, ends))
        return (ends - starts)[:, None] * (left + 4 * middle + right) / 6

    at_nodes = np.cumulative_sum(simpson(nodes[:-1], nodes[1:]), axis=0, include_initial=True)
    cells = np.searchsorted(nodes[1:], points)
    return at_nodes[cells] + simpson(nodes[cells], points)


def hat_masses(nodes: Float[np.ndarray, " g"]) -> Float[np.ndarray, " g"]:
    """The whole integral of each hat."""
    return np.convolve(np.diff(nodes), [0.5, 0.5])


def locate(
    lags: Float[np.ndarray, "..."], nodes: Float[np.ndarray, " g"]
) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """The cell that holds each lag, and how far across it the lag is, from 0 to 1."""
    position = np.interp(lags, nodes, np.arange(len(nodes), dtype=float))
    cell = np.minimum(position.astype(int), len(nodes) - 2)
    return cell, position - cell


class HatSums:
    """sum_j weight_j hat_g(t - t_j) over the history of each query t. Weights are 1 by default."""

    def __init__(
        self, timeline: Timeline, nodes: Float[np.ndarray, " g"], weights: np.ndarray | None = None
    ) -> None:
        self.timeline, self.nodes, self.weights = timeline, nodes, weights

    def add_to(
        self, rows: Float[np.ndarray, "height width"], queries: Queries, column: int = 0
    ) -> None:
        """Add the sums to the first rows of a contiguous array, from `column` on."""
        reach = self.timeline.reach(queries, self.nodes[-1])
        if np.sum(queries.stop - reach) > len(reach) * len(self.nodes) / 2:
            rows[: len(reach), column : column + len(self.nodes)] += self._by_prefix(queries).T
            return
        query, parent, lags = self.timeline.pairs(queries, reach)
        cell = self._cells(lags)
        fraction = np.minimum((lags - self.nodes[cell]) / np.diff(self.nodes)[cell], 1)
        slot, flat = query * rows.shape[1] + cell, rows.reshape(-1)[column:]
        whole = 1 if self.weights is None else self.weights[parent]
        if self.weights is not None:
            fraction *= whole
        np.add.at(flat, slot, (whole - fraction).astype(rows.dtype))
        np.add.at(flat[1:], slot, fraction.astype(rows.dtype))

    def integrals(self, queries: Queries) -> Float[np.ndarray, "q g"]:
        """The same sums of each hat's integral from 0 to the lag."""
        nodes, reach = self.nodes, self.timeline.reach(queries, self.nodes[-1])
        span = queries.stop.max(initial=0) - reach.min(initial=len(self.timeline.times))
        if np.sum(queries.stop - reach) <= (len(reach) + max(span, 0) / 4) * len(nodes) / 2:
            count, first, second = self._moments_by_pairs(queries, reach)
        else:
            count, first, second = self._moments_by_prefix(queries)
        (_, totals, unit), widths = self._integers, np.diff(nodes)
        beyond = (totals[queries.stop] - totals[queries.first])[:, None] - np.cumsum(count, axis=1)
        rows = np.zeros((len(reach), len(nodes)))
        rows[:, :-1] = widths * (first + (beyond - second) / 2)
        rows[:, 1:] += widths * (beyond + second) / 2
        return unit * rows

    @cached_property
    def _integers(self) -> tuple[Int[np.ndarray, " n"] | int, Int[np.ndarray, " n+1"], float]:
        """The weights as integers, their running totals, and the weight that 1 stands for."""
        if self.weights is None or not self.weights.any():
            return 1, np.arange(len(self.timeline.times) + 1), float(self.weights is None)
        unit = float(self.weights.mean()) / 2**14
        # Counts stay exact, however far the least is below the mean.
        unit = next((own for own in COUNT_UNITS[::-1] if not np.any(self.weights % own)), unit)
        whole = np.rint(self.weights / unit).astype(np.int64)
        return whole, _prefix_sums(whole), unit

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
        weighted, (_, totals, unit) = self.weights is not None, self._integers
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
        total = self._integers[1][-1]
        return max(self.timeline.times[-1], total * self.nodes[-1]) / 2.0**60

    @cached_property
    def _prefix(self) -> Int[np.ndarray, " events+1"]:
        return _prefix_sums(self._ticks(self.timeline.times) * self._integers[0])

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        return np.rint(np.clip(times / self._tick, 0, 2.0**62)).astype(np.int64)

    def _moments_by_pairs(self, chunk: Queries, reach: np.ndarray) -> np.ndarray:
        """Sums of x^0, x^1 and x^2 by query and cell, where x is a lag's fraction of its cell."""
        timeline, nodes = self.timeline, self.nodes
        query, parent, lags = timeline.pairs(chunk, reach)
        whole = np.broadcast_to(self._integers[0], timeline.times.shape)[parent]
        cell, fraction = locate(lags, nodes)
        shape = (len(reach), len(nodes) - 1)
        slot = query * shape[1] + cell
        sums = [
            np.bincount(slot, whole * fraction**power, shape[0] * shape[1]) for power in range(3)
        ]
        return np.reshape(sums, (3, *shape))

    def _moments_by_prefix(self, chunk: Queries) -> np.ndarray:
        """The same sums by integer prefix sums. Squares need coarser ticks, sized to each cell."""
        timeline, nodes = self.timeline, self.nodes
        moments = np.zeros((3, len(chunk.times), len(nodes) - 1))
        near, (whole, totals, _) = chunk.stop, self._integers
        for cell, width in enumerate(np.diff(nodes)):
            far = timeline.reach(chunk, nodes[cell + 1])
            count, low, high = totals[near] - totals[far], far.min(), near.max()
            if count.any():
                origin = timeline.times[low]
                edges = chunk.times - origin - nodes[cell]
                span = max(np.abs(edges).max(), width)
                per_cell = min(2.0**30 / np.sqrt(count.max()), 2.0**61 * width / span)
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
                moments[2, :, cell] = (
                    count * edge * edge - 2 * edge * total + squares
                ) / per_cell**2
            near = far
        return moments


def _steps_past(points: Any, nodes: Any) -> Any:
    """How many cells each point lies beyond each node."""
    xp = namespace(points, nodes)
    index = xp.arange(len(nodes), dtype=points.dtype)
    return xp.interp(points, xp.asarray(nodes, points.dtype), index)[:, None] - index[None, :]


def _prefix_sums(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n+1"]:
    return np.cumulative_sum(values, include_initial=True)
