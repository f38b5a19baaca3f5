"""JSON, JSON Lines and GeoJSON, as columns of text."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.core.memory import require_host_memory
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.header import is_value, words
from hawkax.io.time_names import Name

# Numbers stay text, so that long stamps keep every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_GAP = re.compile(r"[\s\x1e]*")
# A list on one line is left to the reader of bare lists.
_OPENING = re.compile(r'\s*(?:\{\s*["}]|\[\s*[{\[]|\[[^\]\n]*\n\s*[-"\d])')
_BRACKETED_LINES = re.compile(r"\s*\[\[[^\]\n]*\d:\d\d[^\]\n\"]*\]")  # as a log may begin
_USGS = {"mag", "time"}, {"place", "updated", "net", "code", "tsunami", "magType", "sig", "ids"}
_DEEPEST = 4
Row = dict[str, Any]


def read(file: File) -> Cells | None:
    """One document, or one a line. Nested keys are joined by dots."""
    text, source = file.text, file.source
    if not _OPENING.match(text[:4096]) or _BRACKETED_LINES.match(text[:4096]):
        return None
    require_host_memory(3 * len(text), f"reading {source}", "convert it to CSV or Parquet")
    documents, starts, at = [], [], _GAP.match(text).end()  # type: ignore[union-attr]
    try:
        while at < len(text):
            starts.append(at)
            document, at = _DECODER.raw_decode(text, at)
            documents.append(document)
            at = _GAP.match(text, at).end()  # type: ignore[union-attr]
        items = documents if len(documents) > 1 else _items(documents[0], file)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply to be a table") from None
    facts: dict[str, Any] = {"decimal": ".", "row_word": "item"}
    if (sequences := _sequences(items)) is not None:
        return _of_sequences(sequences, source)
    if all(isinstance(item, list) for item in items) and len(set(map(len, items))) > 1:
        trials = [[_text(time) or "" for time in item] for item in items]
        return Cells.of_trials(trials, np.arange(1, len(items) + 1), **facts)
    named = any(isinstance(item, dict) for item in items)
    found = table_of_rows([_flat(item) for item in items], source, counts_epochs=named, **facts)
    if isinstance(items[0], dict) and "geometry" in items[0]:
        found = found._replace(epoch_units=_stated_units(found.columns))
    if len(documents) == 1:
        return found
    breaks = [text.count("\n", a, b) for a, b in zip([0, *starts], starts, strict=False)]
    return found._replace(lines=1 + np.cumsum(breaks), row_word="line")


def _stated_units(features: pl.DataFrame) -> dict[str, str]:
    """The USGS counts milliseconds. Its feeds are known by their keys, or by too many seconds."""
    names = set(features.columns)
    if "time" not in names:
        return {}
    sizes = features["time"].cast(pl.Float64, strict=False).abs().fill_null(0).to_numpy()
    is_usgs = _USGS[0] <= names and (_USGS[1] & names or sizes.max() > 4.1e9)
    return {"time": "ms", "updated": "ms"} if is_usgs and 0 < sizes.max() < 1e14 else {}


def _sequences(items: list[Any]) -> list[list[Row]] | None:
    """The events of each item, if every item is a list of them or has a list of times."""
    if items and all(isinstance(item, list) for item in items):
        events = [event for item in items for event in item]
        return items if events and all(isinstance(event, dict) for event in events) else None
    if not items or not all(isinstance(item, dict) for item in items):
        return None
    lists = [name for name, value in items[0].items() if isinstance(value, list)]
    plain = [name for name in items[0] if name not in lists]
    timed = [name for name in lists if Name.of(name).hints or "event" in name.lower()]
    if not timed or any(Name.of(name).is_time for name in plain):
        return None
    if not all(isinstance(item.get(timed[0]), list) for item in items):
        return None
    alike = [n for n in lists if all(_length(own.get(n)) == len(own[timed[0]]) for own in items)]
    return [
        [
            {name: item.get(name) for name in plain} | _event(dict(zip(alike, row, strict=True)))
            for row in zip(*(item[name] for name in alike), strict=True)
        ]
        for item in items
    ]


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, list) else None


def _event(values: Row) -> Row:
    """With the fields of any object among the values in its place."""
    parts = (own if isinstance(own, dict) else {name: own} for name, own in values.items())
    return {name: own for part in parts for name, own in part.items()}


def _of_sequences(sequences: list[list[Row]], source: str) -> Cells:
    """EasyTPP's names say which list has the types, and that each clock starts at 0."""
    rows = [
        {"trial": str(k)} | {"trial (2)" if n == "trial" else n: v for n, v in _flat(own).items()}
        for k, events in enumerate(sequences)
        for own in events
    ]
    found = table_of_rows(rows, source, decimal=".", row_word="sequence", trials=len(sequences))
    names, defaults = found.columns.columns, dict[str, Any]()
    if "type_event" in names:
        defaults["types"] = "type_event"
    if "time_since_start" in names:
        defaults["start"], found = 0, found._replace(time={"time": "time_since_start"})
    lines = np.repeat(np.arange(len(sequences)) + 1, list(map(len, sequences)))
    return found._replace(lines=lines, defaults=defaults)


