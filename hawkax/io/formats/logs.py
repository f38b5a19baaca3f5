"""Raw logs and chat exports: an entry for each line that has a time in its usual place."""

import itertools
import re
from collections import Counter

import numpy as np
import polars as pl

from hawkax.core.errors import InputError, warn
from hawkax.io.formats import delimited
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.header import is_value, key
from hawkax.io.formats.log_layout import DATED, LEVEL, OPENING, Layout, find_layout
from hawkax.io.formats.separators import SPACES, split
from hawkax.io.time_names import Name

_SAMPLE_LINES, _FEW_LINES = 400, 12
# A terminal's colours, and the marks of direction that chat exports put before a line.
_UNSEEN = "\x1b\\[[0-9;]*[A-Za-z]|[\u200e\u200f]"
_HARD_SPACE = "[\u00a0\u202f]"
# For spellings that only a log has: a pattern, and what rewrites it as an ordinary date.
_REWRITTEN = {
    "six digits": (r"^(..)(..)(..) (..)(..)(..)$", "20$1-$2-$3 $4:$5:$6"),
    "glog": (r"^.(..)(..)", "$1-$2"),
}


def read(file: File) -> Cells | None:
    """The columns `time` and `line`; `level`, if it is asked for; and the groups of a pattern.

    A file whose times fill whole cells is a table, unless it cannot be read as one.
    """
    head = (own[0] for own in re.finditer(r"[^\n]+", file.text) if own[0].strip())
    sample = _plain(
        pl.Series(list(itertools.islice(head, _SAMPLE_LINES)), dtype=pl.String)
    ).to_list()
    if file.pattern is None and _has_header(sample):
        return None
    layout = None if "<time>" in str(file.pattern) else find_layout(sample, file.source)
    if layout is None and file.pattern is None:
        return None
    if file.pattern is None and layout is not None:
        entries = [own for line in sample if (own := re.match(layout.pattern, line))]
        if not entries:
            return None
        if (separator := _separator(entries, layout)) is not None:
            try:
                return _as_table(file, entries)
            except InputError:
                widths = Counter(len(split(line, separator)) for line in sample)
                is_ragged = separator in " |" or max(widths.values()) < 0.9 * len(sample)
                if not (is_ragged and _are_prose(entries)):
                    raise
        elif not _are_prose(entries) and layout.before == OPENING and not entries[0].start(1):
            return None
    return _entries(file, layout)


def _plain(lines: pl.Series) -> pl.Series:
    return lines.str.replace_all(_UNSEEN, "").str.replace_all(_HARD_SPACE, " ")


def _has_header(lines: list[str]) -> bool:
    """Whether a line of names comes before the data, and has as many cells as most rows."""
    first = next((k for k, line in enumerate(lines) if re.search(r"\d:\d\d|\d{5}|^\d", line)), 0)
    for line, separator in itertools.product(lines[:first][-_FEW_LINES:], "\t;|,"):
        if len(names := split(line, separator)) > 1 and not any(map(is_value, names)):
            widths = [len(split(row, separator)) for row in lines[first : first + _FEW_LINES]]
            if 2 * widths.count(len(names)) >= len(widths):
                return True
    return False


def _separator(entries: list[re.Match[str]], layout: Layout) -> str | None:
    """One under which the times are whole cells: a stamp, or a date and a clock."""
    for separator in ("\t", ";", "|", ",", SPACES):
        if all(_fills_cells(own, separator) for own in entries[:_FEW_LINES]):
            is_spread = separator == SPACES and any(len(own[1].split()) > 2 for own in entries)
            return None if is_spread or "no year" in layout.spelling else separator
    return None


def _fills_cells(entry: re.Match[str], separator: str) -> bool:
    before, after = entry.string[: entry.start(1)], entry.string[entry.end(1) :]
    if "," in entry[1] and separator == SPACES:  # it would be taken for the separator
        return False
    gap = r"\s" if separator == SPACES else rf"\s*[{separator}]\s*"
    is_quoted = before.endswith('"') and after.startswith('"')
    before, after = (before[:-1], after[1:]) if is_quoted else (before, after)
    return bool(re.search(rf"(?:^|{gap})$", before) and re.match(rf"{gap}|\s*$", after)) and (
        separator in entry.string or separator == SPACES
    )


def _are_prose(entries: list[re.Match[str]]) -> bool:
    """Whether most lines have words besides their times."""
    rests = (own.string[: own.start(1)] + " " + own.string[own.end(1) :] for own in entries)
    return 2 * sum(bool(re.search(r"[^\W\d_]{2}", rest)) for rest in rests) > len(entries)


