"""Deciding what the time of each event is. Nothing else does.

Every way to read a time from the columns is listed, by their values and their names. One that is
clearly best is taken; where two remain, or a part of the date would go unused, the user is asked.
"""

import contextlib
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hawkax.core.errors import InputError, warn
from hawkax.io import date_parts, time_numbers, zones
from hawkax.io.date_parts import ORDER, Parts
from hawkax.io.formats.header import key, words
from hawkax.io.periods import find_periods
from hawkax.io.table import Table, listing
from hawkax.io.time_names import Name
from hawkax.io.time_numbers import Told
from hawkax.io.timestamps import AmbiguousDateError, parse_dates

_OPTION = "time= (--time)"
_IN_A_DAY = ("hour", "minute", "second", "millisecond", "microsecond")
_MARKS = ("mag", "magnitude", "depth", "price", "amplitude")
# How good a reading is: a column that is named as the time; a whole date; a name that hints at it.
_NAMED, _DATED, _HINTED, _ASIDE = 3, 2, 1, 0


class Times(NamedTuple):
    """Numbers, dates or durations; the columns that gave them; and those in words.

    Attributes:
        epoch_unit: if the numbers count from 1970, their unit.
    """

    values: np.ndarray
    columns: list[str]
    words: str
    epoch_unit: str | None = None


class _Reading(NamedTuple):
    parts: Parts  # the role "time" is for a column that stands alone
    rank: int = _NAMED

    def __str__(self) -> str:
        return "+".join(self.parts.values())


def find_time(table: Table, told: Told) -> Times:
    """The times of the rows in use: by the user's word, or else the format's, or else a guess."""
    name, free = told.time, [column for column in table.names if column not in told.taken]
    if told.of_bins:
        is_joined = "+" in str(name) and key(str(name)) not in map(key, table.names)
        given = None if name is None else str(name).split("+") if is_joined else [name]
        chosen = given and [table.find(part, _OPTION) for part in given]
        if found := find_periods(table, chosen, free):
            return Times(*found[:2], f"{' + '.join(found[1])}, as {found[2]}")
    if name is not None:
        parts = _chosen(table, str(name), free)
    else:
        parts = dict(table.file.time) or _settled(table, free, told.splits)
    columns, said = list(parts.values()), " + ".join(parts.values())
    if "time" not in parts:
        values = date_parts.assemble(table, parts)
        lacks_year = table.lacks_year(parts["date"]) if "date" in parts else "year" not in parts
    elif table.kind(columns[0]) == "date":
        values, lacks_year = table.times(columns[0]), table.lacks_year(columns[0])
    else:
        values, how, epoch = time_numbers.read(table, columns[0], told)
        return Times(values, columns, said + how, epoch)
    if told.intervals:
        raise InputError(
            f"intervals= (--intervals) is given, but {said} of {table.source} has dates"
        )
    if lacks_year:
        said += f", taken to begin in {(year := values.min().astype('datetime64[Y]'))}"
        if table.year is None:
            warn(
                f"the dates of {table.source} have no year, and are taken to begin in {year}; "
                "if that is wrong, give year= (--year)"
            )
    return Times(values, columns, said)


def _settled(table: Table, free: list[str], splits: Collection[str]) -> Parts:
    """From all the columns, so that the times do not depend on which others are asked for.

    A column's other use only settles a doubt, or makes each day a sequence with its own clock.
    """
    if len(free) < len(table.names):
        with contextlib.suppress(InputError):
            whole = _found(table, table.names)
            is_free = set(whole.values()) <= set(free)
            if is_free or (len(whole) > 1 and whole.get("date") not in splits):
                return whole
    return _found(table, free)


def _chosen(table: Table, name: str, free: list[str]) -> Parts:
    if "+" not in name or key(name) in map(key, table.names):
        column = table.find(name, _OPTION)
        if table.kind(column) != "clock":
            return {"time": column}
        joined = [r.parts for r in _dated(table, [*free, column]) if column in r.parts.values()]
        return joined[0] if len(joined) == 1 else _alone(table, column, free)
    columns = [table.find(part, _OPTION) for part in name.split("+")]
    last = columns[-1]
    is_clock = table.kind(last) != "number" or date_parts.is_packed_clock(table, last)
    if table.kind(columns[0]) != "number" or date_parts.is_serial(table, columns[0]):
        roles = ["date", *_IN_A_DAY]
    elif len(columns) == 2 or (
        len(columns) > 2 and not date_parts.fits(table, columns[1], "month")
    ):
        roles = ["year", "day of year", *_IN_A_DAY]
    else:
        roles = list(ORDER)
    if len(columns) > len(roles):
        raise InputError(f"{_OPTION} joins {len(columns)} columns, which is more than a date has")
    if is_clock and roles[len(columns) - 1] == "hour":
        roles[len(columns) - 1] = "clock"
    return dict(zip(roles, columns, strict=False))


