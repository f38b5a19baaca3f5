"""Rows within a table that are not data: units under the header; totals and a footer at the end."""

import re
from collections.abc import Sequence

from hawkax.io.formats.header import Rows, is_value, value_columns

MOST_FOOTER_ROWS = 20
_UNIT = re.compile(
    r"-|[(\[].*[)\]]|utc|gmt|iso ?8601|[ymdhs:/. t-]{6,}z?|[mnuµk]?[sm]|h|d|secs?|mins?|hrs?|m[lwb]"
    r"|(?:milli|micro|nano)?(?:second|minute|hour|day|year|met(?:er|re))s?(?: since .*)?|deg.*|°.?",
    re.IGNORECASE,
)
_CLOSING = re.compile(
    r"(?:grand |sub)?totals?\b|sum(?:me)?\b|gesamt|number of|count\b|mean\b|average\b|sources?\b"
    r"|notes?\b|end of|generated|downloaded|exported|copyright|©"
    r"|\(?[\d,]+ (?:rows?|events|records)\b"
    r"|</\w+>|[-=_*]{3}",
    re.IGNORECASE,
)


def is_units(row: Sequence[str], rows: Rows) -> bool:
    """Whether the row under a header gives the units of the columns of `rows`."""
    cells = [row[k] for k in value_columns(rows) if k < len(row)]
    return any(map(_UNIT.fullmatch, cells)) and not any(re.match(r"[-+.]?\d", c) for c in cells)


def footer_length(tail: Rows, apart: list[bool], rows: Rows) -> int:
    """How many of the last rows are totals or remarks. A mistyped row of data is neither.

    Args:
        apart: for each of the `tail`, whether a blank line comes before it.
    """
    numeric, found = value_columns([r for r in rows if not _CLOSING.match(" ".join(r))] or rows), 0
    for at in range(len(tail) - 1, -1, -1):
        row = tail[at]
        filled = [k for k, cell in enumerate(row) if cell]
        values = [k for k in numeric if k < len(row) and is_value(row[k])]
        closing = _CLOSING.match(" ".join(row).strip()) is not None
        if (
            not numeric
            or not filled
            or (len(values) == len(numeric))
            or (is_value(row[filled[0]]) and not closing)
        ):
            break
        prose = not values and len(" ".join(row).split()) > 2
        if closing or (apart[at] and prose):
            found = len(tail) - at
    return found
