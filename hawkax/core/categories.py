"""A frame's text columns, as indicators of their labels."""

from typing import Any

import numpy as np

from hawkax.core.errors import InputError

_MOST_LABELS = 50
MISSING = ("", "nan", "None", "<NA>")  # as frames print their gaps

Labels = dict[str, list[str]]


def text_columns(columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """Those of text or categories. A few words among numbers are left to be refused."""
    found = {}
    for key, column in columns.items():
        is_category = str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))
        if (cells := np.asarray(column)).ndim != 1 or not (
            is_category or cells.dtype.kind in "OUST"
        ):
            continue
        labels, counts = np.unique(cells.astype(str), return_counts=True)
        if is_category or 2 * counts @ [_is_number(label) for label in labels] < len(cells):
            found[key] = cells.astype(str)
    return found


def find_labels(name: str, columns: dict[str, Any]) -> Labels:
    """Of each column that is mostly text."""
    found = {}
    for key, cells in text_columns({k: np.asarray(own) for k, own in columns.items()}).items():
        labels = np.unique(cells)
        if len(labels) > _MOST_LABELS or len(labels) == len(cells) > 2:
            raise InputError(
                f"column {key!r} of {name} is text with {len(labels):,} values, too many for "
                "categories; leave it out, or make it numbers"
            )
        found[key] = [label for label in labels.tolist() if label not in MISSING]
    return found


def indicators(name: str, columns: dict[str, Any], labels: Labels) -> dict[str, Any]:
    """With a column "name=label" for each label, or for the second of two."""
    found = {}
    for key, column in columns.items():
        if key not in labels:
            found[key] = column
            continue
        cells, known = np.asarray(column).astype(str), labels[key]
        if (bad := np.flatnonzero(~np.isin(cells, known))).size:
            raise InputError(
                f"column {key!r} of {name} has {cells[bad[0]]!s:.40} in row {bad[0]}, which is "
                f"missing or is none of its labels, {', '.join(known[:6])}"
            )
        found |= {f"{key}={label}": cells == label for label in known[len(known) == 2 :]}
    return found


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
