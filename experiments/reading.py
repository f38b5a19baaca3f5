"""The time to read the same events from a log and from a CSV file."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import hawkax as hx

LINES = {
    "csv": "%Y-%m-%dT%H:%M:%S%.3fZ,INFO,job done in 4 s",
    "python": "%Y-%m-%d %H:%M:%S,%3f - app - INFO - job done in 4 s, 3 parts",
    "access": '10.0.0.1 - - [%d/%b/%Y:%H:%M:%S +0000] "GET /p/1 HTTP/1.1" 200 512',
    "syslog": "%b %e %H:%M:%S box worker[1]: job done in 4 s, 3 parts",
    "chat": "%d/%m/%Y, %H:%M - Ann: job done in 4 s, 3 parts",
}


def seconds(*, lines: int, layout: str, seed: int) -> dict[str, float]:
    """The least of two reads of a log, and of its events as CSV, over 200 days."""
    offsets = np.sort(np.random.default_rng(seed).integers(200 * 86_400_000, size=lines))
    stamps = pl.Series(np.datetime64("2021-03-09", "ms") + offsets.astype("m8[ms]"))
    found = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, form in (("csv", "csv"), ("log", layout)):
            text = stamps.dt.to_string(LINES[form]).to_frame("time,level,message")
            path, times = Path(folder) / name, []
            text.write_csv(path, include_header=name == "csv", quote_style="never")
            del text
            for _ in range(2):
                began = time.perf_counter()
                if len(hx.read_events(path)) != lines:
                    raise RuntimeError(f"the {form} file was misread")
                times.append(time.perf_counter() - began)
            found[name] = min(times)
    return found | {"ratio": found["log"] / found["csv"]}
