"""Dates that are spread over columns, or written as numbers."""

import numpy as np
import polars as pl

from hawkax.io import zones
from hawkax.io.missing_year import with_years
from hawkax.io.table import Table
from hawkax.io.time_names import PARTS, Name

Parts = dict[str, str]  # a column for each of some PARTS, or for "date" or "clock"
RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (1, 366.999),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 60.999),
    "millisecond": (0, 999),
    "microsecond": (0, 999_999),
}
ORDER = ("year", "month", "day", "hour", "minute", "second", "millisecond")
_MICROSECONDS = {"hour": 36e8, "minute": 6e7, "second": 1e6, "millisecond": 1e3, "microsecond": 1}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def named_parts(table: Table, names: list[str]) -> dict[str, Parts]:
    """By stem, the columns that are named as parts of a date, and mostly hold such values."""
    found: dict[str, Parts] = {}
    for name in names:
        said = Name.of(name)
        if said.is_aside or not said.part:
            continue
        own = found.setdefault(said.stem, {})
        # After an hour, "mm" is a minute. Before one, a lone "m" or "s" is something else.
        roles = [role for role, spellings in PARTS.items() if said.part in spellings]
        roles = roles[::-1] if "hour" in own else roles
        for role in (role for role in roles if role not in own and fits(table, name, role)):
            if len(said.part) > 1 or (_is_year(table, name) if role == "year" else own):
                own[role] = name
            break
    return {stem: own for stem, own in found.items() if own}


def unnamed_parts(table: Table, names: list[str]) -> Parts:
    """A run of columns whose values could only be a year, a month, a day, an hour and so on."""
    for first in (k for k, name in enumerate(names) if _is_year(table, name)):
        found: Parts = {}
        for role, name in zip(ORDER[:6], names[first:], strict=False):
            values = table.sample(name)
            if role == "hour" and table.kind(name) == "clock":
                return found | {"clock": name}
            if not fits(table, name, role) or (role != "second" and np.any(values % 1)):
                break
            if role == "second" and np.ptp(values) < 30:  # more likely a magnitude
                break
            found[role] = name
        if "minute" in found:
            return found
    return {}


def fits(table: Table, name: str, role: str) -> bool:
    """Whether most of a column is in a part's range. The rest are reported when it is read."""
    if role == "month" and table.kind(name) is None:
        return _month_numbers(table.text(name)[:50]).is_not_null().mean() > 0.9  # type: ignore[operator, return-value]
    values, (low, high) = table.sample(name), RANGES[role]
    whole = role in ("month", "day")
    inside = (values >= low) & (values <= high) & (not whole or values % 1 == 0)
    return bool(len(values) and np.mean(inside) > 0.9)


