"""Public data, from the folder that HAWKAX_DATA names. docs/experiments.md gives sources."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import hawkax as hx

READING: dict[str, dict[str, Any]] = {
    "usgs_comcat_2013_raw": {"where": {"type": "earthquake"}},
    "ogata_1988_tohoku": {},
    "miyagi_2003_aftershocks": {},
    "cockroach_spikes": {},
    "coal_disasters": {},
    "seismic_cascades": {"sequence": "cascade", "start": 0, "end": 7 * 86_400},
}


def path_of(name: str, kind: str = "events") -> Path:
    """Where a data set's file is."""
    if not os.environ.get("HAWKAX_DATA"):
        raise hx.InputError(f"set HAWKAX_DATA to a folder that holds {kind}/{name}.csv")
    if not (path := Path(os.environ["HAWKAX_DATA"]) / kind / f"{name}.csv").is_file():
        raise hx.InputError(f"put {name} at {path}; docs/experiments.md gives its source")
    return path


def load(name: str) -> hx.Events:
    """A data set's events."""
    return hx.read_events(path_of(name), **READING[name])


def table(name: str) -> pl.DataFrame:
    """A data set's table."""
    return pl.read_csv(path_of(name, "tables"), infer_schema_length=None)


def classification(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Features and booleans. "wine12", "wine13" and "wine23" are pairs of cultivars."""
    frame = table(name.rstrip("123"))
    if name.startswith("wine"):
        frame = frame.filter(pl.col("cultivar").is_in([int(digit) for digit in name[4:]]))
    if name == "crabs":  # `index` only numbers the crabs of each group
        frame = frame.select(pl.col("sp") == "O", "FL", "RW", "CL", "CW", "BD", "sex")
    y = frame[:, -1].to_numpy()
    return frame[:, :-1].to_numpy().astype(float), y > 4 if name == "glass" else y == max(y)
