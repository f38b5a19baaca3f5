"""Days that are written as a local midnight in some zone, to which a local time of day is added."""

import numpy as np
import polars as pl

from hawkax.io.table import Table

_AT_MIDNIGHT = r"^(\d{4}-\d\d-\d\d)[T ]00:00(?::00(?:\.0+)?)? ?(?:([-+]\d\d):?(\d\d)|Z)$"
_CHANGED = np.timedelta64(3, "h")  # the local time by which clocks have changed


def local_days(table: Table, name: str) -> np.ndarray | None:
    """The days, if every cell is a zone's midnight; otherwise None."""
    column = table.cells[name]
    if getattr(column.dtype, "time_zone", None):
        local = column.gather(table.rows).dt.replace_time_zone(None).to_numpy()
        return local if np.all(local == local.astype("datetime64[D]")) else None
    if column.dtype != pl.String or not table.spread(name).str.contains(_AT_MIDNIGHT).all():
        return None
    days = table.text(name).str.extract(_AT_MIDNIGHT).str.to_date("%Y-%m-%d", strict=False)
    return None if days.has_nulls() else days.to_numpy()


def in_utc(table: Table, name: str, local: np.ndarray) -> np.ndarray:
    """The instants at which the clocks of a column's zone show these times, the first if twice."""
    if zone := getattr(table.cells[name].dtype, "time_zone", None):
        found = pl.Series(local.astype("datetime64[us]")).dt.replace_time_zone(
            zone, ambiguous="earliest", non_existent="null"
        )
        table.require(name, found.is_not_null().to_numpy(), "has a time that its clocks skipped")
        return found.to_numpy()
    # Text gives only each midnight's offset. Clocks change early on a Sunday, or on the day before
    # the first midnight that shows it.
    own = np.asarray(local_days(table, name)).astype("datetime64[D]")
    days, first, which = np.unique(own, return_index=True, return_inverse=True)
    offsets = (own - table.times(name))[first]
    is_eve = np.append(np.diff(days) == np.timedelta64(1, "D"), False)
    is_eve |= np.is_busday(days, "Sun") & (np.append(np.diff(days).astype(int), 9) < 8)
    later = np.where(is_eve, np.append(offsets[1:], offsets[-1]), offsets)[which]
    is_later = local - own >= _CHANGED
    return local - np.where(is_later, later, offsets[which])