def _found(table: Table, free: list[str]) -> Parts:
    if len(table.names) == 1:
        if words(column := table.names[0]) in _MARKS:
            raise InputError(
                f"the only column of {table.source} is {column!r}, which is no time; if the times "
                f"were a frame's index, write that too, or else choose it with {_OPTION}"
            )
        return {"time": column}
    dated = _dated(table, free)
    used = {column for reading in dated for column in reading.parts.values()}
    readings = dated + [
        r for column in free if column not in used and (r := _single(table, column, free))
    ]
    best = max((reading.rank for reading in readings), default=_ASIDE)
    if best == _ASIDE and (parts := date_parts.unnamed_parts(table, free)):
        return parts
    top = [reading for reading in readings if reading.rank == best]
    # The fields of a nested object, such as a post's author, give way to the row's own.
    top = [reading for reading in top if "." not in str(reading)] or top
    if len(top) > 1:
        raise InputError(
            f"{table.source} has several columns that could be the time: {listing(top)}; "
            f"choose one with {_OPTION}"
        )
    if not top:
        raise InputError(
            f"{table.source} has no obvious time column; choose one with {_OPTION}, or join "
            f"several as in year+month+day: {listing(table.names)}"
        )
    parts = top[0].parts
    column = next(iter(parts.values()))
    if "time" in parts and column not in used:
        return _alone(table, column, free)
    if not _has_time_of_day(table, parts):
        _refuse_unused_clocks(table, top[0], [c for c in free if c not in used])
    return parts


def _single(table: Table, column: str, free: list[str]) -> _Reading | None:
    """A column of numbers or of elapsed times, if anything suggests that it is the time."""
    own, kind = Name.of(column), table.kind(column)
    if own.is_time:
        return _Reading({"time": column})
    if own.is_interval and kind in ("number", "clock") and not own.is_aside:
        return _Reading({"time": column}, _ASIDE) if own.hints or len(free) == 1 else None
    if own.is_aside or kind is None:
        return None
    is_epoch = kind == "number" and date_parts.epoch_unit(table, column) is not None
    if is_epoch and (own.hints or own.is_stamp):
        return _Reading({"time": column}, _DATED)
    if own.hints or len(free) == 1 or (kind == "clock" and not own.stem):
        return _Reading({"time": column}, _HINTED)
    # With no name to go by, counts since 1970 are in order, and are not a row's number.
    steps = np.diff(table.sample(column)) if is_epoch else np.zeros(0)
    ordered = len(set(steps)) > 4 and (np.all(steps >= 0) or np.all(steps <= 0))
    return _Reading({"time": column}, _ASIDE) if ordered else None


def _dated(table: Table, free: list[str]) -> list[_Reading]:
    """Each column or set of parts that gives a day, with the time of day that goes with it."""
    names, groups = {c: Name.of(c) for c in free}, date_parts.named_parts(table, free)
    days: list[tuple[Parts, Name]] = [
        ({"date": column}, own)
        for column, own in names.items()
        if table.kind(column) == "date" or (own.is_date and date_parts.is_serial(table, column))
    ]
    for group in groups.values():
        for roles in (("year", "month", "day"), ("year", "day of year")):
            if all(role in group for role in roles):
                days.append(({role: group[role] for role in roles}, names[group["year"]]))
                break
    clocks: dict[str, Parts] = {}
    for stem, group in groups.items():
        if "hour" in group:
            clocks[stem] = {role: group[role] for role in _IN_A_DAY if role in group}
    for column, own in names.items():
        packed = own.is_clock and date_parts.is_packed_clock(table, column)
        if (
            (packed or table.kind(column) == "clock")
            and not own.is_aside
            and (own.is_clock or not own.stem)
        ):
            rival = clocks.get(own.stem, {}).get("clock")
            clocks[own.stem] = {"clock": column} if rival is None else {}
    if not days and clocks.get("") and "month" in (group := groups.get("", {})):
        dated = (c for c, own in names.items() if own.is_date and date_parts.fits(table, c, "day"))
        if day_column := group.get("day") or next(dated, None):
            year = {"year": group["year"]} if "year" in group else {}
            days.append(
                (year | {"month": group["month"], "day": day_column}, names[group["month"]])
            )
    found, lone = [], sum(not own.is_aside for _, own in days) == 1
    for day, own in days:
        rank = _ASIDE if own.is_aside else _NAMED if own.is_time else _DATED
        clock = clocks.get(own.stem, clocks.get("", {}) if lone and rank else {})
        if clock and not _has_time_of_day(table, day):
            found.append(
                _Reading(
                    day | clock,
                    max(rank, _NAMED * names[next(iter(clock.values()))].is_time) if rank else rank,
                )
            )
        else:
            found.append(_Reading({"time": day["date"]} if "date" in day else day, rank))
    return _distinct(table, found)


