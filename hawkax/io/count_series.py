"""Counts as people keep them: running totals, weekly totals in daily rows, and bins with no row."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import warn

MISSING_BINS = ("auto", "unknown", "zero", "next", "previous")
_FEWEST_RISES, _FALLS = 10, 0.15  # of a running total; and its corrections, for each rise
_SMALL = 3  # a count beside which a row may have been left out for being zero
_MOST_BINS = 10**7
_TAKEN = {
    "unknown": "their counts are taken as unknown",
    "zero": "their counts are taken as zero",
    "next": "their events are taken to be in the next row",
}


class Series(NamedTuple):
    """One sequence's bins in order: where each begins, and each type's count, or NaN if unknown.

    Attributes:
        end: of the last bin, unless that is as long as the one before.
    """

    starts: np.ndarray
    counts: Float[np.ndarray, "bins types"]
    end: Any = None


def tidied(found: list[Series], source: str, cumulative: bool | None, missing: str) -> list[Series]:
    """With a count for each bin, and a bin for all the time between the first and the last."""
    if (step := _step(found)) is None:
        return found
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] == "M":
        found = [own._replace(starts=own.starts.astype("datetime64[M]")) for own in found]
    if cumulative is None and (cumulative := is_running_total(found)):
        warn(
            f"the counts in {source} hardly ever fall, so they are read as running totals; give "
            "cumulative=True (--cumulative) if they are, and False (--no-cumulative) if not"
        )
    if cumulative:
        found = _differenced(found, step, source)
    else:
        found = _with_every_bin(found, step, source, missing)
    return _by_week(found, step, source)


def _step(found: list[Series]) -> Any:
    """The commonest distance between rows: a number, a duration, or a number of months."""
    starts = np.concatenate([own.starts for own in found])
    is_monthly = starts.dtype.kind == "M" and np.all(starts == starts.astype("datetime64[M]"))
    steps = np.concatenate(
        [np.diff(own.starts.astype("datetime64[M]") if is_monthly else own.starts) for own in found]
    )
    if not len(steps):
        return None
    scale = steps.min()
    sizes, firsts, counts = np.unique(np.round(steps / scale, 6), True, False, True)
    return scale if np.all(sizes % 1 == 0) else steps[firsts[np.argmax(counts)]]


def _columns(found: list[Series]) -> Iterator[np.ndarray]:
    return (column[~np.isnan(column)] for own in found for column in own.counts.T)


def is_running_total(found: list[Series]) -> bool:
    """Whether the counts rise often, and hardly ever fall."""
    changes = np.concatenate(list(map(np.diff, _columns(found))))
    rises, falls = np.sum(changes > 0), np.sum(changes < 0)
    return bool(rises >= _FEWEST_RISES and falls <= _FALLS * rises)


def _differenced(found: list[Series], step: Any, source: str) -> list[Series]:
    """A total takes in its own row's step, so a bin runs from the end of the step before."""
    changed, corrections = [], 0
    for starts, totals, _ in found:
        counts = np.full(totals.shape, np.nan)
        for kind, own in enumerate(totals.T):
            rows = np.flatnonzero(~np.isnan(own))
            corrections += int(np.sum(np.diff(own[rows]) < 0))
            rises = np.diff(_corrected(own[rows]), prepend=0)
            is_known = np.diff(rows, prepend=-1) == 1
            # A first total that is far above the next rises has gathered for longer than a step.
            is_known[:1] &= len(rises) < 2 or rises[0] <= 3 * rises[1:4].mean() + 2 * _SMALL
            counts[rows[is_known], kind] = rises[is_known]
        edges, first = np.append(starts[0], starts + step), int(np.isnan(counts[0]).all())
        changed.append(Series(edges[first:-1], counts[first:], edges[-1]))
    if corrections:
        warn(
            f"the running totals in {source} fall {corrections:,} time{'s' * (corrections > 1)}; "
            "each correction is taken from the bins before it"
        )
    return changed


