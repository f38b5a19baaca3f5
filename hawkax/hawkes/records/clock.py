"""The map from what users call a time to float64."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.errors import InputError

NANOSECONDS = {
    "nanosecond": 1,
    "microsecond": 10**3,
    "millisecond": 10**6,
    "second": 10**9,
    "minute": 60 * 10**9,
    "hour": 3_600 * 10**9,
    "day": 86_400 * 10**9,
    "week": 604_800 * 10**9,
    "year": 31_557_600 * 10**9,
}
_SHORT = {"ns": "nanosecond", "us": "microsecond", "ms": "millisecond", "s": "second"}
_SHORT |= {"min": "minute", "h": "hour", "d": "day"}
_LARGEST_EXACT_INTEGER = 2**53
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def unit_name(unit: str) -> str:
    """The full singular name of a unit of time: "days" and "d" are both "day"."""
    text = str(unit).strip().lower()
    return validate.choice("unit", _SHORT.get(text, text.removesuffix("s")), NANOSECONDS)


def as_stamps(values: Any, name: str) -> np.ndarray:
    """An array of numbers, datetime64 (UTC) or timedelta64, with no precision lost."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be one array, or a list of arrays") from None
    if array.dtype.kind in "OU":
        items = [_as_stamp(item, name, at) for at, item in enumerate(array.ravel().tolist())]
        kinds = {np.asarray(item).dtype.kind for item in items}
        if len(kinds) > 1 and kinds & set("Mm"):
            raise InputError(f"{name} mixes dates and numbers; give one or the other")
        array = np.array(items).reshape(array.shape)
    if array.dtype.kind not in "iufMm":
        raise InputError(f"{name} must hold numbers or dates, not {array.dtype}")
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM":
        array = array.astype("datetime64[D]")
    if (bad := np.flatnonzero(~np.isfinite(array))).size:
        where = f" at position {bad[0]}" if array.ndim else ""
        raise InputError(f"{name} is {array.flat[bad[0]]}{where}; remove or correct it")
    return array


def time_of_day(value: Any) -> np.timedelta64 | None:
    """The time since midnight that text such as "14:30", or a `datetime.time`, names; else None."""
    text = value.isoformat() if isinstance(value, dt.time) else value
    if not isinstance(text, str) or not (parts := _TIME_OF_DAY.fullmatch(text.strip())):
        return None
    hours, minutes, seconds = (float(part or 0) for part in parts.groups())
    return np.timedelta64(round(1e6 * (3600 * hours + 60 * minutes + seconds)), "us")


def comparable(*stamps: Any) -> tuple[Any, ...]:
    """Dates in microseconds, if nanoseconds could not hold them or their differences."""
    arrays = [np.asarray(part) for part in stamps]
    if any(a.dtype.kind != "M" or not a.size for a in arrays) or all(
        a.dtype != "M8[ns]" for a in arrays
    ):
        return stamps
    ends = [end.astype("M8[Y]").astype(int) for a in arrays for end in (a.min(), a.max())]
    fits = max(np.ptp(ends), *np.abs(ends)) < 290
    return stamps if fits else tuple(a.astype("M8[us]") for a in arrays)


def _as_stamp(item: Any, name: str, position: int) -> Any:
    try:
        if isinstance(item, str):
            item = dt.datetime.fromisoformat(item.strip())
        if hasattr(item, "to_datetime64"):  # a pandas Timestamp, which keeps nanoseconds
            return item.to_datetime64()
        if isinstance(item, dt.datetime) and item.tzinfo is not None:
            item = item.astimezone(dt.UTC).replace(tzinfo=None)
        if isinstance(item, dt.date | np.datetime64):
            return np.datetime64(item)
        if isinstance(item, dt.timedelta | np.timedelta64):
            return np.timedelta64(item)
        return item if isinstance(item, int) and abs(item) < 2**63 else float(item)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {item!r} at position {position}, which is neither a number nor an ISO date"
        ) from None


@dataclass(frozen=True)
class Clock:
    """A unit of time, and the origin that dates and very large integers are counted from."""

    unit: str | None = None
    origin: np.datetime64 | int | None = None

    @classmethod
    def for_stamps(cls, stamps: np.ndarray, unit: str | None) -> "Clock":
        """The clock that reads `stamps` without creating ties."""
        unit = None if unit is None else unit_name(unit)
        if stamps.dtype.kind in "Mm":
            dated = stamps.dtype.kind == "M" and stamps.size > 0
            return cls(unit or "day", stamps.min() if dated else None)
        return cls(unit, int(stamps.min()) if _too_large_for_float(stamps) else None)

    def read(self, values: Any, name: str) -> Float[np.ndarray, "..."]:
        """Convert dates and durations to this clock's unit. Plain numbers are already in it."""
        stamps = as_stamps(values, name)
        if stamps.dtype.kind == "M" and stamps.size:
            if not isinstance(self.origin, np.datetime64):
                raise InputError(f"{name} is a date, but the event times are numbers")
            stamps = np.asarray(np.subtract(*comparable(stamps, self.origin)))
        if stamps.dtype.kind == "m":
            if self.unit is None:
                raise InputError(f"{name} is a duration, but the events have no unit; give unit=")
            size = NANOSECONDS[self.unit]
            step = np.timedelta64(size // 10**9, "s") if size >= 10**9 else _subsecond(size)
            return np.asarray(stamps / step)
        if isinstance(self.origin, int) and _too_large_for_float(stamps):
            stamps = np.asarray(stamps.astype(object) - self.origin)
        return stamps.astype(np.float64)

    def dates(self, times: Float[np.ndarray, "..."]) -> np.ndarray:
        """The inverse of `read` for a clock with dates, to the microsecond."""
        assert isinstance(self.origin, np.datetime64)
        assert self.unit is not None
        elapsed = np.rint(times * (NANOSECONDS[self.unit] / 1000)).astype("timedelta64[us]")
        return self.origin.astype("datetime64[us]") + elapsed

    def nearest(self, since_midnight: Any, times: np.ndarray, name: str) -> np.ndarray:
        """For each time, the nearest that has this time of day, in UTC.

        One up to three quarters of a day before a start, or after an end, is preferred.
        """
        if not isinstance(self.origin, np.datetime64):
            raise InputError(f"{name} is a time of day, but the event times are not dates")
        ahead = np.timedelta64(6 if name == "start" else 18, "h")
        days = (self.dates(times) - since_midnight + ahead).astype("datetime64[D]")
        return self.read(days + since_midnight, name)

    def describe(self, time: float) -> str:
        """A time as the user would write it."""
        if isinstance(self.origin, np.datetime64) and self.unit is not None:
            elapsed = np.timedelta64(round(time * NANOSECONDS[self.unit] / 10**6), "ms")
            return str(self.origin.astype("datetime64[ms]") + elapsed).removesuffix(".000")
        return f"{time:.12g}" if self.origin is None else str(int(self.origin) + round(time))


def _subsecond(nanoseconds: int) -> np.timedelta64:
    # The coarsest exact unit: dividing by nanoseconds overflows on spans above 292 years.
    for size, code in ((10**6, "ms"), (10**3, "us")):
        if nanoseconds == size:
            return np.timedelta64(1, code)  # type: ignore[call-overload]
    return np.timedelta64(1, "ns")


def _too_large_for_float(stamps: np.ndarray) -> bool:
    integers = stamps.dtype.kind in "iu" and stamps.size > 0
    return integers and int(np.abs(stamps).max()) > _LARGEST_EXACT_INTEGER
