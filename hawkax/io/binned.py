"""Tables whose rows are bins: in long form, with a column for each type, or one for each date."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError, warn
from hawkax.io import timestamps
from hawkax.io.count_series import Series, is_running_total, tidied
from hawkax.io.formats.header import FEWEST_DATES
from hawkax.io.table import Table, listing


def warn_if_counts(table: Table, times: np.ndarray, others: list[str]) -> None:
    """If the times are a regular grid, with as many rows at each, beside whole numbers."""
    if len(times) < 10 or not others:
        return
    grid, rows = np.unique(times[:20_000], return_counts=True)
    steps = np.diff(grid).astype(float)
    # Months and business days are not quite even.
    if len(steps) < 9 or np.mean(np.abs(steps / np.median(steps) - 1) < 0.11) < 0.75:
        return
    if np.mean(rows == np.median(rows)) < 0.9:
        return
    if names := [name for name in others if _may_count(table.sample(name))]:
        option = f'"{names[0]}"' if len(names) == 1 else f'"{names[0]}", or a list like {names[:3]}'
        warn(
            f"each row of {table.source} is read as one event, but they are evenly spaced, so "
            f"{names[0]!r} may count events; if so, give counts={option} (--counts)"
        )


def _may_count(values: np.ndarray) -> bool:
    """Whether they are whole numbers, and not the rows' own."""
    whole = len(values) > 1 and values.min() >= 0 and not np.any(values % 1)
    return bool(whole and set(np.abs(np.diff(values)).tolist()) != {1})


def count_columns(table: Table, given: str | Sequence[str]) -> list[str]:
    """The columns that `counts=` names: one, a list, or several with commas between them."""
    option = "counts= (--counts)"
    if isinstance(given, list | tuple):
        if not given:
            raise InputError(f"{option} is empty; name one or more columns")
        return [table.find(name, option) for name in given]
    try:
        return [table.find(given, option)]
    except InputError:
        if "," not in str(given):
            raise
        return [table.find(name.strip(), option) for name in str(given).split(",")]


def counts_in(table: Table, names: list[str]) -> np.ndarray:
    """By [row, column]. A cell that is blank, or says that it is missing, gives NaN."""
    found = np.column_stack([table.numbers(name, or_missing=True) for name in names]).astype(float)
    for name, own in zip(names, found.T, strict=True):
        table.require(name, ~((own < 0) | (own % 1 > 0)), "is not a count")
    return found


def date_columns(table: Table) -> tuple[list[str], np.ndarray] | None:
    """If most of the columns are named by dates and hold numbers, those and their dates."""
    if len(table.names) < FEWEST_DATES:
        return None
    names = pl.Series(table.names)
    dated = names.filter(timestamps.is_date(names))
    if len(dated) < max(FEWEST_DATES, len(names) / 2) or table.kind(dated[-1]) not in (
        "number",
        None,
    ):
        return None
    try:
        dates = timestamps.parse_dates(dated, table.date_order)
    except timestamps.AmbiguousDateError as error:
        raise InputError(f"{table.source}: the column {dated[error.position]!r} {error}") from None
    if np.isnat(dates).any():
        raise InputError(
            f"{table.source}: the column {dated[int(np.isnat(dates).argmax())]!r} is not a date"
        )
    return dated.to_list(), dates


def label_column(table: Table, free: list[str]) -> str | None:
    """Beside columns of dates, the one that says which type each row is; None for a lone row."""
    if len(table) == 1:
        return None
    labels = [name for name in free if table.kind(name) != "number"] or free
    if len(labels) != 1:
        raise InputError(
            f"{table.source} has a column for each date; say which of the others names the rows "
            f"with types= (--types): {listing(free)}"
        )
    return labels[0]


def as_bins(
    columns: dict[str, list[np.ndarray]], source: str, adds_up: bool, *options: Any
) -> dict[str, Any]:
    """The arguments of `Events`, from each sequence's times, counts and any types.

    Args:
        adds_up: whether rows of one bin and type are parts of it, and not an error.
        options: the last two of `tidied`.
    """
    has_types, found = "types" in columns, []
    labels = np.unique(np.concatenate(columns["types"])) if has_types else np.zeros(1)
    for k, (times, counts) in enumerate(zip(columns["times"], columns["counts"], strict=True)):
        starts, bins = np.unique(times, return_inverse=True)
        cells = bins * len(labels) + (
            np.searchsorted(labels, columns["types"][k]) if has_types else 0
        )
        rows, totals = (
            np.bincount(cells, own, len(starts) * len(labels)) for own in (None, counts)
        )
        if rows.max(initial=0) > 1 and not adds_up:
            return columns
        found.append(Series(starts, np.where(rows > 0, totals, -1).reshape(len(starts), -1)))
    # A type with no row in a bin has no events there; or in a running total, is unknown.
    unknown = [own._replace(counts=np.where(own.counts < 0, np.nan, own.counts)) for own in found]
    if not (is_running_total(unknown) if options[0] is None else options[0]):
        unknown = [own._replace(counts=own.counts.clip(0)) for own in found]
    found = tidied(unknown, source, *options)
    return _arguments(found, labels if has_types else None)


def _arguments(found: list[Series], labels: np.ndarray | None) -> dict[str, Any]:
    """In one sequence, bins with no known count become gaps."""
    given: dict[str, Any] = {}
    starts, counts, end = found[0]
    if len(found) == 1 and (is_known := ~np.isnan(counts).all(axis=1)).any() and not is_known.all():
        edges = np.append(starts, starts[-1] + (starts[-1] - starts[-2]) if end is None else end)
        sides = np.flatnonzero(np.diff(is_known, prepend=True, append=True)).reshape(-1, 2)
        given["gaps"] = edges[sides[(sides[:, 0] > 0) & (sides[:, 1] < len(starts))]]
        found = [
            Series(starts[is_known], counts[is_known], edges[np.flatnonzero(is_known)[-1] + 1])
        ]
    if all(own.end is not None for own in found):
        given["end"] = np.array([own.end for own in found])
    given["times"] = [np.repeat(own.starts, len(own.counts.T)) for own in found]
    given["counts"] = [own.counts.ravel() for own in found]
    if labels is not None:
        given["types"] = [np.tile(labels, len(own.starts)) for own in found]
    return given
