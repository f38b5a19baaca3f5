"""How a text file divides into cells, and which separator it uses."""

import functools
import re
from collections.abc import Collection

import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats.header import find_header, is_value, usual_width, value_columns
from hawkax.io.numerals import is_number
from hawkax.io.timestamps import is_date

QUOTED = r'"(?:[^"]|"")*"'
SPACES = " "
# Stands for the separator of a one-column file; text files do not hold it.
NO_SEPARATOR = "\x1f"
# The comma is last because it also occurs inside numbers and dates.
_CANDIDATES = "\t;|,"


def cell_pattern(separator: str) -> str:
    """A regular expression for one cell. A quote counts only if it wraps the whole cell."""
    padding = "" if separator == SPACES else " *"
    return rf"(?:{padding}{QUOTED}{padding}|[^{separator}\n]*)"


@functools.cache
def _cell_and_separator(separator: str) -> re.Pattern[str]:
    gap = " +" if separator == SPACES else f"[{separator}]"
    return re.compile(f"({cell_pattern(separator)}){gap}")


def split(record: str, separator: str) -> list[str]:
    """The cells of one record, trimmed and unquoted."""
    if separator == SPACES:
        record = record.replace("\t", " ").strip()
    cells = (cell.strip() for cell in _cell_and_separator(separator).findall(record + separator))
    return [
        cell[1:-1].replace('""', '"').strip() if re.fullmatch(QUOTED, cell) else cell
        for cell in cells
    ]


def find_separator(
    lines: list[str], source: str, expected: Collection[str], decimal: str | None
) -> str:
    """The separator of a file that begins with `lines`, none of them blank or a comment."""
    first = next((at for at, line in enumerate(lines) if is_value(line.strip(' "'))), 0)
    last = max((at for at, line in enumerate(lines) if is_value(line.strip(' "'))), default=0)
    if last - first > len(lines) - last + 3:  # a footer's commas separate nothing
        lines = lines[: last + 1]
    header, body = lines[first - 1] if first else None, lines[first:]
    bare = [re.sub(QUOTED, "", line) for line in lines]
    present = [mark for mark in _CANDIDATES if any(mark in line for line in bare[first:])]
    cells = pl.Series([split(line, NO_SEPARATOR)[0] for line in body], dtype=pl.String)
    one_value_a_line = 2 * (is_number(cells) | is_date(cells)).sum() >= len(body)
    if not present:
        return SPACES if _is_spaced(header, body, cells, one_value_a_line) else NO_SEPARATOR
    if present == [","] and one_value_a_line:
        if header is not None:
            return "," if "," in bare[first - 1] else NO_SEPARATOR
        if not cells.str.contains(r"^[^,]*[0-9],[0-9]+(\.[0-9]+)?$").all() or decimal == ",":
            return NO_SEPARATOR
        if decimal is None:
            raise InputError(
                f"{source}: {body[0].strip()!r} could be one value or two; give decimal= "
                '(--decimal) as "," for a decimal comma or "." for two columns'
            )
    return max(present, key=lambda separator: _plausibility(lines, separator, expected))


def _is_spaced(header: str | None, body: list[str], cells: pl.Series, whole: bool) -> bool:
    rows = [split(line, SPACES) for line in body]
    if 2 * sum(len(row) > 1 for row in rows) <= len(rows) or not value_columns(rows):
        return False
    if not whole:
        # Otherwise they are dates that cannot be read.
        dated = is_date(
            pl.Series([cell for row in rows[:5] for cell in row], dtype=pl.String)
        ).any()
        return (
            ":" not in body[0]
            or _has_names(header, rows)
            or (dated and (usual_width(rows) > 2 or ":" in rows[0][0]))
        )
    # What remains is dates, or numbers such as 1 234 that could also be two columns.
    return not is_date(cells).any() and (header is None or _has_names(header, rows))


def _has_names(header: str | None, rows: list[list[str]]) -> bool:
    names = split(re.sub(r"\(.*?\)", "", header or ""), SPACES)
    return len(names) == usual_width(rows)


def _plausibility(lines: list[str], separator: str, expected: Collection[str]) -> tuple[bool, ...]:
    rows = [row for line in lines if any(row := split(line, separator))]
    at, width = find_header(rows, expected), usual_width(rows)
    body = rows[at or 0 :]
    return (
        2 * sum(len(row) > 1 for row in body) > len(body),
        at is None or len(rows[at]) > 1,
        at is None or len(rows[at]) == width,
        bool(value_columns(rows)),
    )
