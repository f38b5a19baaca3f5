"""Reading a record of events from a file."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.tabular import as_matrix
from hawkax.hawkes.records.clock import Clock, comparable, time_of_day
from hawkax.hawkes.records.events import Events

if TYPE_CHECKING:
    from hawkax.io.table import Table


def read_events(
    path: Any,
    *,
    time: str | None = None,
    unit: str | None = None,
    where: Mapping[str, Any] | None = None,
    sequence: str | None = None,
    types: str | None = None,
    marks: str | None = None,
    locations: Sequence[str] | None = None,
    counts: str | Sequence[str] | None = None,
    cumulative: bool | None = None,
    missing_bins: str = "auto",
    region: Any = None,
    geographic: bool | None = None,
    start: Any = None,
    end: Any = None,
    watched: Any = None,
    gaps: Any = None,
    ties: str = "spread",
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Events:
    """Read events, one a row, from a file or from a pandas or Polars frame.

    A file may be delimited text, a bare list, one trial a line, Parquet, Excel, JSON, GeoJSON,
    QuakeML or NumPy's, and may be compressed. Column names are matched whatever their letter
    case and stray spaces.

    Args:
        time: the column of times: numbers, dates or durations. An obvious one is found.
            "day+clock" or "yr+mo+dy+hr+mn" joins several.
        unit: what dates are converted to ("day" by default). For numbers it only names their unit.
        where: the rows to keep, as in `{"type": "earthquake", "mag": [">=3", "<5"]}`. A row must
            equal one of a column's plain values and pass all of its comparisons.
        sequence: the column that says which sequence an event is in. Sequences are ordered by
            their labels, which become `sequence_labels`.
        types, marks, locations: a column of labels, one of numbers, and a list of coordinates.
            A mark that is blank, NA or NaN is missing.
        counts: a column of whole numbers. A row is then a bin, which runs to the next time, and
            may be labelled by a week or a month. A list gives a column for each type. A table with
            a column for each date is read as counts unasked, with a type for each row.
        cumulative: whether the counts are running totals. By default they are if they hardly ever
            fall, with a warning.
        missing_bins: where evenly spaced bins lack a row, their counts are "unknown" or "zero", or
            are part of the "next" or the "previous" row. "auto" decides by the rows beside them.
        region: a (lower, upper) pair for each coordinate, or the corners of a polygon; by default
            the least rectangle that holds the locations.
        geographic: whether the coordinates are longitude and latitude. By default their names
            decide, and they are put in that order.
        start, end: the window, as numbers, dates, or text holding either. With dates, "14:30" is
            that time of day in UTC, on each sequence's own day.
        watched: how long each sequence was watched, from `start` or else its first event.
        gaps: (start, end) pairs of stretches that were not watched, in the same forms.
        ties: "spread" keeps equal times for a fit to spread out, "merge" makes them one event,
            and "error" refuses them.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: the code page of a text file that has no byte-order mark.
        sheet: a worksheet's name, or its position counting from 0.

    Raises:
        InputError: with the line and column of a bad cell, or the option that settles a doubt.
    """
    return _Columns(path, None, dict(locals())).events(slice(None))


class Group(NamedTuple):
    """One label's events, or why it has none; and the `where` that would read them alone."""

    label: Any
    where: dict[str, Any]
    events: Events | InputError


def read_groups(path: str | os.PathLike[str], by: str, **options: Any) -> list[Group]:
    """The events of each label in column `by`, in order. The options are those of `read_events`."""
    found, groups = _Columns(path, by, options), []
    table, name = found.table, found.named["by"]
    labels, codes = table.categories(name, fold_case=True)
    # Conditions on this column are met by the label already, and more values would widen it.
    where = {k: v for k, v in options.get("where", {}).items() if table.find(k, "--where") != name}
    for label, rows in zip(labels.tolist(), _rows_by_code(codes), strict=True):
        try:
            events: Events | InputError = found.events(rows)
        except InputError as error:
            events = error
        groups.append(Group(label, where | {name: [f"=={label}"]}, events))
    return groups


