"""Weeks and months that label bins, such as 2020-W07, 202007, or a year beside a week."""

import re

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io import date_parts
from hawkax.io.formats.header import words
from hawkax.io.table import Table

_PACKED = r"^((?:1[89]|20)[0-9]{2})[-/_ .]?([wWmM])?([0-9]{1,2})$"
_WEEK = re.compile(r"week|\bwk\b|woche|\bkw\b|semana|semaine|settimana")
_YEAR = re.compile(r"year|\byr\b|jahr")
_DAY = np.timedelta64(1, "D")


def find_periods(
    table: Table, chosen: list[str] | None, free: list[str]
) -> tuple[np.ndarray, list[str], str] | None:
    """Where each row's week or month begins, the columns that say so, and which of the two it is.

    Args:
        chosen: the user's columns, if any. Otherwise it is None if any column has whole dates.
    """
    if chosen is None and any(_has_days(table, name) for name in free):
        return None
    groups = date_parts.named_parts(table, chosen or free).values()
    if any({"day", "day of year"} & set(own) for own in groups):
        return None
    packed = [(name, own) for name in chosen or free if (own := _unpacked(table, name))]
    if len(packed) == 1 and len(chosen or "1") == 1:
        name, (years, numbers, letter) = packed[0]
        is_week = letter == "w" or (not letter and (numbers.max() > 12 or _is_week(name)))
        return _starts(table, [name], years, numbers, is_week)
    yearly = [name for name in [*(chosen or ()), *free] if _YEAR.search(words(name))]
    weeks = [name for name in chosen or free if _is_week(name) and table.kind(name) == "number"]
    months = [own["month"] for own in groups if "month" in own]
    if not yearly or len(within := weeks or months) != 1 or table.kind(yearly[0]) != "number":
        return None
    if weeks and table.sample(weeks[0]).max() > 53:  # they run on from year to year
        return None
    numbers = table.numbers(within[0]) if weeks else date_parts.values_of(table, months[0], "month")
    year = date_parts.values_of(table, yearly[0], "year")
    return _starts(table, [yearly[0], within[0]], year, numbers, bool(weeks))


def _has_days(table: Table, name: str) -> bool:
    return table.kind(name) == "date" and not _unpacked(table, name)


def _is_week(name: str) -> bool:
    return bool(_WEEK.search(words(name)))


def _unpacked(table: Table, name: str) -> tuple[np.ndarray, np.ndarray, str] | None:
    """Years, weeks or months, and any letter between them; if a column is like that throughout."""
    if table.cells[name].dtype.is_nested() or table.cells[name].dtype.is_float():
        return None
    if not (sample := table.spread(name)).str.contains(_PACKED).all() or not len(sample):
        return None
    if sample.str.contains(r"^[0-9]{5}$|\.").any():
        return None
    parts = table.text(name).str.extract_groups(_PACKED).struct.unnest()
    early, letters, late = parts.get_columns()
    table.require(name, early.is_not_null().to_numpy(), "is not a year with a week or a month")
    years, numbers = (own.cast(pl.Int64).to_numpy() for own in (early, late))
    if np.mean((numbers >= 1) & (numbers <= 53)) < 0.98:  # a plain count of six digits
        return None
    return years, numbers, (letters[0] or "").lower()


def _starts(
    table: Table, columns: list[str], years: np.ndarray, numbers: np.ndarray, is_week: bool
) -> tuple[np.ndarray, list[str], str]:
    is_whole = (numbers >= 1) & (numbers <= (53 if is_week else 12)) & (numbers % 1 == 0)
    table.require(columns[-1], is_whole, f"is no {'week' if is_week else 'month'}")
    years, numbers = years.astype(int) - 1970, numbers.astype(int) - 1
    if not is_week:
        months = (12 * years + numbers).astype("datetime64[M]")
        return months.astype("datetime64[D]"), columns, "months"
    # The first week holds 4 January. It begins on a Monday, or in epidemiology on a Sunday.
    for weekday, name in (("Mon", "ISO weeks"), ("Sun", "MMWR weeks")):
        fourths = (own.astype("datetime64[Y]") + 3 * _DAY for own in (years, years + 1))
        first, stop = (np.busday_offset(day, 0, "backward", weekday) for day in fourths)
        if np.all((starts := first + 7 * _DAY * numbers) < stop):
            return starts, columns, name
    raise InputError(
        f"{table.source} has a week 53 in {1970 + years[starts >= stop][0]}, which fits neither "
        "ISO's weeks nor the MMWR's; give a column with the date on which each week begins"
    )
