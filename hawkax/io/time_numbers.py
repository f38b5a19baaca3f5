"""What the numbers in the column of times stand for, once `time_column` has chosen it.

They may be times as they are, counts since 1970, a spreadsheet's dates, or waits between events.
"""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from hawkax.core.errors import warn
from hawkax.hawkes.records.clock import NANOSECONDS, unit_name
from hawkax.io import date_parts
from hawkax.io.table import Table
from hawkax.io.time_names import Name

_SINCE = 6.3e8  # seconds from 1970 to 1990, before which few records were stamped so
_SERIALS = 25_569, 55_000  # a spreadsheet's numbers for 1970 and 2050
_CODES = {"second": "s", "millisecond": "ms", "microsecond": "us", "nanosecond": "ns"}
_NAMED_UNIT = re.compile(r"(?i)(?:[^a-z]|^)(s|ms|us|ns|sample|frame|tick)s?\W*$")


class Told(NamedTuple):
    """What the user said of the time. Most are options of `read_events`.

    Attributes:
        taken: columns that have another use.
        splits: those of them that divide the rows into sequences or groups.
        of_bins: whether the rows are bins, which a week or a month may label.
    """

    time: str | None = None
    unit: Any = None
    dates: bool | None = None
    intervals: bool | None = None
    taken: Collection[str] = ()
    splits: Collection[str] = ()
    of_bins: bool = False


def read(table: Table, column: str, told: Told) -> tuple[np.ndarray, str, str | None]:
    """The times; words to follow the column's name; and the unit of counts since 1970."""
    own, is_number = Name.of(column), table.kind(column) == "number"
    if told.intervals or (told.intervals is None and _are_intervals(table, column, told)):
        return _added_up(table, column, told), ", as the waits between events", None
    if not is_number or told.dates is False:
        return table.times(column), "", None
    if date_parts.is_serial(table, column) and (own.is_date or told.dates):
        return date_parts.serial_dates(table, column), ", as spreadsheet dates", None
    epoch = date_parts.epoch_unit(table, column)
    if told.dates or (epoch and _become_dates(table, column, epoch, told)):
        named = told.unit and NANOSECONDS[unit_name(told.unit)] <= NANOSECONDS["second"]
        epoch = epoch or (_CODES[unit_name(told.unit)] if named else "s")
        dates = date_parts.epoch_dates(table, column, epoch)
        return dates, f", as {unit_name(epoch)}s since 1970", None
    times = table.times(column)
    if epoch and _are_stamps(table, column, epoch, told):
        return times, f", as {unit_name(epoch)}s since 1970", epoch
    if own.is_time and _SERIALS[0] < times.min() and times.max() < _SERIALS[1]:
        return times, ", as plain numbers (dates=True would take them for a spreadsheet's)", None
    return times, "", None


def _become_dates(table: Table, column: str, epoch: str, told: Told) -> bool:
    """Whether numbers of the right size to count from 1970 are converted, as written dates are."""
    own, size = Name.of(column), told.unit and NANOSECONDS[unit_name(told.unit)]
    if column in table.file.epoch_units or (size and size > NANOSECONDS["second"]):
        return True
    values = table.sample(column)
    if 0 <= values.min() < 0.02 * values.max():  # a clock that started with the record
        return False
    if size and size < NANOSECONDS["second"] and unit_name(told.unit) != unit_name(epoch):
        return False
    is_chosen = told.time is not None or len(table.names) == 1 or own.is_time or own.is_plain
    return table.file.counts_epochs or not is_chosen


def _are_stamps(table: Table, column: str, epoch: str, told: Told) -> bool:
    """Whether numbers that keep their own scale count from 1970: a time's name, and past years."""
    own, named = Name.of(column), _NAMED_UNIT.search(column)
    if (told.unit and unit_name(told.unit) != unit_name(epoch)) or told.of_bins:
        return False
    seconds = table.sample(column) * NANOSECONDS[unit_name(epoch)] / NANOSECONDS["second"]
    next_year = np.datetime64("now", "s").astype(float) + 366 * 86_400
    is_named = (own.is_time or own.hints or own.is_stamp) and (
        not named or named[1].lower() == epoch
    )
    return bool(is_named and seconds.min() > _SINCE and seconds.max() < next_year)


def _are_intervals(table: Table, column: str, told: Told) -> bool:
    """Whether they are in no order and the name says so. A hint in the values gets a warning."""
    if told.of_bins or table.kind(column) != "number":
        return False
    head = table.keep(np.arange(len(table)) < 2000).numbers_or_null(column).drop_nulls().to_numpy()
    steps, own = np.diff(head.astype(float)), Name.of(column)
    if len(steps) < 2 or head.min() < 0 or min(np.mean(steps > 0), np.mean(steps < 0)) < 0.25:
        return False
    if own.is_interval:
        return True
    is_alone = len(table.names) == 1 and not own.is_time and len(steps) >= 50
    if is_alone and np.median(head) < head.max() / 5:
        warn(
            f"the numbers in {table.source} are in no order and are mostly small, so may be the "
            "waits between events; if so, give intervals=True (--intervals), and if not, False"
        )
    return False


def _added_up(table: Table, column: str, told: Told) -> np.ndarray:
    """Over all the file's rows of each sequence, since those that are left out took time too."""
    whole = table.whole()
    if table.kind(column) == "clock":
        waits = whole.times(column)
        kind, waits = waits.dtype, waits.astype(np.int64)
    else:
        waits, kind = whole.numbers(column, or_missing=True).astype(float), np.dtype(float)
    keys = [whole.text(name).alias(f"key {k}") for k, name in enumerate(told.splits)]
    frame = pl.DataFrame([pl.Series("wait", waits, nan_to_null=True), *keys])
    frame = frame.with_columns(all=pl.lit(0))
    groups = [name for name in frame.columns if name != "wait"]
    wait = pl.col("wait")
    is_first = frame.select(pl.int_range(pl.len()).over(groups) == 0).to_series().to_numpy()
    whole.require(column, (waits >= 0) | (is_first & np.isnan(waits)), "is not a wait")
    times = frame.select(wait.fill_null(0).cum_sum().over(groups)).to_series().to_numpy()
    return times.astype(kind)[table.rows]
