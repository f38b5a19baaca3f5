"""A spatial index of earlier events, in which one event stands for a group that is old or far.

A query's past is cut into runs that double in length with their age, and each run has a k-d tree.
A group is opened for as long as it could be more than a small share of the query's intensity,
under a broad guide to the kernel. From each group that is left, one member is picked at random and
counts for all, so sums over the pairs are unbiased for any kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.memory import require_memory
from hawkax.hawkes.records.polygons import Places
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.parents import Parents
from hawkax.hawkes.rows.points import Points

_LEAF, _QUERIES_AT_ONCE = 4, 512
_TOLERANCES = 5e-4, 0.02  # for a result, and within a fit: errors of about 0.1% and 2% in a rate
_STEEPNESS = 1.25  # of the guide in the squared distance. At 1, each scale would hold as much.
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], np.uint64)


class Guide(NamedTuple):
    """A kernel that is flat up to a lag and a squared distance, and then falls as a power.

    It falls faster beyond the squared distance `far`, and ends at the lag `support`.
    """

    lag: float
    near: float
    far: float
    support: float

    def __call__(self, lags: np.ndarray, squares: np.ndarray) -> np.ndarray:
        spread = (1 + squares / self.near).astype(np.float32)
        return spread**-_STEEPNESS / ((lags + self.lag) * (1 + squares / self.far))


class Sample(NamedTuple):
    """Pairs of a query and a parent, each of which stands for `counts` pairs."""

    query: Int[np.ndarray, " p"]
    parent: Int[np.ndarray, " p"]
    counts: Int[np.ndarray, " p"]


def runs(at: Points) -> list[slice]:
    """Of points whose pairs are sampled together."""
    return [slice(k, k + _QUERIES_AT_ONCE) for k in range(0, len(at), _QUERIES_AT_ONCE)]


def sampler(at: Points, parents: Parents, guide: Guide) -> Callable[[slice], Sample]:
    """From a run of the points to a sample of its pairs."""
    history, timeline = at.history, parents.timeline

    def plant() -> Forest:
        scores = np.zeros(len(history.timeline.times))
        if history.marks is not None and (spread := np.nanstd(history.marks)):
            scores = np.nan_to_num(np.abs(history.marks - np.nanmean(history.marks)) / spread)
        sizes = np.exp(0.8 * np.minimum(scores[parents.chosen], 15))
        return Forest(timeline.times, history.places[parents.chosen], sizes)  # type: ignore[index]

    forest = history.kept(("forest", parents.key[0]), None, plant)
    queries = parents.queries._replace(first=timeline.reach(parents.queries, guide.support))
    places: Any = at.places

    def sample(part: slice) -> Sample:
        return forest.sample(queries.take(part), places[part], guide, _TOLERANCES[history.is_rough])

    if history.is_rough and len(at) > _QUERIES_AT_ONCE:
        some = slice(None, None, 1 + len(at) // 64)
        each = len(sample(some).query) / len(places[some])
        count = int(each * history.targets * len(history.timeline.scored.times))
        remedy = "give a shorter support or radius, or part of the record"
        require_memory(4 * count, f"a fit that keeps about {count:,} pairs of events", remedy)
    return sample


class Forest:
    """The trees of every aligned run of events. `sizes` says roughly how much each triggers."""

    def __init__(
        self, times: Float[np.ndarray, " n"], places: Places, sizes: Float[np.ndarray, " n"]
    ) -> None:
        self._events = np.vstack([*places.T, times, sizes])
        tables, links, members = [np.zeros((8, 0))], [np.zeros((3, 0), int)], [np.zeros(0, int)]
        roots, nodes, length = [], 0, _LEAF
        while length <= len(times):
            order = np.arange(len(times) // length * length).reshape(-1, length)
            roots.append(nodes)
            placed = sum(map(len, members))
            while True:
                # With members down the columns, reductions are over long rows.
                values, (count, size) = self._events[:, order.T], order.shape
                low, high = values[:3].min(axis=1), values[:3].max(axis=1)
                total, bound = values[3].sum(axis=0), np.sqrt(size * np.sum(values[3] ** 2, 0))
                box = *(low + high)[:2] / 2, *(high - low)[:2] / 2
                tables.append(np.array([*box, low[2], high[2], total, bound]))
                nodes, k = nodes + count, np.arange(count)
                links.append(np.array([nodes + 2 * k, placed + size * k, 0 * k + size]))
                if size == _LEAF:
                    break
                keys = np.where(box[2] >= box[3], values[0], values[1]).T
                halves = np.argsort(keys, axis=1, kind="stable")
                order = np.take_along_axis(order, halves, axis=1).reshape(2 * count, -1)
            members.append(order.ravel())
            length *= 2
        self._table, self._roots = np.hstack(tables).T.copy(), np.array(roots, int)
        self._children, self._starts, self._counts = np.hstack(links)
        self._members = np.concatenate(members)

    def sample(self, queries: Queries, places: Places, guide: Guide, tolerance: float) -> Sample:
        """Of the pairs with each query's history. One with under 1 / `tolerance` has them all."""
        head = np.minimum(-(-queries.first // _LEAF) * _LEAF, queries.stop)
        tail = np.maximum(queries.stop // _LEAF * _LEAF, head)
        loose = np.hstack([_ranges(queries.first, head), _ranges(tail, queries.stop)])
        query, node = self._runs(head // _LEAF, tail // _LEAF)
        limits = tolerance * (tolerance * (queries.stop - queries.first) > 1)
        at, count = np.vstack([*places.T, queries.times]), len(places)
        found, settled = [], np.zeros(count)
        while loose.size or len(node):
            found.append(np.vstack([loose, np.ones(loose.shape[1], int)]))
            (x, y, now), event = at[:, loose[0]], self._events[:, loose[1]]
            squares = (x - event[0]) ** 2 + (y - event[1]) ** 2
            settled += np.bincount(loose[0], event[3] * guide(now - event[2], squares), count)

            (x, y, now), group = at[:, query], self._table[node].T
            x, y = np.abs(x - group[0]), np.abs(y - group[1])
            nearest = np.maximum(x - group[2], 0) ** 2 + np.maximum(y - group[3], 0) ** 2
            typical = x**2 + y**2 + (group[2] ** 2 + group[3] ** 2) / 2
            likely = group[6] * guide(now - (group[4] + group[5]) / 2, typical)
            totals = settled + np.bincount(query, likely, count)
            opened = group[7] * guide(now - group[5], nearest) >= (limits * totals)[query]
            settled += np.bincount(query, likely * ~opened, count)
            found.append(self._picked(query[~opened], node[~opened], queries))

            query, node = query[opened], node[opened]
            leaf = self._counts[node] == _LEAF
            members = self._members[self._starts[node[leaf], None] + np.arange(_LEAF)]
            loose = np.array([np.repeat(query[leaf], _LEAF), members.ravel()])
            query = np.repeat(query[~leaf], 2)
            node = (self._children[node[~leaf], None] + np.arange(2)).ravel()
        return Sample(*np.hstack([np.zeros((3, 0), int), *found], dtype=np.int32))

    def _runs(self, first: np.ndarray, stop: np.ndarray) -> Int[np.ndarray, "2 runs"]:
        """(query, root) for runs that cover these leaves, none much longer than it is old."""
        found, query, end = [np.zeros((2, 0), int)], np.arange(len(stop)), stop
        while (left := end > first[query]).any():
            query, end = query[left], end[left]
            most = np.minimum(np.minimum(end & -end, end - first[query]), stop[query] - end + 1)
            level = np.frexp(most)[1] - 1
            end = end - (1 << level)
            found.append(np.array([query, self._roots[level] + (end >> level)]))
        return np.hstack(found)

    def _picked(self, query: np.ndarray, node: np.ndarray, queries: Queries) -> np.ndarray:
        """A member of each group, by a hash, so that a query gets the same ones in any company."""
        mixed = (node + (queries.stop[query] << 32)).view(np.uint64) * _MIXERS[0]
        mixed = ((mixed ^ (mixed >> np.uint64(30))) * _MIXERS[1]) >> np.uint64(33)
        counts = self._counts[node]
        members = self._members[self._starts[node] + (mixed.view(np.int64) & (counts - 1))]
        return np.array([query, members, counts])


def _ranges(first: np.ndarray, stop: np.ndarray) -> Int[np.ndarray, "2 p"]:
    query = np.repeat(np.arange(len(stop)), stop - first)
    return np.array([query, np.arange(len(query)) + (stop - np.cumsum(stop - first))[query]])
