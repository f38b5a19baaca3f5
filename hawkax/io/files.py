"""Opening a file, or a data frame, as a table."""

import os
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.io.formats import (
    arrays,
    delimited,
    documents,
    excel,
    frames,
    logs,
    matlab,
    nwb,
    quakeml,
    r_data,
    spike_sorter,
    stata,
    trials,
    zmap,
)
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.table import Table
from hawkax.io.timestamps import DATE_ORDERS

# Each is asked in turn. The first two open the file for themselves, as it may be a folder or vast.
_FORMATS = (spike_sorter, nwb, excel, arrays, frames, matlab, stata, r_data)
_TEXT_FORMATS = (quakeml, documents, trials, logs, delimited)
_OWN_OPTIONS = {
    "sheet": (excel, "an Excel workbook"),
    "pattern": (logs, "a log"),
    "sample_rate": (spike_sorter, "a spike sorter's output"),
}


def read_table(
    path: Any, *, date_order: str | None = None, year: int | None = None, **asked: Any
) -> Table:
    """Read a data frame, or a file in any format. A file's content decides, not its name.

    Args:
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        year: of the earliest date, where none is written.
        asked: the fields of `File`.
    """
    if date_order is not None:
        date_order = validate.choice("date_order= (--date-order)", date_order, DATE_ORDERS)
    if year is not None and not 1000 <= (year := validate.integer("year= (--year)", year)) <= 9000:
        raise InputError(f"year= (--year) must have four digits, not {year}")
    if (decimal := asked.get("decimal")) not in (None, ".", ","):
        raise InputError(f'decimal= (--decimal) must be "." or ",", not {decimal!r}')
    if frames.is_frame(path):
        found = frames.read_frame(path, source := "the data frame")
    elif isinstance(path, str | os.PathLike):
        found = zmap.named(_cells(File(source := os.fspath(path), **asked)))
    else:
        raise InputError(
            f"path must be the name of a file or a data frame, not a {type(path).__name__}"
        )
    rows = np.arange(len(found.columns))
    return Table(source, found, rows, found.decimal or decimal, date_order, year)


def _cells(file: File) -> Cells:
    readings = ((own, own.read(file)) for own in (*_FORMATS, *_TEXT_FORMATS))
    reader, found = next(pair for pair in readings if pair[1] is not None)
    for option, (owner, kind) in _OWN_OPTIONS.items():
        if getattr(file, option) is not None and reader is not owner:
            flag = option.replace("_", "-")
            raise InputError(f"{option}= (--{flag}) is given, but {file.source} is not {kind}")
    return found._replace(guessed_encoding=file.decoded[1]) if reader in _TEXT_FORMATS else found
