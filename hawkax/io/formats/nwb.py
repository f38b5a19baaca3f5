"""Neurodata Without Borders: the spikes of its table of units, and its table of trials."""

import io
from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.io.formats import hdf5
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.header import key
from hawkax.io.formats.variables import as_series


def read(file: File) -> Cells | None:
    """A row for each spike, in seconds, with its unit's columns. Recorded signals are not read.

    If the sequences are to be trials, each spike within one also has that trial's columns.
    """
    is_packed = not hdf5.is_hdf5(file.head)
    if (is_packed and not hdf5.is_hdf5(file.data)) or file.head.startswith(b"MATLAB"):
        return None
    stream = io.BytesIO(file.data) if is_packed else file.path
    reader = hdf5.Reader(file.source)
    with hdf5.opened(file, stream, "an NWB file") as root:
        top = reader.children(root)
        units = reader.children(top["units"]) if "units" in top else {}
        if "spike_times" not in units:
            raise InputError(f"{file.source} is HDF5, but has no NWB table of units with spikes")
        times, ends = (reader.array(units[name]) for name in ("spike_times", "spike_times_index"))
        if len(ends) and ends[-1] != len(times):
            raise ValueError("the index of its spikes does not fit them")
        owner = np.repeat(np.arange(len(ends)), np.diff(np.append(0, ends).astype(int)))
        spikes = _table(units, reader).rename({"id": "unit"})[owner]
        spikes = spikes.with_columns(as_series("time", times))
        intervals = reader.children(top["intervals"]) if "intervals" in top else {}
        trials, invalid = (
            _table(reader.children(intervals[name]), reader) if name in intervals else None
            for name in ("trials", "invalid_times")
        )
        defaults: dict[str, Any] = {"types": "unit", "unit": "second"}
        facts = {"decimal": ".", "row_word": "spike", "time": {"time": "time"}}
        if key(str(file.sequence)) in ("trial", "trials") and trials is not None:
            return _in_trials(spikes, trials, file.source, defaults=defaults, **facts)
        if invalid is not None and len(invalid):
            spikes, defaults["gaps"] = _without(spikes, invalid)
        if trials is not None:
            facts["remarks"] = (f'sequence="trial" would give its {len(trials):,} trials',)
        return Cells.of(spikes.get_columns(), file.source, defaults=defaults, **facts)


def _table(members: dict[str, Any], reader: hdf5.Reader) -> pl.DataFrame:
    """The columns that have one plain value in each row."""
    rows = len(members["id"])
    arrays = {
        name: reader.array(own)
        for name, own in members.items()
        if getattr(own, "shape", None) == (rows,)
        and not (name.endswith("_index") or f"{name}_index" in members)
    }
    return pl.DataFrame([as_series(n, a) for n, a in arrays.items() if a.dtype.kind in "iufbSU"])


def _without(spikes: pl.DataFrame, invalid: pl.DataFrame) -> tuple[pl.DataFrame, Any]:
    """The spikes outside the stretches that are marked invalid, and those that are among them."""
    stretches = invalid.select("start_time", "stop_time").to_numpy()
    for start, stop in stretches:
        spikes = spikes.filter(~pl.col("time").is_between(start, stop, "none"))
    first, last = spikes["time"].min(), spikes["time"].max()
    return spikes, [pair for pair in stretches.tolist() if pair[0] >= first and pair[1] <= last]


def _in_trials(spikes: pl.DataFrame, trials: pl.DataFrame, source: str, **facts: Any) -> Cells:
    spikes, trials = spikes.sort("time"), trials.drop("trial", strict=False).rename({"id": "trial"})
    starts, stops = (trials[name].to_numpy() for name in ("start_time", "stop_time"))
    if not np.all(starts < stops) or trials["trial"].n_unique() < len(trials):
        raise InputError(f"a trial of {source} does not stop after it starts, or repeats an id")
    firsts, ends = (np.searchsorted(spikes["time"].to_numpy(), own) for own in (starts, stops))
    rows = np.concatenate([np.zeros(0, int), *map(np.arange, firsts, ends)])
    own = trials[np.repeat(np.arange(len(trials)), ends - firsts)]
    columns = [*spikes[rows], *(column for column in own if column.name not in spikes.columns)]
    remark = f"{len(spikes) - len(np.unique(rows)):,} spikes between trials are left out"
    facts |= {"remarks": (remark,), "aliases": {"trials": "trial"}}
    return Cells.of(columns, source, windows=trials, **facts)