def _as_table(file: File, entries: list[re.Match[str]]) -> Cells:
    """Where spaces divide words into cells by chance, the time is still the log's."""
    found = delimited.read(file)
    if found.separator != SPACES or not _are_prose(entries):
        return found
    if len(found.columns) < len(entries) or not found.columns.columns[0].startswith("column"):
        if _is_named(found, file):
            return found
        raise InputError(f"{file.source} has lines that are no rows of a table")
    at, parts = len(entries[0].string[: entries[0].start(1)].split()), entries[0][1].split()
    roles = ["date", "clock"] if len(parts) == 2 else ["time"]
    return found._replace(time=dict(zip(roles, found.columns.columns[at:], strict=False)))


def _is_named(found: Cells, file: File) -> bool:
    """Whether a table has a header that mentions the time, and so is not a log's banner."""
    return any(Name.of(name).hints or name in file.expected for name in found.columns.columns)


def _entries(file: File, layout: Layout | None) -> Cells:
    lines = pl.Series("line", [file.text]).str.split("\n").explode()
    lines = lines if file.text.isascii() and "\x1b" not in file.text else _plain(lines)
    rows = lines.to_frame().with_row_index("number", 1).filter(pl.col("line") != "")
    remarks = ["in a log"]
    if layout is not None:
        rows = rows.lazy().with_columns(time=pl.col("line").str.extract(layout.pattern)).collect()
        if others := rows["time"].null_count():
            _warn_of_other_times(rows.filter(pl.col("time").is_null()), layout, file.source)
            rows = rows.filter(pl.col("time").is_not_null())
            remarks.append(f"{others:,} lines with no time of their own continue the one before")
        if layout.spelling in _REWRITTEN:
            rows = rows.with_columns(pl.col("time").str.replace(*_REWRITTEN[layout.spelling]))
    if "level" in map(key, (*file.expected, *file.filtered)):
        rows = rows.with_columns(level=pl.col("line").str.extract(rf"\b({LEVEL})\b"))
    defaults = {"unit": "second"} if layout and layout.spelling == "uptime" else {}
    if file.pattern is not None:
        rows = _matching(rows, file.pattern, file.source)
        defaults |= {"types": "type"} if "type" in rows.columns else {}
    if "time" not in rows.columns:
        raise InputError(
            f"no time was found in the lines of {file.source}; give pattern= (--pattern) a group "
            "(?P<time>...) about it"
        )
    return Cells(
        rows.drop("number"),
        rows["number"].to_numpy().astype(np.int64),
        "line",
        decimal=".",
        counts_epochs=True,
        time={"time": "time"},
        defaults=defaults,
        optional=("level",),
        remarks=tuple(remarks),
    )


def _warn_of_other_times(rest: pl.DataFrame, layout: Layout, source: str) -> None:
    """Lines that were taken to continue an entry, but may be entries in another layout."""
    before = OPENING if layout.before == OPENING else r"(?:\S.*)?"
    doubtful = rest.filter(pl.col("line").str.contains(rf"^{before}(?:{DATED})"))
    if len(doubtful):
        number, line = doubtful.select("number", "line").row(0)
        warn(
            f"{len(doubtful):,} lines of {source} hold a time, but not as its entries do, so are "
            f"taken to continue them; the first is line {number}, {line[:60]!r}. If they are "
            "entries, give pattern= (--pattern) with a group (?P<time>...)"
        )


def _matching(rows: pl.DataFrame, pattern: str, source: str) -> pl.DataFrame:
    """The entries that match, with a column for each named group. A lone other one is the type."""
    option = "pattern= (--pattern)"
    try:
        matches = rows["line"].str.contains(str(pattern))
        groups = rows["line"].str.extract_groups(str(pattern)).struct.unnest()
    except pl.exceptions.PolarsError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(
            f"{option} is not a regular expression that can be used: {cause}"
        ) from None
    if not matches.any():
        raise InputError(f"{option} matches no line of {source}")
    if not matches.all():
        warn(
            f"{option} does not match {(~matches).sum():,} lines of {source}, which are left out; "
            f"the first is line {rows['number'].filter(~matches)[0]}"
        )
    unnamed = [name for name in groups.columns if name.isdecimal()]
    if len(unnamed) == 1 and "type" not in groups.columns:
        groups = groups.rename({unnamed[0]: "type"})
    kept = (own for own in groups if not own.name.isdecimal() and own.name != "number")
    return rows.with_columns(*kept).filter(matches)
