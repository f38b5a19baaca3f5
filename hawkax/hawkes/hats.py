"""Sums over parents of hat functions, the basis of piecewise-linear kernels.

A query with few parents in reach visits them. Otherwise prefix sums give the count and total lag
in each cell between nodes, at a cost that does not depend on how many parents there are.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.timeline import Queries, Timeline

CHUNK = 8192


def hat_sums(
    timeline: Timeline, queries: Queries, nodes: Float[np.ndarray, " g"], size: int = CHUNK
) -> Iterator[Float[np.ndarray, "size g"]]:
    """sum_j hat_g(t - t_j) for each query t, in blocks of at most `size` rows."""
    ticks = None
    for chunk in queries.chunks(size):
        reach = timeline.reach(chunk, nodes[-1])
        if np.sum(chunk.stop - reach) <= len(reach) * len(nodes) / 2:
            yield _by_pairs(timeline, chunk, reach, nodes)
        else:
            ticks = ticks or _Ticks(timeline, queries, nodes[-1])
            yield ticks.hat_sums(chunk, nodes)


def hat_integral_sums(
    timeline: Timeline, queries: Queries, nodes: Float[np.ndarray, " g"]
) -> Iterator[Float[np.ndarray, "size g"]]:
    """sum_j of the integral of hat_g from 0 to t - t_j, for each query t, in blocks."""
    widths = np.diff(nodes)
    for chunk in queries.chunks(CHUNK):
        reach = timeline.reach(chunk, nodes[-1])
        span = chunk.stop.max(initial=0) - reach.min(initial=len(timeline.times))
        few = np.sum(chunk.stop - reach) <= (len(reach) + span / 4) * len(nodes) / 2
        if few:
            count, first, second = _moments_by_pairs(timeline, chunk, reach, nodes)
        else:
            count, first, second = _moments_by_prefix(timeline, chunk, nodes)
        beyond = (chunk.stop - chunk.first)[:, None] - np.cumsum(count, axis=1)
        rows = np.zeros((len(reach), len(nodes)))
        rows[:, :-1] = widths * (first + (beyond - second) / 2)
        rows[:, 1:] += widths * (beyond + second) / 2
        yield rows


def hat_exposure(timeline: Timeline, nodes: Float[np.ndarray, " g"]) -> Float[np.ndarray, " g"]:
    """The integral of each hat's sum over the timeline's intervals."""
    late, early = (
        sum(rows.sum(axis=0) for rows in hat_integral_sums(timeline, queries, nodes))
        for queries in (timeline.closes, timeline.opens)
    )
    return np.maximum(late - early, 0)


def locate(
    lags: Float[np.ndarray, "..."], nodes: Float[np.ndarray, " g"]
) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """The cell that holds each lag, and how far across it the lag is, from 0 to 1."""
    position = np.interp(lags, nodes, np.arange(len(nodes), dtype=float))
    cell = np.minimum(position.astype(int), len(nodes) - 2)
    return cell, position - cell


def _by_pairs(
    timeline: Timeline, chunk: Queries, reach: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    query, _, lags = timeline.pairs(chunk, reach)
    cell, fraction = locate(lags, nodes)
    slot = query * len(nodes) + cell
    rows = np.zeros(len(reach) * len(nodes))
    np.add.at(rows, slot, 1 - fraction)
    np.add.at(rows[1:], slot, fraction)
    return rows.reshape(len(reach), len(nodes))


class _Ticks:
    """Times as integers, whose prefix sums subtract exactly.

    In floating point the prefix sums of a million times lose every digit of a short lag. Integer
    sums wrap around instead, and a difference is right whenever its true value fits in 63 bits.
    """

    def __init__(self, timeline: Timeline, queries: Queries, support: float) -> None:
        self.timeline = timeline
        largest = max(np.abs(queries.times).max(), timeline.times[-1], support)
        self.per_unit = 2.0**61 / max(largest, len(timeline.times) * support)
        self.prefix = _prefix_sums(self.round(timeline.times))

    def round(self, times: np.ndarray) -> np.ndarray:
        return np.rint(times * self.per_unit).astype(np.int64)

    def hat_sums(self, chunk: Queries, nodes: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(nodes), len(chunk.times)))
        now, node_ticks = self.round(chunk.times), self.round(nodes)
        near, near_sum = chunk.stop, self.prefix[chunk.stop]
        for cell, width in enumerate(np.diff(nodes)):
            far = self.timeline.reach(chunk, nodes[cell + 1])
            far_sum, count = self.prefix[far], near - far
            across = count * (now - node_ticks[cell]) - (near_sum - far_sum)
            rows[cell + 1] = np.clip(across / (width * self.per_unit), 0, count)
            rows[cell] += count - rows[cell + 1]
            near, near_sum = far, far_sum
        return rows.T


def _moments_by_pairs(
    timeline: Timeline, chunk: Queries, reach: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Sums of x^0, x^1 and x^2 by query and cell, where x is a lag's fraction of its cell."""
    query, _, lags = timeline.pairs(chunk, reach)
    cell, fraction = locate(lags, nodes)
    shape = (len(reach), len(nodes) - 1)
    slot = query * shape[1] + cell
    sums = [np.bincount(slot, fraction**power, shape[0] * shape[1]) for power in range(3)]
    return np.reshape(sums, (3, *shape))


def _moments_by_prefix(timeline: Timeline, chunk: Queries, nodes: np.ndarray) -> np.ndarray:
    """The same sums by integer prefix sums. Squares need coarser ticks, so each cell has its own."""
    moments = np.zeros((3, len(chunk.times), len(nodes) - 1))
    near = chunk.stop
    for cell, width in enumerate(np.diff(nodes)):
        far = timeline.reach(chunk, nodes[cell + 1])
        count, low, high = near - far, far.min(), near.max()
        if count.any():
            origin = timeline.times[low]
            edges = chunk.times - origin - nodes[cell]
            per_cell = min(2.0**30 / np.sqrt(count.max()), 2.0**61 * width / np.abs(edges).max())
            ticks, edge = (
                np.rint(times * (per_cell / width)).astype(np.int64)
                for times in (timeline.times[low:high] - origin, edges)
            )
            total, squares = (
                prefix[near - low] - prefix[far - low]
                for prefix in (_prefix_sums(ticks), _prefix_sums(ticks * ticks))
            )
            moments[0, :, cell] = count
            moments[1, :, cell] = (count * edge - total) / per_cell
            moments[2, :, cell] = (count * edge * edge - 2 * edge * total + squares) / per_cell**2
        near = far
    return moments


def _prefix_sums(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n+1"]:
    return np.cumulative_sum(values, include_initial=True)
