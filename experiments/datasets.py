"""Public event data, from the folder that HAWKAX_DATA names. docs/experiments.md gives sources."""

import os
from pathlib import Path
from typing import Any

import hawkax as hx

READING: dict[str, dict[str, Any]] = {
    "usgs_comcat_2013_raw": {"where": {"type": "earthquake"}},
    "ogata_1988_tohoku": {},
    "miyagi_2003_aftershocks": {},
    "cockroach_spikes": {},
    "coal_disasters": {},
    "seismic_cascades": {"sequence": "cascade", "start": 0, "end": 7 * 86_400},
}


def path_of(name: str) -> Path:
    """Where a data set's file is."""
    if not os.environ.get("HAWKAX_DATA"):
        raise hx.InputError(f"set HAWKAX_DATA to a folder that holds events/{name}.csv")
    return Path(os.environ["HAWKAX_DATA"]) / "events" / f"{name}.csv"


def load(name: str) -> hx.Events:
    """A data set's events."""
    return hx.read_events(path_of(name), **READING[name])
