"""Single values typed by a user, such as a window's end, read as a table's cells are."""

from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io import numerals, timestamps
from hawkax.io.table import Table


def as_number(text: str, decimal: str | None = None) -> int | float | None:
    """The number that `text` spells, or None. A lone point is always a decimal point."""
    cell = pl.Series([text.strip()])
    mark = numerals.evident_mark(cell) or (decimal if "," in text else None) or "."
    return numerals.parse_numbers(cell, mark)[0]


def as_time(text: str, option: str, table: Table, *, dated: bool = False) -> Any:
    """A number, datetime64 or timedelta64. If `dated`, 20240131 is a date, not a number."""
    cell = pl.Series([text.strip()])
    number = as_number(text, table.decimal)
    if number is not None and not (dated and timestamps.is_date(cell)[0]):
        return number
    try:
        stamp = timestamps.parse_dates(cell, table.date_order)[0]
    except timestamps.AmbiguousDateError as error:
        raise InputError(f"{option} has {text!r}, which {error}") from None
    if np.isnat(stamp) and np.isnat(stamp := timestamps.parse_durations(cell)[0]):
        raise InputError(f"{option} has {text!r}, which is neither a number nor a date")
    return stamp
