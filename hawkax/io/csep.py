"""A forecast as simulated catalogues, in the CSV form that pyCSEP reads (Savran et al., 2022)."""

import os

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes.records.clock import Clock
from hawkax.hawkes.results.forecast import Forecast
from hawkax.io.atomic import replacing


def write_csep(forecast: Forecast, path: str | os.PathLike[str]) -> None:
    """Write each draw of an earthquake forecast as a catalogue, for `csep.load_catalog_forecast`.

    The fit needs dates, magnitudes as marks, and longitudes and latitudes. Depths are not
    forecast, and are left blank. A draw with no events is a row with only its `catalog_id`.
    """
    import polars as pl

    if not isinstance(forecast, Forecast):
        raise InputError(f"expected a Forecast, not {type(forecast).__name__}")
    date, events = forecast._kept.date, forecast.events
    assert events is not None
    needs = {
        "dates, and one end to its windows": date is not None,
        "magnitudes as marks": events.marks is not None,
        "longitudes and latitudes": events.geographic,
    }
    if missing := [what for what, has in needs.items() if not has]:
        raise InputError(f"pyCSEP's catalogues need a record with {'; '.join(missing)}")
    longitude, latitude = events.locations.T  # type: ignore[union-attr]
    dates = Clock(forecast.unit, date).dates(events.times)
    table = pl.DataFrame(
        {
            "lon": np.where(longitude > 180, longitude - 360, longitude).round(6),
            "lat": latitude.round(6),
            "mag": events.marks.round(6),  # type: ignore[union-attr]
            "time_string": np.datetime_as_string(dates, "us").tolist(),
            "depth": None,
            "catalog_id": events.sequence,
            "event_id": np.arange(len(events)),
        },
        schema_overrides={"time_string": pl.String, "catalog_id": pl.Int64},
    )
    empty = pl.DataFrame({"catalog_id": np.flatnonzero(forecast.counts == 0)})
    with replacing(path) as file:
        both = pl.concat([table, empty], how="diagonal")
        both.sort("catalog_id", maintain_order=True).write_csv(file)
