"""JSON, JSON Lines, GeoJSON and QuakeML, as columns of text."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import polars as pl

from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.header import words

# Numbers stay text, so that long stamps keep every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_GAP = re.compile(r"[\s\x1e]*")
_DEEPEST = 4
Row = dict[str, Any]


def is_json(text: str) -> bool:
    """A list on one line is left to the reader of bare lists."""
    return re.match(r'\s*(?:\{\s*["}]|\[\s*[{\[]|\[[^\]\n]*\n\s*[-"\d])', text[:4096]) is not None


def is_xml(text: str) -> bool:
    """Whether the text begins as XML does."""
    return re.match(r"\s*<(?:\?xml|!DOCTYPE (?!html)|(?:\w+:)?quakeml)", text[:4096]) is not None


def read_json(text: str, source: str, expected: Collection[str]) -> Cells:
    """One document, or one a line. Nested keys are joined by dots."""
    require_memory(3 * len(text), f"reading {source}", "convert it to CSV or Parquet")
    documents, starts, at = [], [], _GAP.match(text).end()  # type: ignore[union-attr]
    try:
        while at < len(text):
            starts.append(at)
            document, at = _DECODER.raw_decode(text, at)
            documents.append(document)
            at = _GAP.match(text, at).end()  # type: ignore[union-attr]
        items = documents if len(documents) > 1 else _items(documents[0], source, expected)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply to be a table") from None
    facts: dict[str, Any] = {"decimal": ".", "row_word": "item"}
    if all(isinstance(item, list) for item in items) and len(set(map(len, items))) > 1:
        trials = [[_text(time) or "" for time in item] for item in items]
        return Cells.of_trials(trials, np.arange(1, len(items) + 1), **facts)
    named = any(isinstance(item, dict) for item in items)
    found = _table([_flat(item) for item in items], source, counts_epochs=named, **facts)
    if len(documents) == 1:
        return found
    breaks = [text.count("\n", a, b) for a, b in zip([0, *starts], starts, strict=False)]
    return found._replace(lines=1 + np.cumsum(breaks), row_word="line")


def read_quakeml(text: str, source: str) -> Cells:
    """Each event's preferred origin and magnitude, or else its first. Depths are in kilometres."""
    require_memory(2 * len(text), f"reading {source}", "convert it to CSV or Parquet")
    if re.search("<!(?:DOCTYPE|ENTITY)", text):
        raise InputError(f"{source} declares XML entities, which are never expanded; remove them")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{source} is not valid XML: {error}") from None
    if not root.tag.lower().endswith("quakeml"):
        raise InputError(f"{source} is XML, but not QuakeML; convert it to CSV")
    rows = []
    for event in root.iterfind("{*}eventParameters/{*}event"):
        origin, size = (_preferred(event, name) for name in ("origin", "magnitude"))
        row = {
            n: origin.findtext(f"{{*}}{n}/{{*}}value")
            for n in ("time", "longitude", "latitude", "depth")
        }
        if re.fullmatch(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", depth := (row["depth"] or "").strip()):
            row["depth"] = repr(float(depth) / 1000)
        row["mag"] = row["magnitude"] = size.findtext("{*}mag/{*}value")
        row |= {"magType": size.findtext("{*}type"), "type": event.findtext("{*}type")}
        rows.append(row | {"id": event.get("publicID")})
    return _table(rows, source, decimal=".", row_word="event")


def _preferred(event: ElementTree.Element, name: str) -> ElementTree.Element:
    wanted = (event.findtext(f"{{*}}preferred{name.title()}ID") or "").strip()
    found = sorted(event.iterfind(f"{{*}}{name}"), key=lambda own: own.get("publicID") != wanted)
    return found[0] if found else ElementTree.Element(name)


def _items(document: Any, source: str, expected: Collection[str]) -> list[Any]:
    """The rows of a document: a list, a wrapper about one, or columns by name."""
    if not isinstance(document, dict):
        return document
    if isinstance(names := document.get("columns"), list) and isinstance(
        rows := document.get("data"), list
    ):
        return [
            dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)
        ]
    parts = list(document.values())
    if len(parts) and all(isinstance(part, dict) and _are_plain(part.values()) for part in parts):
        # As pandas writes a frame: by column, unless the outer keys number the rows.
        if all(name.isdigit() for name in document):
            return parts
        return [{name: part.get(row) for name, part in document.items()} for row in parts[0]]
    lists = dict(_lists(document, ""))
    if not lists:
        return [document]
    wanted = {words(name) for name in expected}
    chosen = [n for n in lists if words(n.rpartition(".")[2]) in wanted | {"features"}]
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


def _table(rows: list[Row], source: str, **facts: Any) -> Cells:
    names = dict.fromkeys(name for row in rows for name in row)
    work = f"a table of {len(rows):,} rows by {len(names):,} columns"
    require_memory(
        4 * (len(rows) + 500) * len(names), work, f"give every row of {source} the same keys"
    )
    columns = [pl.Series(_text(n), [_text(row.get(n)) for row in rows], pl.String) for n in names]
    return Cells.of(columns, source, **facts)