def _corrected(totals: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A fall undoes the last rise if it can, and is otherwise shared among all the earlier ones."""
    totals = totals.copy()
    for k in np.flatnonzero(np.diff(totals) < 0) + 1:
        if k > 1 and totals[k] < totals[k - 2]:
            totals[:k] = np.rint(totals[:k] * totals[k] / totals[k - 1])
        totals[k - 1] = totals[k]
    return totals


def _with_every_bin(found: list[Series], step: Any, source: str, missing: str) -> list[Series]:
    sizes = [np.round(np.diff(own.starts) / step, 6) for own in found]
    spans = np.concatenate(sizes)
    if np.any(spans % 1) or not (count := int(np.sum(spans - 1))) or count > _MOST_BINS:
        return found
    if missing == "auto" and (missing := _why_missing(found, sizes)) != "previous":
        warn(
            f"{count:,} bin{'s have' if count > 1 else ' has'} no row in {source}, and "
            f"{_TAKEN[missing]}; missing_bins= (--missing-bins) says otherwise"
        )
    if missing == "previous":
        return found
    if missing == "next":
        return [
            Series(np.append(s[0], s[:-1] + step), counts, s[-1] + step) for s, counts, _ in found
        ]
    changed = []
    for (starts, counts, _), own in zip(found, sizes, strict=True):
        rows = np.cumulative_sum(own, include_initial=True).astype(int)
        every, whole = (
            starts[0] + step * np.arange(rows[-1] + 1),
            np.zeros((rows[-1] + 1, len(counts.T))),
        )
        whole[:] = np.nan if missing == "unknown" else 0
        every[rows], whole[rows] = starts, counts
        changed.append(Series(every, whole))
    return changed


def _why_missing(found: list[Series], sizes: list[np.ndarray]) -> str:
    """Whether the row before or after a hole holds its events; else whether zeros were left out."""
    totals = [np.nansum(own.counts, axis=1) for own in found]
    spans = np.concatenate(sizes)
    before, after = (
        np.concatenate([own[side] for own in totals]) for side in (np.s_[:-1], np.s_[1:])
    )
    if (
        min(own.min() for own in totals) > 0
        and np.median(np.minimum(before, after)[spans > 1]) <= _SMALL
    ):
        return "zero"
    # Under the right reading, the rates of neighbouring rows differ least.
    readings = {"unknown": (1, 1), "previous": (0, 1), "next": (1, 0)}
    roughness = dict.fromkeys(readings, 0.0)
    for own, size in zip(totals, sizes, strict=True):
        for name, (early, late) in readings.items():
            widths = np.append(size, 1) ** (1 - early) * np.append(1, size) ** (1 - late)
            roughness[name] += np.sum(np.diff(np.sqrt(own / widths)) ** 2)
    return min(roughness, key=lambda name: roughness[name] * (1 if name == "unknown" else 1.1))


def _by_week(found: list[Series], step: Any, source: str) -> list[Series]:
    """If daily rows have all their events on one weekday, as bins of the week up to that day."""
    starts = np.concatenate([own.starts for own in found])
    if starts.dtype.kind != "M" or np.datetime_data(starts.dtype)[0] == "M":
        return found
    if step != np.timedelta64(1, "D") or any(np.any(np.diff(own.starts) != step) for own in found):
        return found
    totals = np.concatenate([np.nansum(own.counts, axis=1) for own in found])
    days = starts.astype("datetime64[D]").astype(int) % 7
    if len(busy := np.unique(days[totals > 0])) != 1 or np.count_nonzero(totals) < 4:
        return found
    warn(f"{source} has daily rows with all their counts on one weekday, so it is read by week")
    weekly = (own.starts.astype("datetime64[D]").astype(int) % 7 == busy[0] for own in found)
    return [
        Series(own.starts[k] - 6 * step, own.counts[k])
        for own, k in zip(found, weekly, strict=True)
    ]
