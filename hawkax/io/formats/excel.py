"""A worksheet, as columns of text that remember their row numbers."""

import datetime as dt
import re
from collections.abc import Collection
from typing import Literal

import fastexcel
import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats import archives, margins
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.header import (
    SAMPLE_ROWS,
    column_names,
    find_header,
    key,
    value_columns,
    warn_if_data,
    words,
)

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_ELAPSED = re.compile(rb'formatCode="[^"]*\[[hms]+\]|xf numFmtId="46"')
_LONGEST = dt.timedelta(days=3650)  # of a duration, which Excel stores as a date in its first years


def read(file: File) -> Cells | None:
    """The columns, with numbers written with the user's decimal mark."""
    if not (archives.is_workbook(file.members) or file.data.startswith(_OLD_WORKBOOK)):
        return None
    data, source, expected, sheet = file.data, file.source, file.expected, file.sheet
    mark = file.decimal or "."
    try:
        book = fastexcel.read_excel(data)
        name = _chosen(book, source, sheet) if sheet is not None else _only(book, source, expected)
        cells = _cells(
            book, name, mark, bool(_ELAPSED.search(_part(data, "xl/styles.xml", source)))
        )
    except (fastexcel.FastExcelError, pl.exceptions.PolarsError):
        raise InputError(f"{source} is damaged, encrypted or not an Excel workbook") from None
    cells, numbers = _non_blank(cells)
    _refuse_lost_rows(data, source, book.sheet_names.index(name), numbers)
    rows = cells.head(SAMPLE_ROWS).rows()
    at = find_header(rows, expected)
    first = 0 if at is None else at + 1
    if first >= len(cells):
        raise InputError(f"{source} has no rows of data in sheet {name!r}")
    if at is not None:
        warn_if_data(rows[at], expected, f"{source}, row {numbers[at]}")
    cells.columns = column_names(() if at is None else rows[at], cells.width)
    start = first + (
        at is not None and first + 1 < len(cells) and margins.is_units(cells.row(first), rows)
    )
    tail = slice(max(start + 1, len(cells) - margins.MOST_FOOTER_ROWS), None)
    apart = list(np.diff(numbers, prepend=0)[tail] > 1)
    stop = len(cells) - margins.footer_length(cells[tail].rows(), apart, rows)
    skipped = tuple(np.append(numbers[first:start], numbers[stop:]).tolist())
    found = Cells(cells[start:stop], numbers[start:stop], skipped=skipped)
    is_1904 = re.search(rb'date1904="(?:1|true)"', _part(data, "xl/workbook.xml", source))
    return found._replace(day_zero="1904-01-01") if is_1904 else found


def _part(data: bytes, name: str, source: str) -> bytes:
    """A file within an .xlsx workbook, for what the reader of cells does not tell."""
    return (
        archives.member(data, name, source)
        if name in (archives.members(data, source) or ())
        else b""
    )


def _refuse_lost_rows(data: bytes, source: str, sheet: int, kept: np.ndarray) -> None:
    """A formula with an error or with no stored value is read as blank, and so may its row be."""
    link = re.findall(
        rb'<(?:\w+:)?sheet [^>]*?:id="([^"]+)"', _part(data, "xl/workbook.xml", source)
    )[sheet : sheet + 1]
    links = _part(data, "xl/_rels/workbook.xml.rels", source)
    if not link or not (
        entry := re.search(rb'<Relationship [^>]*Id="%s"[^>]*>' % re.escape(link[0]), links)
    ):
        return
    target = re.findall(rb'Target="(?:/xl/)?([^"]+)"', entry[0])[0].decode(errors="replace")
    unstored = rb'(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
    empty = rb'<c r="[A-Z]+(\d+)"(?:[^>]*t="e"|%s)' % unstored
    rows = np.array(re.findall(empty, _part(data, f"xl/{target}", source)), int)
    if len(lost := np.setdiff1d(rows, kept)):
        raise InputError(
            f"{source}, row {lost[0]}: a formula has an error or no stored value ({len(lost):,} "
            "rows in all); open the workbook in a spreadsheet, correct it, and save it"
        )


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


def _cells(book: fastexcel.ExcelReader, name: str, mark: str, has_durations: bool) -> pl.DataFrame:
    def load(kind: Literal["string", "float", "datetime", "duration"]) -> pl.DataFrame:
        return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()

    columns = []
    # As text a number keeps only nine decimals, so its digits come from a second reading.
    serials = load("datetime") if mark == "," else None
    for text, number, span in zip(load("string"), load("float"), load("duration"), strict=True):
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        cells = number.cast(pl.String).zip_with(rounded, text)
        if serials is not None:
            # Only a true number converts to a date; text such as 1.234 must keep its point.
            numeric = number.is_not_null() & (serials[text.name].is_not_null() | (number >= 1_000))
            cells = cells.str.replace(".", ",", literal=True).zip_with(numeric, cells)
        spans = span.drop_nulls()
        if (
            len(spans)
            and (spans < _LONGEST).all()
            and (has_durations or (spans < _LONGEST / 60).any())
        ):
            cells = _elapsed(span).zip_with(span.is_not_null(), cells)
        columns.append(cells.alias(text.name))
    return pl.DataFrame(columns)


def _elapsed(spans: pl.Series) -> pl.Series:
    """As hours:minutes:seconds."""
    hours, rest = spans.dt.total_hours(), spans.dt.total_milliseconds() % 3_600_000
    return hours.cast(pl.String).str.zfill(2) + (rest * 10**6).cast(pl.Time).dt.to_string(
        ":%M:%S%.f"
    )


def _non_blank(cells: pl.DataFrame) -> tuple[pl.DataFrame, np.ndarray]:
    if cells.is_empty():
        return cells, np.empty(0, int)
    cells = cells.select(pl.all().fill_null("").str.strip_chars())
    comment = pl.first().str.starts_with("# ") & (pl.sum_horizontal(pl.all() != "") == 1)
    kept = cells.select(pl.any_horizontal(pl.all() != "") & ~comment).to_series()
    cells = cells.filter(kept)
    used = [column for column in cells if (column != "").any()]
    return pl.DataFrame(used), np.flatnonzero(kept.to_numpy()) + 1
