"""A spike sorter's folder, as Kilosort and Phy write it, or in the ALF convention."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from hawkax.core import validate
from hawkax.core.errors import InputError, warn
from hawkax.io.formats import delimited
from hawkax.io.formats.arrays import plain_array
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.variables import as_series

# For each file of times, those that may give each spike's cluster, the curated one first.
_CLUSTERS = {
    "spike_times.npy": ("spike_clusters.npy", "spike_templates.npy"),
    "spikes.times.npy": ("spikes.clusters.npy",),
}
_LABELS, _SETTINGS = ("cluster_group.tsv", "cluster_KSLabel.tsv"), "params.py"
_RATE = re.compile(rb"^sample_rate\s*=\s*(?:np\.\w+\(|float\()?['\"]?([\d.eE+]+)", re.MULTILINE)
_USUAL_RATE = 30_000.0  # Neuropixels', and most other probes'


def files_of(path: Path) -> list[Path]:
    """The times, the clusters and the other files that a sorter's path stands for; else none."""
    folder = path if path.is_dir() else path.parent
    for times, clusters in _CLUSTERS.items():
        found = [folder / name for name in clusters if (folder / name).is_file()]
        if found and (folder / times).is_file() and path in (folder, folder / times):
            others = (folder / name for name in (_SETTINGS, *_LABELS))
            return [folder / times, found[0], *filter(Path.is_file, others)]
    return []


def read(file: File) -> Cells | None:
    """Each spike's time in seconds, its cluster, and any `group` that the cluster was put in."""
    try:
        paths = files_of(file.path)
    except OSError:  # which is reported when the file is opened
        return None
    if not paths:
        return None
    times, clusters = (plain_array(File(str(own)).data, str(own)).ravel() for own in paths[:2])
    if len(times) != len(clusters) or {times.dtype.kind, clusters.dtype.kind} - set("iuf"):
        raise InputError(
            f"{paths[0]} and {paths[1].name} must hold one number for each spike, "
            f"but have {len(times):,} of {times.dtype} and {len(clusters):,} of {clusters.dtype}"
        )
    remarks = []
    if file.sample_rate is not None or not np.any(times % 1):
        times = times / (rate := _sample_rate(file, paths))
        remarks.append(f"from samples at {rate:g} Hz")
    columns = [as_series("time", times), as_series("cluster", clusters)]
    if labels := [path for path in paths if path.name in _LABELS]:
        columns += _groups(labels[0], columns[1])
    facts = {"time": {"time": "time"}, "defaults": {"types": "cluster", "unit": "second"}}
    return Cells.of(
        columns, file.source, decimal=".", row_word="spike", remarks=tuple(remarks), **facts
    )


def _sample_rate(file: File, paths: list[Path]) -> float:
    """The settings are Python, and are searched as text."""
    if file.sample_rate is not None:
        return validate.positive("sample_rate= (--sample-rate)", file.sample_rate)
    for path in paths:
        if path.name == _SETTINGS and (found := _RATE.search(File(str(path)).data)):
            return validate.positive(f"the sample_rate in {path}", found[1].decode())
    warn(
        f"no {_SETTINGS} beside {paths[0]} gives the sample rate, so it is taken as "
        f"{_USUAL_RATE:g} Hz; if that is wrong, give sample_rate= (--sample-rate)"
    )
    return _USUAL_RATE


def _groups(path: Path, clusters: pl.Series) -> list[pl.Series]:
    file = File(str(path), expected=["cluster_id"])
    if file.text.strip().count("\n") == 0:  # nothing has been labelled yet
        return []
    table = delimited.read(file).columns
    if table.width < 2:
        raise InputError(f"{path} must have a column of clusters and one of their labels")
    labels = dict(zip(table[:, 0], table[:, 1], strict=True))
    groups = clusters.cast(pl.String).replace_strict(labels, default="unsorted")
    return [groups.alias("group")]
