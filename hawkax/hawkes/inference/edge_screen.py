"""Which of very many links are worth weighing, from counts of close pairs at every scale."""

import numpy as np
from jaxtyping import Bool

from hawkax.hawkes.records.census import Census
from hawkax.hawkes.rows.history import History

_NOTABLE, _MOST = 3.0, 24  # standard errors; and sources for a target, unless they are clear
_CLEAR, _FINEST_PAIRS = 6.0, 0.02


def notable(history: History, census: Census) -> Bool[np.ndarray, "types sources"]:
    """Whether a target is unusually common in the bin after a source's, for some width of bin."""
    from scipy.sparse import csr_array

    times, types, count = history.timeline.times, history.types, history.targets
    weights = np.ones(len(times)) if history.weights is None else history.weights
    totals, best = np.bincount(types, weights, count) + 1e-9, np.zeros((count, count))  # type: ignore[arg-type]
    # From where two types would share a fiftieth of a bin by chance, to a 200th of the record.
    finest = _FINEST_PAIRS * census.duration * (count / census.events) ** 2
    for width in np.exp(np.arange(np.log(finest), np.log(census.longest / 200 + finest), 0.7)):
        cells = (times / width).astype(np.int64)  # in order, as the times are
        firsts = np.flatnonzero(np.diff(cells, prepend=cells[0] - 1))
        bins, rows = cells[firsts], (weights, types, np.append(firsts, len(times)))
        counts = csr_array(rows, shape=(len(bins), count), copy=True)
        counts.sum_duplicates()
        follows = np.flatnonzero(np.diff(bins) == 1)
        before, after = counts[follows], counts[follows + 1]
        if counts.nnz > len(bins) * count / 20:
            before, after = before.toarray(), after.toarray()
        pairs = after.T @ before
        pairs = pairs if isinstance(pairs, np.ndarray) else pairs.toarray()
        due = np.outer(totals, totals) * width / census.duration
        spread = np.maximum(
            (counts * counts).sum(axis=0) / totals - totals * width / census.duration, 1
        )
        scores = (
            2 * (np.sqrt(pairs + 0.375) - np.sqrt(due + 0.375)) / np.sqrt(np.outer(spread, spread))
        )
        best = np.maximum(best, scores)
    ranks = np.argsort(np.argsort(-best, axis=1), axis=1)
    return ((best > _NOTABLE) & (ranks < _MOST)) | (best > _CLEAR) | (ranks == 0)