def _indexed(labels: Iterable[Any], rows: Iterable[Row]) -> list[Row]:
    """With a frame's index as a column, if it may hold times and does not just count the rows."""
    labels, rows = [str(label) for label in labels], list(rows)
    counts = all(label.isdecimal() and int(label[:19]) < 20 * len(rows) for label in labels)
    if counts or not all(is_value(label) or re.match(r"-?P\d", label) for label in labels):
        return rows
    return [{"index": label} | row for label, row in zip(labels, rows, strict=False)]


def _as_pandas_writes(document: Row) -> list[Row] | None:
    """The rows of a frame or a series in the orient "split", "columns" or "index"."""
    names, data, index = (document.get(name) for name in ("columns", "data", "index"))
    if isinstance(data, list) and isinstance(names, list):
        rows = [dict(zip(map(str, names), r, strict=False)) for r in data if isinstance(r, list)]
        return _indexed(index, rows) if _length(index) == len(rows) else rows  # type: ignore[arg-type]
    if isinstance(data, list) and _length(index) == len(data) and "name" in document:
        return _indexed(index, ({str(document["name"] or ""): own} for own in data))  # type: ignore[arg-type]
    parts, is_by_row = list(document.values()), all(map(_is_row_label, document))
    if len(parts) > 1 and is_by_row and _are_plain(parts):
        return _indexed(document, ({"": own} for own in parts))
    if not parts or not all(isinstance(part, dict) and _are_plain(part.values()) for part in parts):
        return None
    # Where both sets of keys are numbers, the rows are the more numerous.
    if is_by_row and not (all(map(_is_row_label, parts[0])) and len(parts[0]) > len(parts)):
        return _indexed(document, parts)
    by_column = ({name: part.get(row) for name, part in document.items()} for row in parts[0])
    return _indexed(parts[0], by_column)


def _is_row_label(name: str) -> bool:
    return re.match(r"-?P?\d", name) is not None


def _items(document: Any, file: File) -> list[Any]:
    """The rows of a document: a list, a wrapper about one, or columns by name."""
    if not isinstance(document, dict):
        return document
    if (rows := _as_pandas_writes(document)) is not None:
        return rows
    source = file.source
    if isinstance(document.get("schema"), dict) and isinstance(document.get("data"), list):
        return document["data"]
    lists = dict(_lists(document, ""))
    if not lists:
        return [document]
    for asked in (file.times, file.expected):
        wanted = {words(name) for name in asked} | {"features"}
        if chosen := [n for n in lists if words(n.rpartition(".")[2]) in wanted]:
            break
    name = max(chosen or lists, key=lambda name: len(lists[name]))
    alike = {n.rpartition(".")[2]: v for n, v in lists.items() if len(v) == len(lists[name])}
    if _are_plain(lists[name]):
        return [dict(zip(alike, row, strict=True)) for row in zip(*alike.values(), strict=True)]
    if (
        not chosen
        and len(
            rivals := [
                n for n, v in lists.items() if 2 * len(v) > len(lists[name]) and not _are_plain(v)
            ]
        )
        > 1
    ):
        raise InputError(f"{source} has several lists of rows, {', '.join(rivals[:9])}; keep one")
    return lists[name]


def _lists(document: Row, prefix: str) -> Iterator[tuple[str, list[Any]]]:
    for name, value in document.items():
        if isinstance(value, list):
            yield prefix + name, value
        elif isinstance(value, dict):
            yield from _lists(value, f"{prefix}{name}.")


def _are_plain(values: Any) -> bool:
    return not any(isinstance(value, list | dict) for value in values)


def _flat(item: Any, prefix: str = "") -> Row:
    if not isinstance(item, dict):
        return {
            f"column {k}": v for k, v in enumerate(item if isinstance(item, list) else [item], 1)
        }
    if "geometry" in item and isinstance(item.get("properties"), dict):
        place = item.get("geometry") if isinstance(item.get("geometry"), dict) else {}
        point = place.get("coordinates") if place.get("type") == "Point" else None  # type: ignore[union-attr]
        axes = zip(
            ("longitude", "latitude", "depth"),
            point if isinstance(point, list) else (),
            strict=False,
        )
        item = {"id": item.get("id"), **dict(axes), **item["properties"]}
    row: Row = {}
    for name, value in item.items():
        if isinstance(value, dict) and prefix.count(".") < _DEEPEST:
            row |= _flat(value, f"{prefix}{name}.")
        else:
            row[prefix + name] = value
    return row


def _text(value: Any) -> str | None:
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    return None if value is None else str(value).lower() if isinstance(value, bool) else "[...]"


def table_of_rows(rows: list[Row], source: str, **facts: Any) -> Cells:
    """With a column of text for each key of any row."""
    names = dict.fromkeys(name for row in rows for name in row)
    work = f"a table of {len(rows):,} rows by {len(names):,} columns"
    require_host_memory(
        4 * (len(rows) + 500) * len(names), work, f"give every row of {source} the same keys"
    )
    columns = [pl.Series(_text(n), [_text(row.get(n)) for row in rows], pl.String) for n in names]
    return Cells.of(columns, source, **facts)
