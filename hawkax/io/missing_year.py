"""The years of dates that are written without one."""

import calendar
import datetime as dt

import numpy as np
from jaxtyping import Int

_YEAR = 372  # days, with 31 in every month


def with_years(
    months: Int[np.ndarray, " n"], days: Int[np.ndarray, " n"], first: int | None
) -> Int[np.ndarray, " n"]:
    """Each row's year. Rows in order, either way, pass into a new one where the months go round.

    The earliest is in the year `first`. By default it is the latest that puts no date in the
    future, and has any 29 February.
    """
    if not len(months):
        return np.zeros(0, int)
    places = 31 * (months.astype(int) - 1) + days.astype(int) - 1
    steps = np.diff(places)
    nearest = (steps + _YEAR // 2) % _YEAR - _YEAR // 2
    way = -1 if np.sum(nearest < 0) > np.sum(nearest > 0) else 1
    # About New Year, entries a little out of order cross it more than once.
    turns = (way * steps < -_YEAR // 2).astype(int) - (way * steps > _YEAR - 31)
    is_ordered = np.sum(way * nearest < -1) <= max(0.1 * np.count_nonzero(steps), 1)
    years = np.cumulative_sum(way * turns * is_ordered, include_initial=True)
    years -= years.min()
    if first is not None:
        return first + years
    today, last = dt.date.today() + dt.timedelta(days=1), years.max()
    is_ahead = places[years == last].max() > 31 * (today.month - 1) + today.day - 1
    latest = today.year - is_ahead - last
    leaps = np.unique(years[(months == 2) & (days == 29)]).tolist()
    fitting = (
        y for y in range(latest, latest - 8, -1) if all(calendar.isleap(y + k) for k in leaps)
    )
    return next(fitting, latest) + years
