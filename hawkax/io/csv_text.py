"""Writing CSV that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

# Spreadsheets also start cells after semicolons, tabs and line ends, and may trim or unquote them.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[ "]*[=+\-@])""")
_HARMLESS = re.compile(r"[+-]*|[+-]\d*\.?\d+([eE][+-]?\d+)?")


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets a quote mark before it."""
    lines = []
    for row in rows:
        line = io.StringIO()
        csv.writer(line).writerow(map(_as_text, row))  # its own line end makes it quote both kinds
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _as_text(value: Any) -> Any:
    if not isinstance(value, str) or _HARMLESS.fullmatch(value):
        return value
    return _FORMULA.sub(r"\1'", value)
