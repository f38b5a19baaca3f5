"""NumPy's files, Parquet and data frames, whose columns have types already."""

import io
import math
import tokenize
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats import archives
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.header import words

_MOST_COLUMNS = 10_000


def read_parquet(data: bytes, source: str) -> Cells:
    """A Parquet file's columns."""
    try:
        return Cells.of(pl.read_parquet(io.BytesIO(data)).get_columns(), source)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{source} is a damaged Parquet file") from None


def read_npy(data: bytes, source: str) -> Cells:
    """One list of times, a matrix of columns, or a structured array."""
    return Cells.of(_columns("", _array(data, source), source), source, decimal=".")


def read_npz(data: bytes, names: list[str], source: str, expected: Collection[str]) -> Cells:
    """The arrays that are as long as the one that the caller expects, or else as the longest."""
    arrays = {name[:-4]: _array(archives.member(data, name, source), source) for name in names}
    columns = [c for name, a in arrays.items() if a.ndim for c in _columns(name, a, source)]
    wanted = {words(name) for name in expected}
    named = [column for column in columns if words(column.name) in wanted]
    length = max(map(len, named or columns), default=0)
    if not named and len({len(column) for column in columns if len(column) > 2}) > 1:
        listed = ", ".join(column.name for column in columns[:30])
        raise InputError(
            f"{source} has arrays of several lengths; choose one with time= (--time): {listed}"
        )
    return Cells.of([column for column in columns if len(column) == length], source, decimal=".")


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
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return _series(name, column.to_numpy())
    cells = zip(column.astype(object), column.isna(), strict=True)
    return pl.Series(name, [None if blank else str(cell) for cell, blank in cells], pl.String)


def _array(data: bytes, source: str) -> np.ndarray:
    """Without `np.load`, which would allocate whatever the header asks for."""
    file, form = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            first = form.read_magic(file) == (1, 0)
            shape, by_column, dtype = (
                form.read_array_header_1_0 if first else form.read_array_header_2_0
            )(file)
        if not dtype.hasobject:
            flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
            return flat.reshape(shape, order="F" if by_column else "C")
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError):
        raise InputError(f"{source} is a damaged NumPy file") from None
    raise InputError(f"{source} holds pickled objects, which are never loaded; save plain arrays")


def _columns(name: str, array: np.ndarray, source: str) -> list[pl.Series]:
    if array.dtype.names:
        return [c for field in array.dtype.names for c in _columns(field, array[field], source)]
    if array.size == max(array.shape, default=1) or not array.size:
        return [_series(name, array.ravel())]
    if array.ndim > 2 or array.shape[1] > _MOST_COLUMNS:
        raise InputError(f"{source} holds an array of shape {array.shape}; give one event a row")
    return [_series(name and f"{name} {k}", column) for k, column in enumerate(array.T, 1)]


def _series(name: str, values: np.ndarray) -> pl.Series:
    kind = values.dtype.kind
    if kind in "Mm":
        if np.any(np.abs(values[~np.isnat(values)].astype(f"{kind}8[D]").astype(int)) > 3e6):
            raise InputError(f"column {name or 1} holds a time that is thousands of years away")
        exact = np.datetime_data(values.dtype) in (("ns", 1), ("us", 1))
        values = values if exact else values.astype(f"{kind}8[us]")
    elif kind == "f" and values.itemsize != 4:
        values = values.astype(float)
    elif kind not in "iufb":
        text = np.char.decode(values, "utf-8", "replace") if kind == "S" else values
        return pl.Series(
            name, [str(cell).encode(errors="replace").decode() for cell in text], pl.String
        )
    return pl.Series(name, np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
