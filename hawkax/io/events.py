"""Reading a record of events from a file."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes.events import Events

if TYPE_CHECKING:
    from hawkax.io.table import Table


def read_events(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    unit: str | None = None,
    where: Mapping[str, Any] | None = None,
    sequence: str | None = None,
    types: str | None = None,
    marks: str | None = None,
    locations: Sequence[str] | None = None,
    region: Any = None,
    geographic: bool | None = None,
    start: Any = None,
    end: Any = None,
    ties: str = "spread",
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Events:
    """Read events, one a row, from a CSV, TSV, Parquet or Excel file, or from a bare list.

    Column names are matched whatever their letter case and stray spaces.

    Args:
        time: the column of times: numbers, dates or durations. An obvious one is found.
            "day+clock" joins a column of dates to a column of times of day.
        unit: what dates are converted to ("day" by default). For numbers it only names their unit.
        where: the rows to keep, as in `{"type": "earthquake", "mag": [">=3", "<5"]}`. A row must
            equal one of a column's plain values and pass all of its comparisons.
        sequence: the column that says which sequence an event is in. Sequences are ordered by
            their labels, which become `sequence_labels`.
        types, marks, locations: a column of labels, one of numbers, and a list of coordinates.
        region: a (lower, upper) pair for each coordinate; by default the least that holds them.
        geographic: whether the coordinates are longitude and latitude. By default their names
            decide, and they are put in that order.
        start, end: the window, as numbers, dates, or text holding either.
        ties: "spread" keeps equal times for a fit to spread out; "error" refuses them.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: the code page of a text file that has no byte-order mark.
        sheet: a worksheet's name, or its position counting from 0.

    Raises:
        InputError: with the line and column of a bad cell, or the option that settles a doubt.
    """
    # These load Polars, which importing hawkax must not.
    from hawkax.io.files import read_table
    from hawkax.io.filters import select_rows
    from hawkax.io.header import words
    from hawkax.io.time_column import TIME_NAMES, find_time

    axes = [locations] if isinstance(locations, str) else list(locations or ())
    roles = {"sequence": sequence, "types": types, "marks": marks}
    expected = [str(name) for name in (time, *roles.values(), *axes) if name is not None]
    table = read_table(
        path,
        expected=[*expected, *TIME_NAMES],
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    named = {
        role: table.find(name, f"{role}= (--{role})")
        for role, name in roles.items()
        if name is not None
    }
    axes = [table.find(name, "locations= (--locations)") for name in axes]
    if geographic is None:
        names = [words(name).replace(" ", "") for name in axes]
        longitude, latitude = (
            [n.startswith(("lon", "lng")) for n in names],
            [n.startswith("lat") for n in names],
        )
        geographic = longitude == latitude[::-1] and sorted(latitude) == [False, True]
        if geographic and latitude[0]:
            axes, region = axes[::-1], None if region is None else region[::-1]
    if where is not None:
        table = select_rows(table, where)
    time, clock = find_time(table, time, [*named.values(), *axes])

    times = table.times(time, clock)
    start, end = _bound(start, "start", table, times), _bound(end, "end", table, times)
    _check_window(table, time, times, start, end)
    columns: dict[str, Any] = {"times": times}
    if "types" in named:
        labels, codes = table.categories(named["types"], fold_case=True)
        columns["types"] = labels[codes]
    if "marks" in named:
        columns["marks"] = table.numbers(named["marks"])
    if axes:
        columns["locations"] = np.column_stack([table.numbers(name) for name in axes])
    if "sequence" in named:
        labels, codes = table.categories(named["sequence"])
        order, cuts = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]
        columns = {role: np.split(values[order], cuts) for role, values in columns.items()}
        columns["sequence_labels"] = labels.tolist()
    return Events(
        **columns, region=region, geographic=geographic, start=start, end=end, unit=unit, ties=ties
    )


def _bound(value: Any, name: str, table: "Table", times: np.ndarray) -> Any:
    from hawkax.io.values import as_time

    if isinstance(value, list | tuple):
        return [_bound(item, name, table, times) for item in value]
    if not isinstance(value, str):
        return value
    option, dated = f"{name}= (--{name})", times.dtype.kind == "M"
    bound = as_time(value, option, table, dated=dated)
    if dated and isinstance(bound, int):
        first, last = (
            int(t.astype("datetime64[Y]").astype(int)) for t in (times.min(), times.max())
        )
        if first - 10 <= bound - 1970 <= last + 10:
            raise InputError(
                f"{option} is {value!r}, which could be a year or a time since the first event; "
                f"write {bound}-01-01 or {bound}.0"
            )
    return bound


def _check_window(table: "Table", name: str, times: np.ndarray, start: Any, end: Any) -> None:
    """Report an event outside the window by its line, where that takes no change of units."""
    dated = times.dtype.kind == "M"
    plain = times.dtype.kind in "iuf" and np.abs(times).max() <= 2**53
    for side, bound, inside in (("start", start, np.greater_equal), ("end", end, np.less_equal)):
        number = isinstance(bound, int | float) and abs(bound) <= 2**53
        if (dated and isinstance(bound, np.datetime64)) or (plain and number):
            problem = f"is outside the window that {side}= (--{side}) sets"
            remedy = "widen the window, or leave such rows out with where= (--where)"
            table.require(name, inside(times, bound), problem, remedy)
