"""What a column's name says about time."""

import re
from typing import NamedTuple

from hawkax.io.formats.header import words

_DATES = {"date", "dates", "datum", "fecha", "data", "ymd", "yyyymmdd", "dt"}
_CLOCKS = {"time", "times", "zeit", "uhrzeit", "heure", "hora", "ora", "clock", "tod", "hms"}
_CLOCKS |= {"hhmm", "hhmmss", "hrmn", "hrmin"}
_STAMPS = {"t", "ts", "datetime", "timestamp", "timestamps", "stamp", "epoch"}
_UNITS = {"seconds", "secs", "minutes", "hours", "days", "years", "ms", "elapsed"}
_IDLE = {"event", "origin", "utc", "gmt", "ut", "of", "the", "at", "local", "unix", "column"}
_IDLE |= {"index"}
_INTERVALS = re.compile(
    r"\b(?:gaps?|intervals?|isis?|ieis?|ibis?|iat|rr|wait(?:s|ing)?|dt|deltas?|diffs?|between"
    r"|inter ?(?:arrivals?|event|spike|beat)|since (?:the )?(?:last|prev\w*))\b"
)
# Names with one of these are about something other than when the event happened.
_ASIDE = {"err", "error", "uncertainty", "unc", "std", "sd", "sigma", "residual", "res", "rms"}
_ASIDE |= {"zone", "offset", "delay", "duration", "dur", "length", "wait", "latency", "travel"}
_ASIDE |= {"response", "updated", "update", "modified", "edited", "revised", "reviewed", "rptd"}
_ASIDE |= {"reported", "birth", "dob", "expiry", "downloaded", "retrieved", "loaded", "ingested"}
_ASIDE |= {"exported", "processed", "lddate", "precision", "quality", "id"}
PARTS = {
    "year": {"year", "yr", "yyyy", "yy", "y", "iyear", "jahr", "año", "ano", "anno", "année"},
    "month": {"month", "mo", "mon", "mth", "mm", "m", "mn", "imonth", "monat", "mes", "mois"},
    "day": {"day", "dy", "dd", "da", "d", "dom", "iday", "tag", "dia", "día", "jour", "day month"},
    "day of year": {
        "doy",
        "yday",
        "jday",
        "day year",
        "dayofyear",
        "julian",
        "julian day",
        "julday",
    },
    "hour": {"hour", "hr", "hh", "h", "ho", "hours", "stunde", "hora", "heure"},
    "minute": {"minute", "min", "mi", "mm", "m", "mn", "mins", "minutes", "minuto"},
    "second": {"second", "sec", "ss", "s", "se", "sc", "secs", "seconds", "sekunde", "segundo"},
    "millisecond": {"millisecond", "msec", "ms", "milliseconds", "millis"},
    "microsecond": {"microsecond", "usec", "us", "microseconds"},
}
TIME_NAMES = (_DATES | _CLOCKS | _STAMPS) - {"data", "dt", "epoch", "stamp"}
TIME_NAMES |= {"event date", "event time", "event times", "origin time", "time of day", "time utc"}
TIME_NAMES |= {"date time", "time stamp"}
_ALL_PARTS = set().union(*PARTS.values())


class Name(NamedTuple):
    """A name, taken apart.

    Attributes:
        is_time, is_plain, hints: whether it is a name for the time; holds one; or suggests one.
        is_interval: whether it is a name for the time between one event and the next.
        is_stamp: whether, like "created", it would suit a count since 1970.
        stem: its words that are not about time, such as "start". Columns that go together share it.
        part: its words that may name a part of a date.
    """

    is_time: bool
    is_plain: bool
    hints: bool
    is_date: bool
    is_clock: bool
    is_aside: bool
    stem: str
    part: str
    is_interval: bool
    is_stamp: bool

    @classmethod
    def of(cls, name: str) -> "Name":
        """From a header such as "DATE OCC", "timeError" or "HH:mm:SS"."""
        text = words(
            re.sub(
                r"(?i)^\W*y+([-/.])m+\1d+",
                "date",
                re.sub(r"(?i)\bh+:m+(:s+(\.[sf]+)?)?", "time", name),
            )
        )
        tokens = [
            w
            for w in text.replace("time of day", "time").split()
            if w not in _IDLE and not w.isdigit()
        ]
        found = set(tokens)
        return cls(
            words(name) in TIME_NAMES or text in TIME_NAMES,
            bool(found & {"time", "times", "timestamp", "datetime", "date", "seconds", "days"}),
            bool(found & (_CLOCKS | _STAMPS | _UNITS | _DATES) - {"t", "data", "dt"}),
            bool(found & (_DATES | {"datetime"}) - {"data", "dt"}),
            bool(found & (_CLOCKS | PARTS["hour"]) - {"hours"}),
            bool(found & _ASIDE),
            " ".join(w for w in tokens if w not in _DATES | _CLOCKS | _STAMPS | _ALL_PARTS),
            " ".join(w for w in tokens if w in _ALL_PARTS),
            _INTERVALS.search(text) is not None,
            re.search(r"(?i)^index$|creat|occur|post|when|sent|utc|unix|_at$", name) is not None,
        )
