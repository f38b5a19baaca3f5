"""QuakeML, as columns of text."""

import re
from xml.etree import ElementTree

import numpy as np

from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_host_memory
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.documents import table_of_rows
from hawkax.io.formats.file import File


def read(file: File) -> Cells | None:
    """Each event's preferred origin and magnitude, or else its first. Depths are in kilometres."""
    text, source = file.text, file.source
    if not re.match(r"\s*<(?:\?xml|!DOCTYPE (?!html)|(?:\w+:)?quakeml)", text[:4096]):
        return None
    require_host_memory(2 * len(text), f"reading {source}", "convert it to CSV or Parquet")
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
    found = table_of_rows(rows, source, decimal=".", row_word="event", optional=("type",))
    exists = (found.columns["type"].str.strip_chars() != "not existing").fill_null(True).to_numpy()
    if not exists.any():
        raise InputError(f'every event of {source} has the type "not existing"')
    if not exists.all():
        warn(
            f'{np.sum(~exists):,} events of {source} have the type "not existing", so were '
            f"withdrawn, and are left out; the first is event {found.lines[~exists][0]}"
        )
    return found._replace(columns=found.columns.filter(exists), lines=found.lines[exists])


def _preferred(event: ElementTree.Element, name: str) -> ElementTree.Element:
    wanted = (event.findtext(f"{{*}}preferred{name.title()}ID") or "").strip()
    found = sorted(event.iterfind(f"{{*}}{name}"), key=lambda own: own.get("publicID") != wanted)
    return found[0] if found else ElementTree.Element(name)
