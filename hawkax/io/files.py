"""Opening a file as a table, whatever its format."""

import io
import os
from collections.abc import Collection
from pathlib import Path

import numpy as np
import polars as pl

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.io.decoding import decode
from hawkax.io.delimited import read_delimited
from hawkax.io.excel import read_excel
from hawkax.io.header import column_names
from hawkax.io.table import Table
from hawkax.io.timestamps import DATE_ORDERS

_PARQUET = b"PAR1"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


def read_table(
    path: str | os.PathLike[str],
    *,
    expected: Collection[str] = (),
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a CSV, TSV, Parquet or Excel file, or a bare list. Its content decides, not its name.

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
    data, source = _contents(path), os.fspath(path)
    separator, guess, row_word = ",", None, "row"
    if data.startswith(_WORKBOOKS):
        cells, lines = read_excel(data, source, expected, sheet, decimal or ".")
    elif sheet is not None:
        raise InputError(f"sheet= (--sheet) is given, but {source} is not an Excel workbook")
    elif data.startswith(_PARQUET) and b"\0" in data:
        cells = _read_parquet(data, source)
        lines = np.arange(1, len(cells) + 1)
    else:
        text, guess = decode(data, source, encoding)
        cells, lines, separator = read_delimited(text, source, expected, decimal)
        row_word = "line"
    return Table(
        source,
        cells,
        lines,
        rows=np.arange(len(cells)),
        row_word=row_word,
        separator=separator,
        decimal=decimal,
        date_order=date_order,
        guessed_encoding=guess,
    )


def _contents(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}")
    try:
        file = Path(os.path.expanduser(path))
        if file.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        data = file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if data.startswith(_COMPRESSED):
        raise InputError(f"{path} is compressed; unpack it first")
    return data


def _read_parquet(data: bytes, source: str) -> pl.DataFrame:
    try:
        cells = pl.read_parquet(io.BytesIO(data))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{source} is a damaged Parquet file") from None
    if cells.is_empty():
        raise InputError(f"{source} has no rows of data")
    cells.columns = column_names(cells.columns, cells.width)
    return cells
