"""CSV, TSV and bare lists, as columns of text that remember their line numbers.

Polars' CSV reader pads short rows and does not count lines, so records are found and checked
here first, and it is handed only well-formed ones.
"""

import itertools
import re

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats import margins
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.header import (
    SAMPLE_ROWS,
    SPREADSHEET_ERROR,
    column_names,
    find_header,
    is_value,
    warn_if_data,
)
from hawkax.io.formats.separators import (
    NO_SEPARATOR,
    QUOTED,
    SPACES,
    cell_pattern,
    find_separator,
    split,
)
from hawkax.io.numerals import is_number
from hawkax.io.timestamps import is_date

_COMMENT = r"^\s*[#%]+(?: |$|[-=]{3})"
_DECLARATION = re.compile(r'"?sep=([\t;|,: ])"?[\t;|, ]*\n', re.IGNORECASE)


def read(file: File) -> Cells:
    """The columns, less titles, comments, units and a footer."""
    text, source, expected, decimal = file.text, file.source, file.expected, file.decimal
    if declared := _DECLARATION.match(text):
        text = text[declared.end() - 1 :]
    sample = _sample(text)
    if not sample:
        raise InputError(f"{source} is empty")
    if len(sample) == 1 and (items := _one_line_list(sample[0], decimal)) is not None:
        line = text.split("\n").index(sample[0]) + 1
        return Cells(items.to_frame("column 1"), np.full(len(items), line), "line", NO_SEPARATOR)
    separator = declared[1] if declared else find_separator(sample, source, expected, decimal)
    records = _records(text, separator)
    is_comment = records["text"].str.contains(_COMMENT)
    comments, records = records.filter(is_comment), records.filter(~is_comment)
    if records.is_empty():
        raise InputError(f"{source} is empty")
    rows = [split(record, separator) for record in records["text"][:SAMPLE_ROWS]]
    if (at := find_header(rows, expected)) is None:
        above = comments.filter(pl.col("line") < records["line"][0])["text"]
        header = _commented_header(above, separator, len(rows[0]))
    else:
        header, records, line = rows[at], records[at + 1 :], records["line"][at]
    records, skipped = _trimmed(records, separator, rows, bool(header))
    columns, lines, remarks = _columns(records, header, separator, source, text[-1] == "\n")
    if at is not None:
        warn_if_data(header, expected, f"{source}, line {line}")
    return Cells(columns, lines, "line", separator, skipped=skipped, remarks=remarks)


def _trimmed(
    records: pl.DataFrame, separator: str, rows: list[list[str]], has_header: bool
) -> tuple[pl.DataFrame, tuple[int, ...]]:
    """Without a row of units or a footer; and the lines of those."""
    if len(records) < 2:
        return records, ()
    first = int(has_header and margins.is_units(split(records["text"][0], separator), rows))
    tail = records[first:].tail(margins.MOST_FOOTER_ROWS + 1)
    cells = [split(record, separator) for record in tail["text"][1:]]
    last = len(records) - margins.footer_length(cells, list(np.diff(tail["line"]) > 1), rows)
    return records[first:last], (*records["line"][:first], *records["line"][last:])


def _sample(text: str) -> list[str]:
    """The first lines that are neither blank nor comments."""
    lines = (match[0] for match in re.finditer(r"[^\n]+", text))
    telling = (line for line in lines if line.strip() and not re.match(_COMMENT, line))
    return list(itertools.islice(telling, SAMPLE_ROWS))


def _one_line_list(line: str, decimal: str | None) -> pl.Series | None:
    """The items of a file's only line, if it lists numbers or dates."""
    line = line.strip().strip("[]()").strip(" ,;")
    if not is_value(line.strip("\"'")):
        return None
    gaps = [NO_SEPARATOR, r"\s*;\s*", r"\s*,\s+", r",?\s+", r"\s*,\s*", r"\s*[,;]\s*|\s+"]
    if decimal == ",":
        del gaps[-2:]
    for gap in gaps:
        items = pl.Series(re.split(gap, line)).str.strip_chars("\"' ")
        # Within a list, spaces and commas divide items; they do not group thousands.
        grouped = items.str.contains(r"\s|,.*[,.]" if len(items) > 1 or decimal == "," else r"\s|,")
        if ((is_number(items) & ~grouped) | is_date(items)).all():
            break
    return items


