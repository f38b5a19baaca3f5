"""A worksheet, as columns of text that remember their row numbers."""

from collections.abc import Collection
from typing import Literal

import fastexcel
import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.header import (
    SAMPLE_ROWS,
    column_names,
    find_header,
    key,
    value_columns,
    warn_if_data,
    words,
)

# Excel stores a time of day as a moment of its day zero.
_DAY_ZERO = "1899-12-31 "


def read_excel(
    data: bytes, source: str, expected: Collection[str], sheet: str | int | None, mark: str
) -> tuple[pl.DataFrame, np.ndarray]:
    """The columns, with numbers written with the decimal `mark`, and each row's number."""
    try:
        book = fastexcel.read_excel(data)
        name = _chosen(book, source, sheet) if sheet is not None else _only(book, source, expected)
        cells = _cells(book, name, mark)
    except (fastexcel.FastExcelError, pl.exceptions.PolarsError):
        raise InputError(f"{source} is damaged, encrypted or not an Excel workbook") from None
    cells, numbers = _non_blank(cells)
    rows = cells.head(SAMPLE_ROWS).rows()
    at = find_header(rows, expected)
    first = 0 if at is None else at + 1
    if first >= len(cells):
        raise InputError(f"{source} has no rows of data in sheet {name!r}")
    if at is not None:
        warn_if_data(rows[at], expected, f"{source}, row {numbers[at]}")
    cells.columns = column_names(() if at is None else rows[at], cells.width)
    return cells[first:], numbers[first:]


def _chosen(book: fastexcel.ExcelReader, source: str, sheet: str | int) -> str:
    names = book.sheet_names
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if key(name) == key(str(sheet)):
            return name
    raise InputError(
        f"sheet= (--sheet) is {sheet!r}, but the sheets of {source} are {', '.join(names)}"
    )


def _only(book: fastexcel.ExcelReader, source: str, expected: Collection[str]) -> str:
    """The one sheet that looks most like the table, as opposed to notes or an empty sheet."""
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    wanted, scores = {words(name) for name in expected} - {""}, {}
    for name in book.sheet_names:
        sheet = book.load_sheet(name, header_row=None, dtypes="string")
        rows = _non_blank(sheet.to_polars().head(SAMPLE_ROWS))[0].rows()
        at = find_header(rows, expected)
        named = at is not None and any(words(cell) in wanted for cell in rows[at])
        scores[name] = (bool(value_columns(rows)), sheet.visible == "visible", named, bool(rows))
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise InputError(
            f"{source} has several sheets; choose one with sheet= (--sheet): {', '.join(best)}"
        )
    return best[0]


def _cells(book: fastexcel.ExcelReader, name: str, mark: str) -> pl.DataFrame:
    def load(kind: Literal["string", "float", "datetime"]) -> pl.DataFrame:
        return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()

    columns = []
    # As text a number keeps only nine decimals, so its digits come from a second reading.
    serials = load("datetime") if mark == "," else None
    for text, number in zip(load("string"), load("float"), strict=True):
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        cells = number.cast(pl.String).zip_with(rounded, text)
        if serials is not None:
            # Only a true number converts to a date; text such as 1.234 must keep its point.
            numeric = number.is_not_null() & (serials[text.name].is_not_null() | (number >= 1_000))
            cells = cells.str.replace(".", ",", literal=True).zip_with(numeric, cells)
        if not cells.str.starts_with("1900-").any():  # else they are durations of over a day
            cells = cells.str.strip_prefix(_DAY_ZERO)
        columns.append(cells.alias(text.name))
    return pl.DataFrame(columns)


def _non_blank(cells: pl.DataFrame) -> tuple[pl.DataFrame, np.ndarray]:
    if cells.is_empty():
        return cells, np.empty(0, int)
    cells = cells.select(pl.all().fill_null("").str.strip_chars())
    comment = pl.first().str.starts_with("# ") & (pl.sum_horizontal(pl.all() != "") == 1)
    kept = cells.select(pl.any_horizontal(pl.all() != "") & ~comment).to_series()
    cells = cells.filter(kept)
    used = [column for column in cells if (column != "").any()]
    return pl.DataFrame(used), np.flatnonzero(kept.to_numpy()) + 1
