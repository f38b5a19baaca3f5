"""What a user gives for a record, as checked arrays."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes.records.clock import as_stamps

_LABELS = str, int, bytes, dt.date


def is_nested(times: Any) -> bool:
    """Whether the times are a list of sequences."""
    if isinstance(times, np.ndarray) and times.dtype != object:
        return False
    listed = isinstance(times, list | tuple | np.ndarray) and len(times) > 0
    return listed and np.iterable(times[0]) and not isinstance(times[0], str)


def sequence_stamps(times: Any, nested: bool) -> list[np.ndarray]:
    """Each sequence's times, as numbers, dates or durations."""
    parts = []
    for k, part in enumerate(times if nested else [times]):
        stamps = as_stamps(part, f"times[{k}]" if nested else "times")
        if stamps.ndim == 2 and stamps.shape[1] == 1:
            stamps = stamps[:, 0]
        if stamps.ndim != 1:
            raise InputError(
                f"times must be a 1-d array or a list of them, not an array of shape {stamps.shape}"
            )
        parts.append(stamps)
    return parts


def joined(parts: list[np.ndarray], name: str) -> np.ndarray:
    """The sequences end to end."""
    # An empty list is float64 to NumPy, and would promote its integer or dated neighbours.
    try:
        return np.concatenate([part for part in parts if len(part)] or parts[:1])
    except (TypeError, ValueError):
        raise InputError(f"{name} must be of one kind and shape in every sequence") from None


def checked_column(values: Any, name: str, sizes: list[int], nested: bool) -> np.ndarray | None:
    """Types, marks, locations or counts, if any, with an entry for each time."""
    if values is None:
        return None
    try:
        kind = None if name == "types" else np.float64
        parts = [np.atleast_1d(np.asarray(part, kind)) for part in (values if nested else [values])]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as an array shaped like times: {error}") from None
    if (lengths := [len(part) for part in parts]) != sizes:
        raise InputError(f"{name} has lengths {lengths}, but times has {sizes}")
    column = joined(parts, name)
    if name == "locations" and column.ndim == 1:
        column = column[:, None]
    if column.ndim != (2 if name == "locations" else 1):
        raise InputError(f"{name} has shape {column.shape}; give one entry per event")
    if column.dtype.kind == "f":
        missing = np.isinf(column) if name in ("marks", "counts") else ~np.isfinite(column)
    elif column.dtype == object:
        missing = np.array([not isinstance(label, _LABELS) for label in column], bool)
        column = column if missing.any() else np.array(column.tolist())
    else:
        return column
    if missing.any():
        at = tuple(np.argwhere(missing)[0])
        raise InputError(f"{name} is {column[at]} at position {at[0]}; remove or correct it")
    return column


def checked_labels(types: np.ndarray | None, declared: Sequence[Any] | None) -> tuple[Any, ...]:
    """Every possible type."""
    seen = [] if types is None else np.unique(types).tolist()
    if declared is None:
        return tuple(seen)
    if unknown := [label for label in seen if label not in declared]:
        raise InputError(f"types holds {unknown[0]!r}, which is not in type_labels")
    return tuple(declared)