def _records(text: str, separator: str) -> pl.DataFrame:
    """The non-blank records, each with the number of its first line."""
    if separator == SPACES:
        text = text.replace("\t", " ")
    records = _read_csv(f"text\n{text}\n".encode(), NO_SEPARATOR, None)["text"].fill_null("")
    lines = np.arange(1, len(records) + 1)
    if '"' in text and not _is_standard(records, separator).all():  # a cell may span lines
        cell = cell_pattern(separator)
        record = rf"# [^\n]*\n|{cell}(?:[{separator}]{cell})*\n"
        records = pl.Series([text + "\n"]).str.extract_all(record)[0].str.strip_suffix("\n")
        heights = records.str.count_matches("\n", literal=True).to_numpy().astype(np.int64) + 1
        lines = np.cumsum(heights) - heights + 1
    # A lone "" is how a one-column file writes a missing value, so it is not a blank row.
    blank = rf'^[\s{separator}]*$|^(?:\s*(?:"")?\s*[{separator}])+\s*(?:"")?\s*$'
    return pl.DataFrame({"text": records, "line": lines}).filter(~records.str.contains(blank))


def _read_csv(data: bytes, separator: str, quote: str | None) -> pl.DataFrame:
    return pl.read_csv(data, separator=separator, quote_char=quote, infer_schema=False)


def _is_standard(records: pl.Series, separator: str) -> pl.Series:
    """Which records use quotes only as RFC 4180 does."""
    cell = rf'(?:{QUOTED}|[^"{separator}]*)'
    return records.str.contains(rf"^{cell}(?:[{separator}]{cell})*$")


def _commented_header(comments: pl.Series, separator: str, width: int) -> list[str]:
    """The names in a last comment such as "# time,mark", which is how NumPy writes a header."""
    for comment in comments[::-1][:4]:  # a rule, or a line of units, may come between
        names = split(comment.lstrip("#% "), separator)
        worded = re.search(r"\w", comment) and not all(name[:1] in "([" for name in names)
        if len(names) == width > 1 and worded and not any(map(is_value, names)):
            return names
    return []


def _columns(
    records: pl.DataFrame, header: list[str], separator: str, source: str, is_finished: bool
) -> tuple[pl.DataFrame, np.ndarray, tuple[str, ...]]:
    """With their lines and any remark. A file `is_finished` if its last line has an end."""
    may_be_short = bool(header) and separator != SPACES
    texts, separator = _well_formed(records, separator, source)
    unquoted = texts.str.replace_all('"[^"]*"', "")
    widths = unquoted.str.count_matches(separator, literal=True).to_numpy() + 1
    # A row of several cells is data even if it starts with "#": it may hold a hashtag.
    hashed = texts.str.contains(r"^\s*#") & ~texts.str.contains(rf"^\s*{SPREADSHEET_ERROR}")
    kept = ~(hashed.to_numpy() & (widths == 1))
    texts, widths, lines = texts.filter(kept), widths[kept], records["line"].to_numpy()[kept]
    if not len(texts):
        raise InputError(f"{source} has no rows of data")

    width = len(header) or int(widths[0])
    if (widths == widths[0]).all() and not any(header[widths[0] :]):
        surplus = max(int(widths[0]) - width, 0)
        if texts.str.contains(rf"(?:[{separator}]\s*){{{surplus}}}$").all():
            width = int(widths[0])  # the rows and the header differ only by trailing separators
    # A lone cell may be a remark, and an unfinished last line may have been cut within a cell.
    is_short = may_be_short & (widths > 1) & (widths < width) & (widths == width).any()
    is_short[-1] &= is_finished or is_short[:-1].any()
    if (ragged := np.flatnonzero((widths != width) & ~is_short)).size:
        at = int(ragged[0])
        raise InputError(
            f"{source}, line {lines[at]}: the row has {widths[at]} of {width} cells, "
            f"{texts[at][:60]!r}; correct it, or quote any cell that holds the separator"
        )
    # The first line is a stand-in header, so that Polars never has to infer the width.
    top = separator.join(map(str, range(width)))
    data = pl.concat([pl.Series([top]), texts]).str.join("\n").cast(pl.Binary).item()
    columns = _read_csv(data + b"\n", separator, '"')
    columns.columns = column_names(header, width)
    remarks = (
        f"the last cells of {is_short.sum():,} short rows are blank, from line {first}"
        for first in lines[is_short][:1]
    )
    return columns, lines, tuple(remarks)


def _well_formed(records: pl.DataFrame, separator: str, source: str) -> tuple[pl.Series, str]:
    """The records with standard quoting and a one-character separator, and that separator."""
    texts, joiner = records["text"], "\t" if separator == SPACES else separator
    if separator == SPACES:
        odd = texts.str.contains('"', literal=True)
        texts = texts.str.strip_chars().str.replace_all(" +", joiner)
    else:
        odd = ~_is_standard(texts, separator)
    mended = []
    for record, line in records.filter(odd).iter_rows():
        if re.search(rf'(?:^|[{separator}]) *"[^"]+$', re.sub(rf"{QUOTED}(?!\w)", "x", record)):
            raise InputError(f"{source}, line {line}: a quote is opened but not closed; close it")
        escaped = (cell.replace('"', '""') for cell in split(record, separator))
        mended.append(joiner.join(f'"{cell}"' for cell in escaped))
    return texts.clone().scatter(odd.arg_true(), mended) if mended else texts, joiner
