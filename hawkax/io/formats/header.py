"""Telling a table's header from the titles above it and the data below."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from hawkax.core.errors import warn
from hawkax.io.numerals import MISSING

SAMPLE_ROWS = 200
SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"

# Looser than the parsers, so that a mistyped first value is reported, not taken for a header.
_VALUE = re.compile(
    r"[-+\u2212]?(?:[.,]?\d|inf(?:inity)?$)|(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+\d)"
    r"|(?:[a-z]+\W+)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d+\W*\d"
    f"|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)

_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[T ]00:00(?::00)?)?|\d{4}-\d\d")
FEWEST_DATES = 5  # in a table with a column for each

Rows = Sequence[Sequence[str]]


def key(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> str:
    """The words of a name, less any unit in brackets: "EventTime (s)" gives "event time"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|\(.*?\)|\[.*?\]", " ", name)
    return key(re.sub(r"[\W_]+", " ", key(spaced)))


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a marker of a missing one."""
    return bool(cell) and (cell.lower() in MISSING or _VALUE.match(cell) is not None)


def usual_width(rows: Rows) -> int:
    """The commonest number of cells, not counting rows of one cell, which may be titles."""
    counts = Counter(len(row) for row in rows if len(row) > 1)
    return max(counts, key=lambda width: (counts[width], width), default=1)


def value_columns(rows: Rows) -> list[int]:
    """The columns that mostly hold numbers or dates."""
    lower = rows[len(rows) // 2 :]  # clear of the titles
    columns = ([row[k] for row in lower if k < len(row)] for k in range(usual_width(rows)))
    return [
        k
        for k, cells in enumerate(columns)
        if 2 * sum(map(is_value, cells)) >= max(1, sum(map(bool, cells)))
    ]


def find_header(rows: Rows, expected: Collection[str] = ()) -> int | None:
    """The position of the header among the first non-blank rows, or None if there is none.

    A row that holds one of the `expected` names is preferred. Failing that it is the first of
    the fullest rows above the data: a later one might be a bad row, which must be reported.
    """
    numeric, width = value_columns(rows), usual_width(rows)
    wanted = {words(name) for name in expected} - {""}
    named, above, in_data = [], [], False
    for at, row in enumerate(rows):
        if _names_dates(row) and at + 1 < len(rows) and not _names_dates(rows[at + 1]):
            return at
        values = [k for k, cell in enumerate(row) if is_value(cell)]
        if any(
            words(cell) in wanted and k not in values and (k in numeric or not values)
            for k, cell in enumerate(row)
        ):
            named.append((len(values), -_fullness(row), at))
        filled = [k for k in numeric if k < len(row) and row[k]]
        like_data = 2 * len(set(values) & set(filled)) >= max(1, len(filled))
        starts_with_value = is_value(next(filter(None, row), ""))
        if like_data and starts_with_value and (len(row) == width or len(values) == len(row)):
            break
        in_data |= like_data and _fullness(row) > width / 2
        if any(row) and not in_data:
            above.append((len(row) != width, -_fullness(row), at))
    return min(named or above)[2] if named or above else None


def warn_if_data(header: Sequence[str], expected: Collection[str], place: str) -> None:
    """A bare list's first value, if mistyped as "about 3", cannot be told from a column's name."""
    name, *others = header
    if not others and re.search(r"(?<!\w)\d", name) and key(name) not in map(key, expected):
        warn(f"{place}: {name!r} is taken as the column's name; if it is a value, correct it")


def column_names(header: Sequence[str], width: int) -> list[str]:
    """A distinct name for every column: "column 3" for an unnamed one, "x (2)" for a repeat."""
    names: dict[str, None] = {}
    for k in range(width):
        name = base = " ".join(header[k].split()) if k < len(header) else ""
        name, copies = name or f"column {k + 1}", 1
        while name in names:
            copies += 1
            name = f"{base or 'column'} ({copies})"
        names[name] = None
    return list(names)


def _names_dates(row: Sequence[str]) -> bool:
    """Whether most of a row is distinct dates, as over a table with a column for each."""
    dates = {cell for cell in row if _DATE.fullmatch(cell)}
    return len(dates) >= max(FEWEST_DATES, len(row) / 2)


def _fullness(row: Sequence[str]) -> int:
    # Data frame libraries leave the name of their index column blank.
    return len(row) if row[1:] and all(row[1:]) else sum(map(bool, row))
