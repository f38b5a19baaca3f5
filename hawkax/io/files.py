"""Opening a file, or a data frame, as a table."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.io.formats import archives, arrays, documents
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.decoding import decode
from hawkax.io.formats.delimited import read_delimited
from hawkax.io.formats.excel import read_excel
from hawkax.io.formats.trials import read_trials
from hawkax.io.table import Table
from hawkax.io.timestamps import DATE_ORDERS

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_table(
    path: Any,
    *,
    expected: Collection[str] = (),
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a data frame, or a file in any format. A file's content decides, not its name.

    Args:
        expected: column names that the caller will look for. They tell a header from a title.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: the code page of a text file that has no byte-order mark.
        sheet: a worksheet's name, or its position counting from 0.
    """
    if date_order is not None:
        date_order = validate.choice("date_order= (--date-order)", date_order, DATE_ORDERS)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal= (--decimal) must be "." or ",", not {decimal!r}')
    kinds = {
        kind.__name__
        for kind in type(path).__mro__
        if kind.__module__.startswith(("pandas", "polars"))
    }
    if kinds & {"DataFrame", "LazyFrame", "Series"}:
        found = arrays.read_frame(path, source := "the data frame")
    else:
        data = archives.unpacked(_contents(path), source := os.fspath(path))
        found = _cells(data, source, expected, decimal, encoding, sheet)
    rows = np.arange(len(found.columns))
    return Table(source, found, rows, found.decimal or decimal, date_order)


def _cells(
    data: bytes, source: str, expected: Collection[str], decimal: Any, encoding: Any, sheet: Any
) -> Cells:
    names = archives.members(data, source) or []
    if archives.is_workbook(names) or data.startswith(_OLD_WORKBOOK):
        return read_excel(data, source, expected, sheet, decimal or ".")
    if sheet is not None:
        raise InputError(f"sheet= (--sheet) is given, but {source} is not an Excel workbook")
    if names:
        return arrays.read_npz(data, names, source, expected)
    if data.startswith(b"\x93NUMPY"):
        return arrays.read_npy(data, source)
    if data.startswith(b"PAR1") and b"\0" in data:
        return arrays.read_parquet(data, source)
    floats = len(data) / 2 + 12 * max(data.count(b"\n"), data.count(b"\r", 0, 2**24))
    require_memory(floats, f"reading {source}", "convert it to Parquet, or read part of it")
    text, guess = decode(data, source, encoding)
    if documents.is_xml(text):
        found = documents.read_quakeml(text, source)
    elif documents.is_json(text):
        found = documents.read_json(text, source, expected)
    else:
        found = read_trials(text, source, decimal) or read_delimited(
            text, source, expected, decimal
        )
    return found._replace(guessed_encoding=guess)


def _contents(path: Any) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must be the name of a file or a data frame, not a {type(path).__name__}"
        )
    try:
        file = Path(os.path.expanduser(path))
        if file.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        require_memory(file.stat().st_size / 2, f"reading {path}", "read part of it")
        return file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
