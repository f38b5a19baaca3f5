"""Parquet and data frames, whose columns have types already."""

import contextlib
import io
from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.variables import as_series


def read(file: File) -> Cells | None:
    """A Parquet file's columns."""
    if not (file.data.startswith(b"PAR1") and b"\0" in file.data):
        return None
    try:
        return Cells.of(pl.read_parquet(io.BytesIO(file.data)).get_columns(), file.source)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{file.source} is a damaged Parquet file") from None


def is_frame(value: Any) -> bool:
    """Whether it is a frame or a series of pandas or Polars."""
    return any(
        kind.__module__.startswith(("pandas", "polars"))
        and kind.__name__ in ("DataFrame", "LazyFrame", "Series")
        for kind in type(value).__mro__
    )


def read_frame(frame: Any, source: str) -> Cells:
    """A pandas or Polars frame or series. An index that has a name or holds times is a column."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame | pl.Series):
        return Cells.of([frame] if isinstance(frame, pl.Series) else frame.get_columns(), source)
    frame = frame.to_frame(frame.name or "") if frame.ndim == 1 else frame
    levels = (frame.index.get_level_values(k) for k in range(frame.index.nlevels))
    index = [i for i in levels if (i.name or i.dtype.kind in "Mm") and i.name not in frame.columns]
    pairs = [(level.name or "index", level.to_series()) for level in index] + list(frame.items())
    return Cells.of([_from_pandas(str(name), column) for name, column in pairs], source)


def _from_pandas(name: str, column: Any) -> pl.Series:
    if (zone := getattr(column.dtype, "tz", None)) is not None:
        instants = as_series(name, column.dt.tz_convert(None).to_numpy())
        with contextlib.suppress(pl.exceptions.PolarsError):  # a zone that Polars does not know
            return instants.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
        return instants
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return as_series(name, column.to_numpy())
    cells = zip(column.astype(object), column.isna(), strict=True)
    return pl.Series(name, [None if blank else str(cell) for cell, blank in cells], pl.String)