class _Columns:
    """A file's columns, found and converted, from which any of its rows make a record."""

    def __init__(self, path: Any, by: str | None, options: dict[str, Any]) -> None:
        # These load Polars, which importing hawkax must not.
        from hawkax.io import binned
        from hawkax.io.count_series import MISSING_BINS
        from hawkax.io.files import read_table
        from hawkax.io.filters import select_rows
        from hawkax.io.table import listing
        from hawkax.io.time_column import find_time
        from hawkax.io.time_names import TIME_NAMES

        given: dict[str, Any] = {k: v for k, v in (options | {"by": by}).items() if v is not None}
        roles = {
            role: given[role] for role in ("sequence", "types", "marks", "by") if role in given
        }
        axes = given.get("locations", ())
        axes = [axes] if isinstance(axes, str) else list(axes)
        expected = [str(n) for n in (given.get("time"), *roles.values(), *axes) if n is not None]
        counts = given.get("counts", ())
        expected += map(str, counts if isinstance(counts, list | tuple) else str(counts).split(","))
        missing = validate.choice("missing_bins", given.get("missing_bins", "auto"), MISSING_BINS)
        if not isinstance(cumulative := given.get("cumulative"), bool | np.bool_ | None):
            raise InputError(f"cumulative must be True or False, not {cumulative!r}")
        formats = {name: given.get(name) for name in ("date_order", "decimal", "encoding", "sheet")}
        table = read_table(path, expected=[*expected, *TIME_NAMES], **formats)
        self.named = {role: table.find(name, f"{role}= (--{role})") for role, name in roles.items()}
        axes = [table.find(name, "locations= (--locations)") for name in axes]
        axes, self.settings = _oriented(axes, given.get("region"), given.get("geographic"))
        self.table = table = select_rows(table, given["where"]) if "where" in given else table
        self.trials = table.file.trials
        taken = [*self.named.values(), *axes, *["trial"] * (self.trials is not None)]
        dated = None if "time" in given else binned.date_columns(table)
        counted = (
            dated[0] if dated else binned.count_columns(table, counts) if "counts" in given else []
        )
        if not counted and (cumulative or missing != "auto"):
            raise InputError("cumulative and missing_bins describe counts; give counts= (--counts)")
        taken += counted
        used: list[str]
        if dated:
            times, used, self.words = np.tile(dated[1], (len(table), 1)), [], "the columns' names"
            free = [name for name in table.names if name not in taken]
            if not {"types", "sequence"} & set(roles) and (
                name := binned.label_column(table, free)
            ):
                self.named["types"] = name
        else:
            when = given.get("time"), taken, given.get("unit")
            times, used, self.words = find_time(table, *when, of_bins=bool(counted))
        if skipped := table.file.skipped:
            self.words += f"; skipped {table.file.row_word} {listing(skipped, 5)}"
        if not counted:
            binned.warn_if_counts(table, times, [n for n in table.names if n not in taken + used])
        self.tidying = (table.source, bool(dated), cumulative, missing) if counted else None
        start, end = (_bound(given.get(side), side, table, times) for side in ("start", "end"))
        if used:
            _check_window(table, used[0], times, start, end)
        self.settings |= {
            "start": start,
            "end": end,
            "gaps": _bound(given.get("gaps"), "gaps", table, times),
        }
        self.settings["watched"] = _bound(given.get("watched"), "watched", table, np.zeros(0))
        self.settings |= {name: given[name] for name in ("unit", "ties") if name in given}
        self.columns: dict[str, np.ndarray] = {"times": times}
        if "types" in self.named:
            labels, codes = table.categories(self.named["types"], fold_case=True)
            self.columns["types"] = labels[codes]
        if "marks" in roles:
            self.columns["marks"] = table.numbers(self.named["marks"], or_missing=True)
        if counted:
            self.columns["counts"] = binned.counts_in(table, counted)
        if len(counted) > 1 and not dated:
            if "types" in roles:
                raise InputError("each column of counts is a type, so leave out types= (--types)")
            self.columns["types"] = np.tile(counted, (len(table), 1))
        if axes:
            self.columns["locations"] = np.column_stack([table.numbers(name) for name in axes])
        self.sequences = table.categories(self.named["sequence"]) if "sequence" in roles else None

    def events(self, rows: Any) -> Events:
        columns: dict[str, Any] = {role: values[rows] for role, values in self.columns.items()}
        if self.trials is not None and self.sequences is None:
            cuts = np.searchsorted(self.table.numbers("trial")[rows], np.arange(1, self.trials))
            columns = {role: np.split(values, cuts) for role, values in columns.items()}
        elif self.sequences is not None:
            labels, codes = self.sequences[0], self.sequences[1][rows]
            parts = _rows_by_code(codes)
            columns = {role: [values[part] for part in parts] for role, values in columns.items()}
            columns["sequence_labels"] = labels[np.unique(codes)].tolist()
        events = Events(**(self._binned(columns) if self.tidying else columns | self.settings))
        events._time_from = self.words
        return events

    def _binned(self, columns: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `Events`, from rows that each have one or more counts."""
        from hawkax.io.binned import as_bins

        labels = {name: columns.pop(name) for name in {"sequence_labels"} & set(columns)}
        if not isinstance(columns["times"], list):
            columns = {role: [values] for role, values in columns.items()}
        if {"marks", "locations"} & set(columns):
            raise InputError("counts cannot have marks or locations; leave those out")
        flat = {
            role: [
                np.broadcast_to(own.reshape(len(own), -1), counts.shape).ravel()
                for own, counts in zip(parts, columns["counts"], strict=True)
            ]
            for role, parts in columns.items()
        }
        found, given = as_bins(flat, *self.tidying), self.settings  # type: ignore[misc]
        if "gaps" in found and given["gaps"] is not None:
            clock = Clock.for_stamps(found["times"][0], given.get("unit"))
            both = (clock.read(own["gaps"], "gaps").reshape(-1, 2) for own in (found, given))
            given = given | {"gaps": np.vstack(list(both))}
        if given["watched"] is not None:
            found.pop("end", None)
        return found | labels | {name: own for name, own in given.items() if own is not None}


def _rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _oriented(axes: list[str], region: Any, geographic: Any) -> tuple[list[str], dict[str, Any]]:
    """The coordinates in order, and their settings. Names can say that they are geographic."""
    from hawkax.io.formats.header import words

    if geographic is None:
        names = [words(name).replace(" ", "") for name in axes]
        longitude = [name.startswith(("lon", "lng")) for name in names]
        latitude = [name.startswith("lat") for name in names]
        geographic = longitude == latitude[::-1] and sorted(latitude) == [False, True]
        if geographic and latitude[0]:
            axes = axes[::-1]
            if region is not None:  # corners, or else a pair of bounds for each coordinate
                region = np.flip(table := as_matrix("region", region), int(len(table) > 2))
    return axes, {"region": region, "geographic": geographic}


def _bound(value: Any, name: str, table: "Table", times: np.ndarray) -> Any:
    from hawkax.io.values import as_time

    if isinstance(value, list | tuple):
        return [_bound(item, name, table, times) for item in value]
    is_clock_time = name in ("start", "end") and time_of_day(value) is not None
    if not isinstance(value, str) or (is_clock_time and times.dtype.kind == "M"):
        return value
    option, dated = f"{name}= (--{name.removesuffix('s')})", times.dtype.kind == "M"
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
            table.require(name, inside(*comparable(times, bound)), problem, remedy)
