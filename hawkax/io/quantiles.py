"""A forecast of counts as the table of quantiles that forecast hubs take (Cramer et al., 2022)."""

import os
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.hawkes.records.clock import NANOSECONDS, Clock
from hawkax.hawkes.results.forecast import HUB_LEVELS, Forecast
from hawkax.io.atomic import replacing


def write_quantiles(
    forecast: Forecast, path: str | os.PathLike[str], *, bins: int = 1, target: str = "inc case"
) -> None:
    """Write 23 quantiles of each period's count, as CSV in the hubverse's columns.

    A `location` is each type or sequence, and "total" is their sum. The `reference_date` is the
    last day that was observed, and a `target_end_date` the last day of a period. Without dates they
    are where those end, counted from the window's end.

    Args:
        bins: in each period, such as 7 for weekly totals of daily counts. A last period that the
            horizon cuts short is left out.
        target: the text of that column.
    """
    import polars as pl

    if not isinstance(forecast, Forecast):
        raise InputError(f"expected a Forecast, not {type(forecast).__name__}")
    table, step, bins = forecast._counts, forecast._step, validate.integer("bins", bins)
    assert step is not None
    if not (periods := int(forecast.times[-1] / step + 1e-6) // bins):
        raise InputError(f"the horizon is shorter than {bins} bins; forecast further, or use fewer")
    values = table.values[:, : periods * bins]
    values = values.reshape(len(values), periods, bins, *values.shape[2:]).sum(axis=2)
    places = {"total": values.sum(axis=(2, 3))}
    for k, j in np.ndindex(values.shape[2:]) if values[0, 0].size > 1 else ():
        parts = [table.sequences[k]] * (len(table.sequences) > 1) + list(table.types[j : j + 1])
        places["/".join(map(str, parts))] = values[:, :, k, j]
    ends: Any = step * bins * np.arange(periods + 1)
    if table.date is not None and forecast.unit is not None:
        ends = Clock(forecast.unit, table.date).dates(ends)
        if step * NANOSECONDS[forecast.unit] >= NANOSECONDS["day"]:
            ends = ends.astype("datetime64[D]") - np.timedelta64(1, "D")
        ends = np.datetime_as_string(ends)
    found = np.quantile(list(places.values()), HUB_LEVELS, axis=1, method="inverted_cdf")
    place, period, level = np.indices((len(places), periods, len(HUB_LEVELS))).reshape(3, -1)
    columns = {
        "reference_date": ends[0 * period],
        "target": np.full(len(period), str(target)),
        "horizon": period + 1,
        "location": np.array(list(places))[place],
        "target_end_date": ends[period + 1],
        "output_type": np.full(len(period), "quantile"),
        "output_type_id": HUB_LEVELS[level],
        "value": found[level, place, period],
    }
    with replacing(path) as file:
        pl.DataFrame(columns).write_csv(file)
