"""Reading a record of events from a file."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.tabular import as_matrix
from hawkax.hawkes.records.clock import Clock, as_stamps, comparable, time_of_day, unit_name
from hawkax.hawkes.records.events import Events

if TYPE_CHECKING:
    from hawkax.io.table import Table

_ROLES = "sequence", "types", "marks", "by"
_OF_FORMATS = ["date_order", "decimal", "encoding", "sheet", "year", "pattern", "sample_rate"]
_OF_FORMATS += ["sequence"]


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
    dates: bool | None = None,
    intervals: bool | None = None,
    year: int | None = None,
    pattern: str | None = None,
    sample_rate: float | None = None,
) -> Events:
    """Read events, one a row, from a file or from a pandas or Polars frame.

    A file may be delimited text, a bare list, one trial a line, a log, Parquet, Excel, JSON,
    GeoJSON, QuakeML or NWB; or NumPy's, MATLAB's, Stata's, R's or a spike sorter's; and may be
    compressed. Column names are matched whatever their letter case and stray spaces.

    Args:
        time: the column of times: numbers, dates or durations. An obvious one is found.
            "day+clock" or "yr+mo+dy+hr+mn" joins several.
        unit: what dates are converted to ("day" by default). For numbers it only names their unit.
        where: the rows to keep, as in `{"type": "earthquake", "mag": [">=3", "<5"]}`. A row must
            equal one of a column's plain values and pass all of its comparisons.
        sequence: the column that says which sequence an event is in. Sequences are ordered by
            their labels, which become `sequence_labels`.
        types, marks, locations: a column of labels, one of numbers, and a list of coordinates.
            A mark that is blank, NA or NaN is missing. `types=""` drops a format's own types.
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
        dates: whether numbers are converted to dates, from a count since 1970 or a spreadsheet's.
            By default such a count under a time's name keeps its values, and has its dates too.
        intervals: whether the column holds the waits between events. By default its name decides.
        year: of the earliest date, where none is written.
        pattern: for a log, a regular expression that its entries must match. Its named groups are
            columns. That named `type`, or a lone unnamed one, is the type; and `time` is the time.
        sample_rate: of a spike sorter's samples, in hertz, in place of that in its settings.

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
        from hawkax.io.filters import select_rows
        from hawkax.io.table import listing
        from hawkax.io.time_column import find_time
        from hawkax.io.time_numbers import Told

        given: dict[str, Any] = {k: v for k, v in (options | {"by": by}).items() if v is not None}
        for name in ("cumulative", "dates", "intervals"):
            if not isinstance(given.get(name), bool | np.bool_ | None):
                raise InputError(f"{name} must be True or False, not {given[name]!r}")
        missing = validate.choice("missing_bins", given.get("missing_bins", "auto"), MISSING_BINS)
        table = _opened(path, given)
        given = {**table.file.defaults, **given}
        roles = {role: given[role] for role in _ROLES if given.get(role, "") != ""}
        counts, cumulative = given.get("counts", ()), given.get("cumulative")
        self.named = {role: table.find(name, f"{role}= (--{role})") for role, name in roles.items()}
        axes = [
            table.find(name, "locations= (--locations)") for name in _listed(given, "locations")
        ]
        axes, self.settings = _oriented(axes, given.get("region"), given.get("geographic"))
        self.windows = _chosen_trials(table, given.get("where", {}))
        self.table = table = select_rows(table, given["where"]) if "where" in given else table
        self.trials = None if self.named.get("types") == "trial" else table.file.trials
        epoch: str | None = None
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
            times, used, words = np.tile(dated[1], (len(table), 1)), [], "the columns' names"
            free = [name for name in table.names if name not in taken]
            if not {"types", "sequence"} & set(roles) and (
                label := binned.label_column(table, free)
            ):
                self.named["types"] = label
        else:
            splits = [self.named[role] for role in ("sequence", "by") if role in self.named]
            splits += ["trial"] * (self.trials is not None)
            said = {name: given.get(name) for name in ("time", "unit", "dates", "intervals")}
            told = Told(taken=taken, splits=splits, of_bins=bool(counted))
            told = told._replace(**said)  # type: ignore[arg-type]
            times, used, words, epoch = find_time(table, told)
        self.words = "; ".join([words, *table.file.remarks])
        if skipped := table.file.skipped:
            self.words += f"; skipped {table.file.row_word} {listing(skipped, 5)}"
        if not counted:
            binned.warn_if_counts(table, times, [n for n in table.names if n not in taken + used])
        self.tidying = (table.source, bool(dated), cumulative, missing) if counted else None
        start, end = (_bound(given.get(side), side, table, times) for side in ("start", "end"))
        if self.windows is not None and {"start", "end", "watched"} & set(given):
            raise InputError(f"the trials of {table.source} have windows; leave out start and end")
        if used:
            _check_window(table, used[0], times, start, end)
        self.settings |= {
            "start": start,
            "end": end,
            "gaps": _bound(given.get("gaps"), "gaps", table, times),
        }
        self.settings["watched"] = _bound(given.get("watched"), "watched", table, np.zeros(0))
        self.settings |= {name: given[name] for name in ("unit", "ties") if name in given}
        # Counts since 1970 keep their values, on a clock that knows their dates.
        self.clock = None if epoch is None else Clock(unit_name(epoch), np.datetime64(0, "s"))
        if self.clock is not None:
            bounds = {name: self.settings[name] for name in ("start", "end", "gaps")}
            self.settings |= {k: self.clock.read(v, k) for k, v in bounds.items() if _is_dated(v)}
            self.settings["unit"] = self.clock.unit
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
        settings = self.settings
        if self.trials is not None and self.sequences is None:
            cuts = np.searchsorted(self.table.numbers("trial")[rows], np.arange(1, self.trials))
            columns = {role: np.split(values, cuts) for role, values in columns.items()}
        elif self.windows is not None:
            labels, starts, stops = self.windows
            trial = self.table.numbers("trial")[rows]
            parts = [np.flatnonzero(trial == label) for label in labels]
            columns = {role: [values[part] for part in parts] for role, values in columns.items()}
            settings = self.settings | {"start": starts, "end": stops}
            columns["sequence_labels"] = labels.tolist()
        elif self.sequences is not None:
            labels, codes = self.sequences[0], self.sequences[1][rows]
            parts = _rows_by_code(codes)
            columns = {role: [values[part] for part in parts] for role, values in columns.items()}
            columns["sequence_labels"] = labels[np.unique(codes)].tolist()
        events = Events(**(self._binned(columns) if self.tidying else columns | settings))
        events._time_from = self.words
        if self.clock is not None and events.origin is None:
            events._clock = self.clock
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


