"""Named arrays as a table, for the formats that hold a program's variables."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.header import words
from hawkax.io.time_names import Name

_MOST_COLUMNS = 10_000
# An array; a frame's columns; or a list with the times of each trial.
Variable = np.ndarray | pl.DataFrame | list[np.ndarray]


def table_of(variables: Mapping[str, Variable], file: File) -> Cells:
    """The columns that are as long as the one that the caller expects, or else as the longest.

    Beside a list of trials, a column is kept if it has a value for each.
    """
    columns = [own for name, each in variables.items() for own in _flat(name, each, file.source)]
    ragged = {name: own for name, own in variables.items() if isinstance(own, list)}
    sizes = {own.name: len(own) for own in columns}
    sizes |= {name: sum(map(len, own)) for name, own in ragged.items()}
    timed = [n for n in sizes if Name.of(n).hints and sizes[n] > 2]
    named = _among(sizes, file.times) or timed or list(ragged) or _among(sizes, file.expected)
    rivals = {sizes[n] for n in named or sizes if sizes[n] > 2}
    if len(rivals) > 1 and not _among(sizes, file.times):
        raise InputError(
            f"{file.source} has arrays of several lengths; choose one with time= (--time): "
            + ", ".join(list(sizes)[:30])
        )
    best = max(named or sizes, key=sizes.__getitem__, default="")
    if best not in ragged:
        kept = [own for own in columns if len(own) == sizes.get(best)]
        return Cells.of(_shortened(kept, file), file.source, decimal=".")
    lengths = list(map(len, ragged[best]))
    trial = np.repeat(np.arange(len(lengths)), lengths)
    kept = [
        as_series(name, np.concatenate(own))
        for name, own in ragged.items()
        if list(map(len, own)) == lengths
    ]
    kept += [own.gather(trial) for own in columns if len(own) == len(lengths)]
    kept = [pl.Series("trial", trial), *_shortened(kept, file)]
    is_timed = sum(sizes[name] == sizes[best] for name in ragged) == 1
    time = {"time": kept[1].name} if is_timed else {}
    return Cells.of(kept, file.source, decimal=".", trials=len(lengths), time=time)


def _among(names: Collection[str], wanted: Collection[str]) -> list[str]:
    """The names that are asked for, in full or without the structure that holds them."""
    keys = {words(part) for name in wanted for part in (name, *name.split("+"))}
    return [name for name in names if {words(name), words(name.rpartition(".")[2])} & keys]


def _shortened(columns: list[pl.Series], file: File) -> list[pl.Series]:
    """Without the names of the structures that hold them, unless they are asked for with those."""
    short = [own.name.rpartition(".")[2] for own in columns]
    is_asked = any(own.name in file.expected and "." in own.name for own in columns)
    if is_asked or len(set(short)) < len(short):
        return columns
    return [own.alias(name) for own, name in zip(columns, short, strict=True)]


def _flat(name: str, variable: Any, source: str) -> list[pl.Series]:
    if isinstance(variable, pl.DataFrame):
        return [own.alias(f"{name}.{own.name.replace('.', '_')}") for own in variable]
    if isinstance(variable, list) or not variable.ndim:
        return []
    is_table = variable.size == max(variable.shape) or (
        variable.ndim == 2 and variable.shape[1] <= _MOST_COLUMNS
    )
    return columns_of(name, variable, source) if is_table else []


def columns_of(name: str, array: np.ndarray, source: str) -> list[pl.Series]:
    """Those of a vector, a matrix or a structured array."""
    if array.dtype.names:
        return [c for field in array.dtype.names for c in columns_of(field, array[field], source)]
    if array.size == max(array.shape, default=1) or not array.size:
        return [as_series(name, array.ravel())]
    if array.ndim > 2 or array.shape[1] > _MOST_COLUMNS:
        raise InputError(f"{source} holds an array of shape {array.shape}; give one event a row")
    return [as_series(name and f"{name} {k}", column) for k, column in enumerate(array.T, 1)]


def as_series(name: str, values: np.ndarray) -> pl.Series:
    """A column of numbers, dates or durations; or of text, for anything else."""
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