def is_packed_clock(table: Table, name: str) -> bool:
    """Whether a column is like 2130 for 21:30, or 213005, and so unlike a count of seconds."""
    values = table.sample(name)
    if not len(values) or values.min() < 0 or not 100 <= values.max() <= 240_000:
        return False
    seconds = values.max() > 2400
    valid = (values % 100 < 60) & (values // 100 % 100 < 60) & (seconds or values % 1 == 0)
    return bool(np.mean(valid) > 0.98)


def assemble(table: Table, parts: Parts) -> np.ndarray:
    """The dates that some columns give between them."""
    date, clock = parts.get("date"), parts.get("clock")
    is_written = date is not None and table.kind(date) != "number"
    zoned = zones.local_days(table, date) if date and is_written and len(parts) > 1 else None
    if date and clock and is_written and zoned is None:
        return table.joined(date, clock, _unpacked(table, clock))
    values = {role: values_of(table, n, role) for role, n in parts.items() if role in RANGES}
    if zoned is not None:
        days = zoned
    elif date is not None:
        days = table.times(date) if is_written else serial_dates(table, date)
    else:
        days = _days(table, parts, values)
    if clock is None:
        offsets = sum(values[role] * size for role, size in _MICROSECONDS.items() if role in values)
        stamps = days + np.rint(offsets).astype("timedelta64[us]")
    else:
        stamps = table.at_clock(days, clock, _unpacked(table, clock))
    return stamps if zoned is None or date is None else zones.in_utc(table, date, stamps)


def _unpacked(table: Table, clock: str) -> pl.Series | None:
    """A column like 2130 or 213005, as text like 21:30:05; None if it is not numbers."""
    if table.kind(clock) != "number":
        return None
    packed, written = table.numbers(clock), table.spread(clock).str.len_bytes()
    has_seconds = packed.max() > 2400 or (packed.dtype.kind != "f" and (written == 6).all())
    hours, rest = np.divmod(packed * (1 if has_seconds else 100), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    valid = (packed >= 0) & (hours * 100 + minutes <= 2400) & (minutes < 60) & (seconds < 61)
    table.require(clock, valid, "is not a time of day like 2130")
    whole, micro = np.divmod(np.rint(seconds * 1e6), 10**6)
    h, m, s, f = (
        pl.Series(own.astype(int)).cast(pl.String) for own in (hours, minutes, whole, micro)
    )
    return h.str.zfill(2) + ":" + m.str.zfill(2) + ":" + s.str.zfill(2) + "." + f.str.zfill(6)


def is_serial(table: Table, name: str) -> bool:
    """Whether a column's numbers are a spreadsheet's for the years 1927 to 2119."""
    values = table.sample(name)
    return bool(len(values)) and values.min() > 10_000 and values.max() < 80_000


def serial_dates(table: Table, name: str) -> np.ndarray:
    """To the millisecond, as a spreadsheet shows them."""
    days = table.numbers(name)
    table.require(name, np.abs(days) < 3e6, "is not a spreadsheet's date")
    return np.datetime64(table.file.day_zero) + np.rint(days * 864e5).astype("timedelta64[ms]")


def epoch_unit(table: Table, name: str) -> str | None:
    """The unit in which a column's numbers would be counts from 1970 to between 1976 and 2100.

    If the format states one, that.
    """
    if stated := table.file.epoch_units.get(name):
        return stated
    values = table.sample(name)
    for unit, size in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if len(values) and 2e8 * size < np.median(values) and np.abs(values).max() < 4.1e9 * size:
            return unit
    return None


def epoch_dates(table: Table, name: str, unit: str) -> np.ndarray:
    """Whole counts stay exact, and others are kept to the microsecond."""
    counts = table.numbers(name)
    size = np.timedelta64(1, unit) / np.timedelta64(1, "us")  # type: ignore[call-overload]
    table.require(name, np.abs(counts * size) < 9e15, "is not a count since 1970 like the others")
    if counts.dtype.kind != "f":
        return counts.astype(np.int64).astype(f"datetime64[{unit}]")
    return np.rint(counts * size).astype(np.int64).astype("datetime64[us]")


def _is_year(table: Table, name: str) -> bool:
    values = table.sample(name)
    return bool(len(values)) and values.min() >= 1000 and values.max() < 2200


def _month_numbers(text: pl.Series) -> pl.Series:
    return text.str.to_lowercase().str.head(3).replace_strict(_MONTHS, range(1, 13), default=None)


def values_of(table: Table, name: str, role: str) -> np.ndarray:
    """A column's numbers, which must lie in the range of that part of a date."""
    if role == "month" and table.kind(name) is None:
        values = _month_numbers(table.text(name)).fill_null(0).to_numpy()
    else:
        values = table.numbers(name)
    table.require(name, (values >= RANGES[role][0]) & (values <= RANGES[role][1]), f"is no {role}")
    return values


def _days(table: Table, parts: Parts, values: dict[str, np.ndarray]) -> np.ndarray:
    months = values.get("month", np.ones(1))
    years = values["year"] if "year" in values else with_years(months, values["day"], table.year)
    if "month" in values and np.any(years % 1):  # a decimal year may be rounded up into the next
        years = np.where((months == 12) & (years % 1 < 0.1), years - 1, years)
    years = np.floor(years).astype(int)
    years = years + (years.max() < 100) * np.where(years < 50, 2000, 1900)
    unit, role = ("M", "day") if "day" in values else ("Y", "day of year")
    first = (
        ((years - 1970) * 12 + np.asarray(months, int) - 1)
        .astype("datetime64[M]")
        .astype(f"datetime64[{unit}]")
    )
    days = first + np.rint((values[role] - 1) * 864e8).astype("timedelta64[us]")
    table.require(
        parts[role], days.astype(first.dtype) == first, "is not a day of that month or year"
    )
    return days