def _distinct(table: Table, readings: list[_Reading]) -> list[_Reading]:
    """Less any reading that only repeats another more coarsely, as a date does a stamp."""
    if len(readings) < 2:
        return readings
    few, stamps = table.keep(np.arange(len(table)) % (1 + len(table) // 200) == 0), {}
    for k, reading in enumerate(readings):
        parts = {"date" if role == "time" else role: c for role, c in reading.parts.items()}
        with contextlib.suppress(InputError):  # reported if it is chosen
            stamps[k] = date_parts.assemble(few, parts).astype("datetime64[us]")
    fineness = {
        k: (len(set(own)), np.sum(own != own.astype("datetime64[s]")), -k)
        for k, own in stamps.items()
    }
    kept = dict(enumerate(readings))
    for fine, coarse in itertools.permutations(stamps, 2):
        same = any(
            np.all(stamps[fine].astype(f"datetime64[{u}]") == stamps[coarse])
            for u in ("us", "ms", "s", "m", "h", "D")
        )
        if same and fine in kept and coarse in kept and fineness[fine] > fineness[coarse]:
            kept[fine] = kept[fine]._replace(rank=max(kept[fine].rank, kept.pop(coarse).rank))
    return list(kept.values())


def _has_time_of_day(table: Table, parts: Parts) -> bool:
    if len(parts) > 1:
        return bool({"hour", "clock"} & set(parts))
    column = next(iter(parts.values()))
    if table.kind(column) == "number":
        return bool(np.any(table.sample(column) % 1))
    if zones.local_days(table, column) is not None:
        return False
    try:
        stamps = np.append(*(parse_dates(table.spread(column), order) for order in ("dmy", "mdy")))
    except AmbiguousDateError:  # some have a zone
        return True
    # A time of day that never changes stands in for an unknown one.
    clocks = np.unique((stamps - stamps.astype("datetime64[D]"))[~np.isnat(stamps)])
    return len(clocks) > 1 or bool(len(table) < 4 and clocks.any())


def _alone(table: Table, column: str, free: list[str]) -> Parts:
    """A column of numbers or clock times, unless it seems to count within the days of another."""
    if table.kind(column) == "number" and date_parts.epoch_unit(table, column):
        return {"time": column}
    if (parts := date_parts.unnamed_parts(table, free)).get("clock") == column:
        return parts
    others = [c for c in free if c != column and not Name.of(c).is_aside]
    days = [
        c
        for c in others
        if table.kind(c) == "date"
        and (table.kind(column) == "clock" or not _has_time_of_day(table, {"date": c}))
    ]
    groups = date_parts.named_parts(table, others).values()
    unused = [[c] for c in days] + [
        [g[r] for r in ("year", "month", "day", "day of year") if r in g] for g in groups
    ]
    for columns in filter(None, unused):
        few = table.keep(np.arange(len(table)) % (1 + len(table) // 2000) == 0)
        if table.kind(column) == "number" and all(table.kind(c) for c in columns):
            # Elapsed times, as beside the dates of an old catalogue, put the days in order.
            calendar = np.lexsort([few.times(column), *(few.times(c) for c in columns[::-1])])
            if np.mean(np.diff(few.times(column)[calendar]) < 0) <= 1 / len(few) ** 1.5:
                continue
        raise InputError(
            f"column {column!r} of {table.source} may count within the days of {listing(columns)}; "
            f"give {_OPTION} as '{'+'.join([*columns, column])}' to join them, or leave those out"
            + f", or as {column!r} for it alone"
            * (table.kind(column) == "number")
        )
    return {"time": column}


def _refuse_unused_clocks(table: Table, day: _Reading, others: list[str]) -> None:
    for column in others:
        own = Name.of(column)
        if not own.is_aside and (
            table.kind(column) == "clock" or (table.kind(column) and (own.is_clock or own.hints))
        ):
            raise InputError(
                f"{table.source}: give {_OPTION} as '{day}' for the dates alone, or as "
                f"'{day}+{column}' to add the time of day"
            )
