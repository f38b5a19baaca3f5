"""Finding the column, or the pair of columns, that says when each event happened."""

from collections.abc import Collection

from hawkax.core.errors import InputError
from hawkax.io.header import key, words
from hawkax.io.table import Table, listing

_OPTION = "time= (--time)"
_DATE_NAMES = {"date", "dates", "event date", "datum", "fecha"}
_CLOCK_NAMES = {"time", "times", "event time", "origin time", "time of day", "time utc"}
_CLOCK_NAMES |= {"zeit", "uhrzeit", "heure", "hora"}
TIME_NAMES = _DATE_NAMES | _CLOCK_NAMES | {"t", "ts", "event times", "datetime", "date time"}
TIME_NAMES |= {"timestamp", "timestamps", "time stamp"}
_TIME_WORDS = {"time", "times", "timestamp", "datetime", "date", "seconds", "days"}


def find_time(table: Table, name: str | None, taken: Collection[str]) -> tuple[str, str | None]:
    """The column of times, or a column of dates and its column of times of day.

    Args:
        name: the user's choice, if any: one column, or two joined by "+".
        taken: columns that have another use, and so are not the time.
    """
    free = [column for column in table.names if column not in taken]
    if name is None:
        chosen = _obvious(table, free)
    elif "+" in str(name) and key(name) not in map(key, table.names):
        date, _, clock = name.partition("+")
        return table.find(date, _OPTION), table.find(clock, _OPTION)
    else:
        chosen = table.find(name, _OPTION)
    if table.kind(chosen) == "clock" and (day := _date_for(table, chosen, free)):
        return day, chosen
    return chosen, None


def _obvious(table: Table, free: list[str]) -> str:
    if len(table.names) == 1:
        return table.names[0]
    kinds = {name: table.kind(name) for name in free}
    likely = [
        name
        for name, kind in kinds.items()
        if kind == "date" or (kind and _TIME_WORDS & set(words(name).split()))
    ]
    named = [name for name in free if words(name) in TIME_NAMES]
    if [kinds[name] for name in named] == ["date"] and words(named[0]) in _DATE_NAMES:
        # A date alone would lose the time of day that such a column may hold.
        named += [name for name in likely if kinds[name] == "clock"]
    candidates = named or likely
    if len(candidates) == 1:
        return candidates[0]
    if len(candidates) == 2:
        for date, clock in (candidates, candidates[::-1]):
            if (kinds[date], kinds[clock]) == ("date", "clock"):
                if _belong_together(date, clock):
                    return clock
                raise InputError(
                    f"{table.source}: give {_OPTION} as {date!r} for the dates alone, or as "
                    f"'{date}+{clock}' to add the time of day"
                )
    if candidates:
        raise InputError(
            f"{table.source} has several columns that could be the time: {listing(candidates)}; "
            f"choose one with {_OPTION}"
        )
    raise InputError(
        f"{table.source} has no obvious time column; choose one with {_OPTION}: "
        f"{listing(table.names)}"
    )


def _belong_together(date: str, clock: str) -> bool:
    """Whether the names make a pair, like date and time, or start_date and start_time."""
    same_stem = words(date).replace("date", "time") == words(clock)
    return same_stem or (words(clock) in _CLOCK_NAMES and words(date) in (*_DATE_NAMES, "day"))


def _date_for(table: Table, clock: str, free: list[str]) -> str | None:
    """The dates that go with times of day. Without any, the times are elapsed times."""
    calendar = (*_DATE_NAMES, "day", "year")
    dates = [
        name
        for name in free
        if name != clock and (table.kind(name) == "date" or words(name) in calendar)
    ]
    paired = [name for name in dates if _belong_together(name, clock)]
    if len(paired) == 1:
        return paired[0]
    if dates:
        raise InputError(
            f"column {clock!r} of {table.source} holds times of day; name their column of dates "
            f"too, as in '{dates[0]}+{clock}', with {_OPTION}"
        )
    return None
