"""Dates and clock times in their usual spellings, read as UTC.

Cells are taken apart by regular expressions and put together with integer arithmetic. Unlike
format strings, that copes with a column of mixed spellings and with any year from 1 to 9999.
"""

import datetime as dt
import re

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.missing_year import with_years

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = ["january", "february", "march", "april", "may", "june", "july", "august"]
_MONTH_NAMES += ["september", "october", "november", "december"]
_MONTHS = {name[:n]: k for k, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, None)}
# RFC 2822's names, and others with one meaning. BST and IST have several, so they are refused.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "wet": 0, "west": 1, "cet": 1, "cest": 2}
_ZONES |= {"eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_MONTH = rf"(?<month_name>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?<year>\d{4})"
_SHORT_YEAR = r"'?(?<year>\d{4}|\d\d)"
_FRACTION = r"(?:[.,](?<fraction>\d+))?"
_MILLISECONDS = r"(?:[.,](?<fraction>\d+)|:(?<millisecond>\d{1,3}))?"
_SECONDS = rf"(?::(?<second>\d\d){_FRACTION})?"
_HALF = r"(?:\s*(?<half>[ap])\.?m\.?)?"
_ZONE = (
    rf"\s*(?<zone>{'|'.join(_ZONES)})?"
    r"(?: ?(?<offset>[-+]\d\d?(?::?\d\d)?)(?: ?utc| ?\([^)]*\)|\[[^\]]*\])?)?"
)
_CLOCK = rf"(?<hour>\d\d?)(?::(?<minute>\d\d)(?::(?<second>\d\d){_MILLISECONDS})?)?{_HALF}{_ZONE}"
_THEN = rf"(?:(?:[t_:-]|,?\s+(?:at |- )?|,){_CLOCK})?"
_LATE_OFFSET = r"(?: (?<late_offset>[-+]\d\d:?\d\d))?"
_FULL_CLOCK = rf"(?<hour>\d\d?):(?<minute>\d\d){_SECONDS}{_HALF}{_ZONE}"
_YEARLESS = [
    rf"{_WEEKDAY}{_MONTH} +{_DAY},? +{_FULL_CLOCK}",
    rf"{_WEEKDAY}{_DAY}[-/ ]{_MONTH},? +{_FULL_CLOCK}",
    rf"(?<first>\d\d?)[-/.](?<middle>\d\d?)\.? {_FULL_CLOCK}",
]
_SPELLINGS = [
    # ISO times have a narrow pattern of their own, which is faster to match.
    rf"{_YEAR}-(?<month>\d\d)-(?<day>\d\d)[t ](?<hour>\d\d):(?<minute>\d\d):(?<second>\d\d)"
    rf"{_FRACTION}(?<zone>z)?(?<offset>[-+]\d\d:?\d\d)?",
    rf"{_WEEKDAY}{_YEAR}[-/.年] ?(?<month>\d\d?)[-/.月] ?(?<day>\d\d?)[.日]?{_THEN}",
    rf"{_WEEKDAY}(?<first>\d\d?)(?<mark>[-/.]) ?(?<middle>\d\d?)[-/.] ?"
    rf"(?<last>\d{{4}}|\d\d){_THEN}",
    *_YEARLESS,  # before those in which an hour could pass for a short year
    rf"{_WEEKDAY}{_DAY}\.?(?: of)?[-/ ]*{_MONTH},?[-/ ]*{_SHORT_YEAR}{_THEN}",
    rf"{_WEEKDAY}{_MONTH}[-/ ]*{_DAY}[-/, ]+{_SHORT_YEAR}{_THEN}",
    rf"{_WEEKDAY}{_MONTH} +{_DAY} +{_CLOCK} +{_YEAR}{_LATE_OFFSET}",
    rf"{_YEAR}[-/ ]{_MONTH}[-/ ] ?{_DAY}{_THEN}",
    rf"{_YEAR}[-/](?<month>\d\d)",
    rf"{_MONTH}[- ]{_YEAR}",
    r"(?<year>1[89]\d\d|20\d\d)(?<month>0[1-9]|1[0-2])(?<day>[0-2]\d|3[01])"
    rf"(?:[-t _]?(?<hour>[0-2]\d):?(?<minute>[0-5]\d)(?::?(?<second>[0-6]\d){_FRACTION})?{_ZONE})?",
    rf"{_YEAR}(?<month>\d\d)(?<day>\d\d)[-t _](?<hour>\d\d?):(?<minute>\d\d?):(?<second>\d\d?)"
    rf"{_MILLISECONDS}{_ZONE}",
]
# `\d` would also match the digits of other scripts, which do not convert to integers.
_SPELLINGS = [f"^{spelling}$".replace(r"\d", "[0-9]") for spelling in _SPELLINGS]
_ELAPSED = rf"^(?<hour>\d{{1,6}}):(?<minute>\d\d){_SECONDS}{_HALF}".replace(r"\d", "[0-9]")
_ISO_DURATION = (
    r"^p(?:(?<day>\d{1,6})d)?t(?:(?<hour>\d{1,6})h)?(?:(?<minute>\d{1,8})m)?"
    rf"(?:(?<second>\d{{1,10}}){_FRACTION}s)?$"
).replace(r"\d", "[0-9]")
_UNNAMED_DURATION = re.sub(r"\?<\w+>", "?:", _ISO_DURATION)
# Spellings of large files, which Polars' own parser reads several times as fast.
_QUICK = {
    r"[1-9]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(?:[.,]\d{1,6})?Z?": "%Y-%m-%dT%H:%M:%S%.f",
    r"\d\d/[A-Z][a-z]{2}/[1-9]\d{3}:\d\d:\d\d:[0-5]\d [-+](?:0\d|1[0-4])[0-5]\d": (
        "%d/%b/%Y:%H:%M:%S %z"
    ),
}

_COUNTS = ["year", "month", "day", "hour", "minute", "second", "millisecond"]
_COUNTS += ["first", "middle", "last"]
_FIELDS = (*_COUNTS, "month_name", "fraction", "half", "zone", "offset", "late_offset", "mark")
_NANOSECOND_YEARS = 292


class AmbiguousDateError(InputError):
    """The cell at `position` cannot be read without more information."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position


def is_date(cells: pl.Series) -> pl.Series:
    """Which cells are spelled like a date, possible or not."""
    lower = cells.str.to_lowercase()
    matches = (pl.lit(lower).str.contains(spelling) for spelling in _SPELLINGS)
    return pl.select(pl.any_horizontal(matches)).to_series()


def is_clock(cells: pl.Series) -> pl.Series:
    """Which cells are spelled like a time of day or an elapsed time."""
    return cells.str.to_lowercase().str.contains(f"{_ELAPSED}{_ZONE}$|{_UNNAMED_DURATION}")


def lacks_year(cells: pl.Series) -> bool:
    """Whether every cell is a date and a time of day with no year, as in a system's log."""
    lower = cells.str.to_lowercase()
    matches = (pl.lit(lower).str.contains(f"^{spelling}$") for spelling in _YEARLESS)
    return bool(len(cells) and pl.select(pl.any_horizontal(matches).all()).item())


def parse_dates(cells: pl.Series, order: str | None = None, year: int | None = None) -> np.ndarray:
    """The cells as datetime64 in UTC, with NaT where one is not a date.

    `order` applies to dates such as 01/02/03; without it the whole column must settle the order.
    `year` is that of the earliest date, if none has one.
    """
    if (stamps := _parse_quickly(cells)) is not None:
        return stamps
    fields = _fields(cells, _SPELLINGS)
    if fields["year"].is_null().all() and fields["last"].is_null().all():
        fields = _without_year(fields, order, year)
    elif fields["last"].is_not_null().any():
        fields = _in_order(fields, order or _evident_order(fields))
    _refuse_partial_zones(fields)
    hour, minute, second = pl.col("hour"), pl.col("minute"), pl.col("second")
    ends_day = (hour == 24) & (minute.fill_null(0) + second + pl.col("nanosecond") == 0)
    bare_hour = hour.is_not_null() & minute.is_null() & pl.col("half").is_null()
    valid = _clock_is_valid() & ((hour.fill_null(0) < 24) | ends_day) & ~bare_hour
    seconds = _days(fields) * 86_400 + fields.select(pl.when(valid).then(_seconds())).to_series()
    return _assemble(seconds, fields["nanosecond"], "datetime64")


def parse_durations(cells: pl.Series) -> np.ndarray:
    """Cells like 26:00:05 or P1DT2H5S as timedelta64, with NaT where one is neither."""
    fields = _fields(cells, [f"{_ELAPSED}$", _ISO_DURATION])
    is_iso = pl.lit(cells.str.to_lowercase().str.contains(_ISO_DURATION))
    days = pl.lit(cells.str.extract(r"^[Pp]([0-9]{1,6})[Dd]").cast(pl.Int64).fill_null(0))
    valid = is_iso | (_clock_is_valid() & pl.col("hour").is_not_null())
    seconds = fields.select(pl.when(valid).then(_seconds() + 86_400 * days)).to_series()
    return _assemble(seconds, fields["nanosecond"], "timedelta64")


def _parse_quickly(cells: pl.Series) -> np.ndarray | None:
    """A faster route for a column that is all valid times in one common spelling."""
    for spelling, form in _QUICK.items():
        if all(own.str.contains(f"^{spelling}$").all() for own in (cells[:1], cells)):
            if "T" in form:
                cells = cells.str.strip_suffix("Z").str.replace(" ", "T", literal=True)
                cells = cells.str.replace(",", ".", literal=True) if "," in cells[0] else cells
            stamps = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
            return None if stamps.has_nulls() else stamps.to_numpy()
    return None


def _without_year(fields: pl.DataFrame, order: str | None, year: int | None) -> pl.DataFrame:
    """With years. Two numbers are a month and a day, as logs write them, unless they cannot be."""
    is_day_first = order == "dmy" or (order is None and (fields["first"] > 12).any())
    month, day = ("middle", "first") if is_day_first else ("first", "middle")
    fields = fields.with_columns(month=pl.coalesce(month, "month"), day=pl.coalesce(day, "day"))
    known = fields["month"].is_not_null().to_numpy()
    years = np.full(len(fields), -1)
    months, days = (fields[name].filter(known).to_numpy() for name in ("month", "day"))
    years[known] = with_years(months, days, year)
    return fields.with_columns(year=pl.Series(years).set(pl.Series(~known), None))


def _fields(cells: pl.Series, spellings: list[str]) -> pl.DataFrame:
    """One row of numeric fields per cell, from the first spelling that matches it."""
    rest = cells.str.to_lowercase().to_frame("text").with_row_index()
    parts = [pl.DataFrame(schema={"index": pl.UInt32} | dict.fromkeys(_FIELDS, pl.String))]
    for spelling in spellings:
        matches = rest["text"].str.contains(spelling).fill_null(False)
        if matches.any():
            groups = pl.col("text").str.extract_groups(spelling)
            parts.append(rest.filter(matches).with_columns(groups).unnest("text"))
            rest = rest.filter(~matches)
    fields = pl.concat([*parts, rest.select("index")], how="diagonal")
    if not fields["index"].is_sorted():
        fields = fields.sort("index")
    fields = fields.with_columns(
        offset=pl.coalesce("offset", "late_offset"),
        fraction=pl.coalesce("fraction", pl.col("millisecond").str.zfill(3)),
    )
    return fields.with_columns(
        pl.col(_COUNTS).cast(pl.Int64),
        short_year=pl.coalesce("year", "last").str.len_bytes() == 2,
        nanosecond=pl.col("fraction").str.head(9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0),
        offset=_lookup(fields["offset"], _offset_minutes(fields["offset"])),
        zone=_lookup(fields["zone"], _ZONES) * 60,
    ).with_columns(
        pl.col("second").fill_null(0),
        pl.col("day").fill_null(1),
        pl.col("month").fill_null(_lookup(fields["month_name"], _MONTHS)),
        zone=pl.coalesce("offset", "zone"),
    )


def _lookup(names: pl.Series, values: dict[str, int]) -> pl.Series:
    if names.null_count() == len(names):
        return names.cast(pl.Int64)
    return names.replace_strict(values, default=None, return_dtype=pl.Int64)


def _offset_minutes(offsets: pl.Series) -> dict[str, int]:
    table = {}
    for text in offsets.drop_nulls().unique():
        digits = text[1:].replace(":", "")
        hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
        # An impossible offset becomes a whole day, which `_clock_is_valid` refuses.
        table[text] = int(f"{text[0]}1") * (hours * 60 + minutes if minutes < 60 else 1_440)
    return table


def _in_order(fields: pl.DataFrame, order: str) -> pl.DataFrame:
    place = dict(zip(order, ("first", "middle", "last"), strict=True))
    return fields.with_columns(
        pl.coalesce(place[name[0]], name).alias(name) for name in ("year", "month", "day")
    )


def _evident_order(fields: pl.DataFrame) -> str:
    open_rows = fields["last"].is_not_null()
    unsettled = fields.filter(open_rows)
    # A two-digit year could also lead, but only if that field changes no more than the last.
    firsts, lasts = (unsettled[name].n_unique() for name in ("first", "last"))
    is_level = firsts == lasts and len(unsettled) > 2 * firsts and "." not in unsettled["mark"]
    is_past = unsettled["first"].max() <= dt.date.today().year % 100  # type: ignore[operator]
    may_lead = unsettled["short_year"].all() and (firsts < lasts or (is_level and is_past))
    orders = DATE_ORDERS if may_lead else DATE_ORDERS[:2]
    days = {order: _days(_in_order(unsettled, order)) for order in orders}
    fewest = min(reading.null_count() for reading in days.values())
    best, *rivals = (order for order in orders if days[order].null_count() == fewest)
    if "ymd" in rivals and fewest < len(unsettled) and unsettled["hour"].n_unique() > 2:
        # Events at all hours do not keep to one day of each month, year after year.
        spans = {order: np.ptp(days[order].drop_nulls().to_numpy()) for order in (best, *rivals)}
        year_first = spans.pop("ymd")
        if 10 * year_first < min(spans.values()):
            return "ymd"
    for rival in rivals:
        if len(differing := (days[best] != days[rival]).arg_true()):
            choices = " or ".join(f'"{order}"' for order in (best, *rivals))
            raise AmbiguousDateError(
                open_rows.arg_true()[differing[0]],
                f"can be read as more than one date; give date_order= (--date-order) as {choices}",
            )
    return best


def _refuse_partial_zones(fields: pl.DataFrame) -> None:
    unzoned = (fields["zone"].is_null() & fields["year"].is_not_null()).arg_true()
    if len(unzoned) and (fields["zone"] != 0).any():
        raise AmbiguousDateError(unzoned[0], "has no time zone, unlike other rows; add its offset")


def _days(fields: pl.DataFrame) -> pl.Series:
    """Days since 1970, null where the calendar has no such date."""
    year, month, day = (fields[name].fill_null(-1).to_numpy() for name in ("year", "month", "day"))
    century = np.where(year < 50, 2000, 1900)  # the rule of RFC 2822
    year = year + century * fields["short_year"].fill_null(False).to_numpy()
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0)
    earliest = months.min(initial=0)
    calendar = np.arange(earliest, months.max(initial=0) + 2).astype("datetime64[M]")
    firsts = calendar.astype("datetime64[D]").astype(np.int64)
    days = firsts[months - earliest] + day - 1
    return pl.Series(days).set(pl.Series(~valid | (days >= firsts[months - earliest + 1])), None)


