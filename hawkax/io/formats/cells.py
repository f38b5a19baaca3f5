"""What every format is read into."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats.header import column_names


class Cells(NamedTuple):
    """Columns, where each row stands in the file, and what the format says of them.

    Attributes:
        lines: the number of each row, as a `row_word` of the file.
        decimal: the decimal mark, if the format fixes it.
        counts_epochs: whether the format's usual way to write a date is a count since 1970.
        day_zero: the date of a spreadsheet's serial number 0.
        trials: how many sequences there are, if each has a line of its own.
        skipped: the lines that were left out as units, totals or a footer.
        time: the columns that give the time, by the part of a date that each holds.
        epoch_units: by column, the unit in which it counts from 1970.
        defaults: options of `read_events` that hold unless the user gives them.
        windows: a row for each trial, with its "start_time", "stop_time" and other columns.
        aliases: other names by which the columns may be asked for.
        optional: columns in which a blank means that the value was not stated.
        remarks: what else a summary should say of how the file was read.
    """

    columns: pl.DataFrame
    lines: np.ndarray
    row_word: str = "row"
    separator: str = ","
    decimal: str | None = None
    guessed_encoding: str | None = None
    counts_epochs: bool = False
    day_zero: str = "1899-12-30"
    trials: int | None = None
    skipped: tuple[int, ...] = ()
    time: Mapping[str, str] = MappingProxyType({})
    epoch_units: Mapping[str, str] = MappingProxyType({})
    defaults: Mapping[str, Any] = MappingProxyType({})
    windows: pl.DataFrame | None = None
    aliases: Mapping[str, str] = MappingProxyType({})
    optional: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, columns: Sequence[pl.Series], source: str, **facts: Any) -> "Cells":
        """With rows counted from 1. A column with an empty name is named by its position."""
        if not columns or not len(columns[0]):
            raise InputError(f"{source} has no rows of data")
        names = column_names([column.name for column in columns], len(columns))
        frame = pl.DataFrame([column.alias(n) for column, n in zip(columns, names, strict=True)])
        return cls(frame, np.arange(1, len(frame) + 1), **facts)

    @classmethod
    def of_trials(cls, trials: Sequence[Sequence[str]], lines: Any, **facts: Any) -> "Cells":
        """From each trial's times, and the line that it is on."""
        trial = np.repeat(np.arange(len(trials)), [len(times) for times in trials])
        times = pl.Series([time for times in trials for time in times], dtype=pl.String)
        frame = pl.DataFrame({"trial": trial, "time": times})
        return cls(frame, np.asarray(lines)[trial], trials=len(trials), **facts)
