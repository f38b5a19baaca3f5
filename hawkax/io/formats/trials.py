"""A text file with the times of one trial on each line."""

import re
from collections import Counter

import numpy as np

from hawkax.core.errors import warn
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read(file: File) -> Cells | None:
    """None unless every line rises, and they differ in length too much to be a table's rows.

    An empty line is an empty trial. If the times rise from line to line too, they are one list.
    """
    text, source, decimal = file.text, file.source, file.decimal
    head = [
        line
        for line in text[:20_000].split("\n")[:-1] or [text]
        if line.strip() and line.lstrip()[0] != "#"
    ]
    if (
        file.pattern
        or re.search(r"[^-+\d\s.,;eE]", "".join(head))
        or not re.search(r"\d[ \t,;]+[-+.\d]", "\n".join(head))
    ):
        return None
    spaced = any(re.search(r"\d[ \t;]+[-+.\d]", line) for line in head)
    mark = decimal or ("," if spaced and re.search(r"\d,\d", "\n".join(head)) else ".")
    gap = re.compile(r"[\s;]+" if mark == "," else r"[\s;,]+")
    if not _are_ragged([[cell for cell in gap.split(line) if cell] for line in head]):
        return None
    lines = {
        k: line
        for k, line in enumerate(text.removesuffix("\n").split("\n"), 1)
        if not line.lstrip().startswith("#")
    }
    trials = [[cell for cell in gap.split(line) if cell] for line in lines.values()]
    found = Cells.of_trials(trials, list(lines), row_word="line", decimal=mark)
    times = found.columns["time"].str.replace(",", ".").cast(float, strict=False).to_numpy()
    if np.all(np.diff(times) >= 0):
        return found._replace(columns=found.columns.select("time"), trials=None)
    if not trials[-1] and all(trials[: trials.index([])]) and not any(trials[trials.index([]) :]):
        warn(
            f"the empty lines at the end of {source} count as empty trials; remove any that are not"
        )
    return found


def _are_ragged(rows: list[list[str]]) -> bool:
    if len(rows) < 2 or not all(re.fullmatch(_NUMBER, cell) for row in rows for cell in row):
        return False
    rising = all(np.all(np.diff([float(c.replace(",", ".")) for c in row]) >= 0) for row in rows)
    widths = Counter(map(len, rows))
    return rising and len(widths) > 2 and max(widths.values()) < 0.8 * len(rows)