def _clock_is_valid() -> pl.Expr:
    return (
        (pl.col("minute").fill_null(0) < 60)
        & (pl.col("second") <= 60)  # a leap second runs into the next minute
        & (pl.col("half").is_null() | (pl.col("hour") <= 12))
        & (pl.col("zone").fill_null(0).abs() <= 18 * 60)
    )


def _seconds() -> pl.Expr:
    hour, half = pl.col("hour").fill_null(0), pl.col("half")
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    minutes = hour * 60 + pl.col("minute").fill_null(0) - pl.col("zone").fill_null(0)
    return minutes * 60 + pl.col("second")


def _assemble(seconds: pl.Series, nanoseconds: pl.Series, kind: str) -> np.ndarray:
    """Microseconds, or nanoseconds if they are given and 64 bits can hold them."""
    valid = seconds.is_not_null().to_numpy()
    whole, fraction = seconds.fill_null(0).to_numpy(), nanoseconds.to_numpy()
    reach = whole.max(initial=0) - whole.min(initial=0)
    if (fraction[valid] % 1_000).any() and reach < _NANOSECOND_YEARS * 365 * 86_400:
        stamps = (whole * 10**9 + fraction).astype(f"{kind}[ns]")
    else:
        stamps = (whole * 10**6 + fraction // 1_000).astype(f"{kind}[us]")
    stamps[~valid] = "NaT"
    return stamps