def _listed(given: dict[str, Any], option: str) -> list[Any]:
    value = given.get(option, ())
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def _opened(path: Any, given: dict[str, Any]) -> "Table":
    """The table, from a format that knows which columns will be asked for."""
    from hawkax.io.files import read_table
    from hawkax.io.time_names import TIME_NAMES

    names = [str(n) for option in ("time", *_ROLES, "locations") for n in _listed(given, option)]
    names += (part for name in _listed(given, "counts") for part in str(name).split(","))
    where = given.get("where")
    return read_table(
        path,
        expected=[*names, *TIME_NAMES],
        times=[str(given["time"])] if "time" in given else TIME_NAMES,
        filtered=list(map(str, where)) if isinstance(where, Mapping) else (),
        **{name: given.get(name) for name in _OF_FORMATS},
    )


def _chosen_trials(table: "Table", where: Any) -> tuple[np.ndarray, ...] | None:
    """Of a format's own trials that meet the conditions on them: the labels, starts and ends."""
    from hawkax.io.filters import select_rows
    from hawkax.io.formats.cells import Cells
    from hawkax.io.table import Table

    if (windows := table.file.windows) is None or not isinstance(where, Mapping):
        return None
    cells = Cells.of(windows.get_columns(), table.source, row_word="trial")
    own = {k: v for k, v in where.items() if table.find(k, "where= (--where)") in windows.columns}
    kept = select_rows(Table(table.source, cells, np.arange(len(windows)), "."), own)
    return tuple(kept.numbers(name) for name in ("trial", "start_time", "stop_time"))


def _is_dated(bound: Any) -> bool:
    return bound is not None and as_stamps(bound, "a window's end").dtype.kind == "M"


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
