"""R's .rds and .RData files, through rdata, which parses them and evaluates nothing."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from hawkax.io.formats import frames
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.variables import Variable, table_of

_SIGNATURE = re.compile(rb"(RD[AX][23]\n)|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


def read(file: File) -> Cells | None:
    """A data frame, a vector, or a list with the times of each trial; or several, by name."""
    if not (signature := _SIGNATURE.match(file.data)):
        return None
    rdata = file.library("rdata", "an R file", "r")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _instants(days, _SECONDS["days"], "M"),
        "POSIXct": lambda seconds, _: _instants(seconds, 1, "M"),
        "difftime": lambda spans, given: _instants(spans, _SECONDS[given["units"][0]], "m"),
    }
    with file.parsed_as("an R file"):
        parsed = rdata.parser.parse_data(file.data, extension=".rda" if signature[1] else ".rds")
        convert = partial(
            rdata.conversion.convert, constructor_dict=classes, default_encoding="utf-8"
        )
        found = dict(_workspace(parsed.object, convert)) if signature[1] else convert(parsed)
        return table_of(dict(_variables("", found, file.source)), file)


def _workspace(pairs: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """Its vectors and lists by name. Functions and the like are passed over."""
    while pairs.info.type.name == "LIST":
        name, (value, pairs) = pairs.tag, pairs.value
        if value.info.type.name in ("LGL", "INT", "REAL", "STR", "VEC", "ALTREP"):
            yield str(convert(name)), convert(value)


def _instants(counts: Any, seconds: float, kind: str) -> np.ndarray:
    micro = np.rint(np.ma.filled(np.ma.asarray(counts, float), np.nan) * (1e6 * seconds))
    return micro.astype("m8[us]").view(f"{kind}8[us]")


def _variables(name: str, value: Any, source: str) -> Iterator[tuple[str, Variable]]:
    if frames.is_frame(value):
        yield name, frames.read_frame(value, source).columns
    elif isinstance(value, Mapping):
        for key, own in value.items():
            yield from _variables(f"{name}.{key}".lstrip("."), own, source)
    elif isinstance(value, list):
        trials = [np.ravel(np.zeros(0) if own is None else own) for own in value]
        if trials and all(own.dtype.kind in "iufMm" for own in trials):
            yield name or "time", trials
    elif getattr(value, "ndim", 0) == 2 and len(getattr(value, "coords", ())):
        names = np.asarray(value[value.dims[1]]).astype(str).tolist()  # a matrix's, of its columns
        yield from zip(names, np.asarray(value).T, strict=True)
    elif np.ma.is_masked(value):
        yield name, np.where(value.mask, "NA", value.data.astype(str))
    elif hasattr(value, "dtype"):
        yield name, np.asarray(value)
