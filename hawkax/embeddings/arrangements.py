"""The rearrangements of the rows that a test's null leaves equally likely.

Independent rows are permuted freely. Groups move whole. A series is shifted against the other,
or is cut into blocks that are long enough to pass for independent groups.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from hawkax.core.errors import InputError, warn
from hawkax.core.grouping import Codes, autocorrelations, correlation_time, group_codes
from hawkax.kernels.host import Rows

Orders = Int[np.ndarray, "count rows"]
_BLOCK, _FEWEST_BLOCKS = 4, 5  # correlation times in a block; and blocks in a series
_STRATUM = 8  # groups, at least, that are cut to one size so that they can change places
_LONGEST_LAG, _SCREENED = 8, 50  # the second in rows, at least


class Arrangements(NamedTuple):
    """Orderings of the rows: as they were observed, and a way to draw so many others."""

    observed: Int[np.ndarray, " rows"]
    draw: Callable[[np.random.Generator, int], Orders]


def free(rows: int) -> Arrangements:
    """Every permutation."""
    order = np.arange(rows, dtype=np.int32)
    return Arrangements(order, lambda rng, count: rng.permuted(np.tile(order, (count, 1)), axis=1))


def of_samples(pooled: Rows, first: int, groups: Any, time: Any) -> Arrangements:
    """For two samples, where a row is in the first if its entry is below `first`.

    A group with rows in both swaps them, or not. The other groups are dealt out again.
    """
    is_first = np.arange(len(pooled)) < first
    if groups is not None:
        codes = _of_both("groups", groups, first, len(pooled))
    elif time is not None:
        moments = _of_both("time", time, first, len(pooled))
        one, other = (_series_blocks(pooled[own], moments[own]) for own in (is_first, ~is_first))
        codes = np.append(one, other + one.max() + 1)
    else:
        x, y = pooled[:first], pooled[first:]
        # An order that both samples share, as of strata, does not make them seem to differ.
        warn_if_series(*([x - y] if len(x) == len(y) and not _is_sorted(x) else [x, y]), needs=any)
        return free(len(pooled))
    in_x, in_y = (np.bincount(codes, own) > 0 for own in (is_first, ~is_first))
    if min(in_x.sum(), in_y.sum()) < 2:
        raise InputError("each sample needs rows from at least two groups")
    shared, alone = in_x & in_y, in_x != in_y

    def draw(rng: np.random.Generator, count: int) -> Orders:
        swaps = shared & (rng.random((count, len(shared))) < 0.5)
        swaps[:, alone] = rng.permuted(np.tile(in_x[alone], (count, 1)), axis=1) != in_x[alone]
        return np.where(swaps[:, codes] != is_first, 0, first).astype(np.int32)

    return Arrangements(np.where(is_first, 0, first).astype(np.int32), draw)


def of_pairs(x: Rows, y: Rows, groups: Any, time: Any) -> tuple[Rows, Rows, Arrangements]:
    """The rows to test for independence, and the orderings of those of y."""
    if groups is None and time is None:
        warn_if_series(x, y, needs=all)
        return x, y, free(len(x))
    order = in_time(time, len(x))
    if groups is not None:
        strata = _strata(group_codes("groups", groups, len(x)), order)
        rows = np.concatenate([own.ravel() for own in strata])
        return x[rows], y[rows], _among_strata([own.shape for own in strata])
    if len(x) < 4 * _FEWEST_BLOCKS:
        raise InputError(f"a series needs at least {4 * _FEWEST_BLOCKS} rows, not {len(x)}")
    x, y = innovations(x[order]), innovations(y[order])
    start = np.arange(len(x), dtype=np.int32)

    def shifts(rng: np.random.Generator, count: int) -> Orders:
        return (start + rng.integers(len(start), size=(count, 1), dtype=np.int32)) % len(start)

    return x, y, Arrangements(start, shifts)


def in_time(time: Any, rows: int) -> Int[np.ndarray, " rows"]:
    """The rows in the order of their times, if they have any."""
    codes = np.arange(rows) if time is None else group_codes("time", time, rows)
    return np.argsort(codes, kind="stable")


def blocks(values: Rows, order: Int[np.ndarray, " rows"], fewest: int) -> Codes:
    """Runs of rows in an order, each several correlation times long if that leaves the `fewest`."""
    memory, rows = correlation_time(values[order]), len(order)
    count = min(max(int(rows / (_BLOCK * memory)), fewest), rows)
    if rows / count < memory * _BLOCK / 3 and memory > 2:
        warn(
            f"a series of {rows:,} rows is worth only about {rows / memory:.0f} independent ones, "
            "so the p-value may be too small; if it has a trend, test its differences"
        )
    return (np.argsort(order) * count) // rows


def innovations(series: Rows) -> Rows:
    """What an autoregression leaves of each column, with its order by Akaike's rule.

    Series are independent only if these are. The first few rows have no past, and are dropped.
    """
    most = min(_LONGEST_LAG, len(series) // 20)
    found = []
    for column in (series - series.mean(axis=0)).T:
        lagged = np.lib.stride_tricks.sliding_window_view(column, most + 1)[:, ::-1]
        now, past = lagged[:, 0], np.column_stack([np.ones(len(lagged)), lagged[:, 1:]])
        fits = (np.linalg.lstsq(past[:, : k + 1], now)[0] for k in range(most + 1))
        left = [now - past[:, : len(own)] @ own for own in fits]
        floor = 1e-20 * (now @ now) + 1e-300
        costs = [len(now) * np.log(own @ own + floor) + 2 * k for k, own in enumerate(left)]
        found.append(left[int(np.argmin(costs))])
    return np.column_stack(found)


def warn_if_series(*samples: Rows, needs: Callable[[Any], bool]) -> None:
    """If neighbouring rows are alike in `any` or `all` samples, and not just by being sorted."""
    if min(map(len, samples)) < _SCREENED or any(map(_is_sorted, samples)):
        return
    found = [autocorrelations(own[:5000, :64], 1).max() for own in samples]
    if needs(r > max(0.25, 4.5 * len(own) ** -0.5) for r, own in zip(found, samples, strict=True)):
        warn(
            f"neighbouring rows are correlated (by up to {max(found):.2f}), but the test takes "
            "them to be independent, so its p-value may be far too small; give time= for a series, "
            "or groups= for repeated measures"
        )


def _is_sorted(rows: Rows) -> bool:
    steps = np.diff(rows, axis=0)
    return bool(np.any(((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)))


def _of_both(name: str, given: Any, first: int, rows: int) -> Codes:
    """From a pair with one for each sample, one for all the rows, or one that the samples share."""
    if isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]):
        group_codes(f"the first of {name}", given[0], first)
        given = np.concatenate([np.ravel(own) for own in given])
    elif np.size(given) == first == rows - first:
        given = np.tile(np.ravel(given), 2)
    return group_codes(name, given, rows)


def _series_blocks(values: Rows, moments: Codes) -> Codes:
    centred = values[:, :64] - values[:, :64].mean(axis=0)
    both = np.hstack([centred, np.abs(centred)])  # a spread may persist where a level does not
    return blocks(both, np.argsort(moments, kind="stable"), _FEWEST_BLOCKS)


def _strata(codes: Codes, order: np.ndarray) -> list[Int[np.ndarray, "groups size"]]:
    """The rows of groups of about one size, each cut to the smallest among them."""
    sizes, rows = np.bincount(codes), order[np.argsort(codes[order], kind="stable")]
    if len(sizes) < 2:
        raise InputError("groups has one label only, so there is nothing to permute")
    starts, by_size, strata, begin = np.cumsum(sizes) - sizes, np.argsort(sizes), [], 0
    while begin < len(sizes):
        least = sizes[by_size[min(begin + _STRATUM, len(sizes)) - 1]]
        end = int(np.searchsorted(sizes[by_size], least, "right"))
        end = len(sizes) if len(sizes) - end < _STRATUM / 2 else end
        own = by_size[begin:end]
        strata.append(rows[starts[own, None] + np.arange(sizes[own[0]])])
        begin = end
    return strata


def _among_strata(shapes: list[tuple[int, ...]]) -> Arrangements:
    start = np.arange(sum(groups * size for groups, size in shapes), dtype=np.int32)
    parts = np.split(start, np.cumsum([groups * size for groups, size in shapes])[:-1])

    def draw(rng: np.random.Generator, count: int) -> Orders:
        moved = (
            own.reshape(shape)[free(shape[0]).draw(rng, count)].reshape(count, len(own))
            for own, shape in zip(parts, shapes, strict=True)
        )
        return np.hstack(list(moved))

    return Arrangements(start, draw)
