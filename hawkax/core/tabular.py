"""Checks of arrays and data frames, with messages that name the row and the column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.categories import Labels, find_labels, indicators, text_columns
from hawkax.core.errors import InputError
from hawkax.core.processes import ALONE, Processes


def column_names(data: Any) -> list[str] | None:
    """The column names of a pandas or Polars frame, or of a dict of columns."""
    names = data if isinstance(data, dict) else getattr(data, "columns", None)
    return None if names is None else [str(name) for name in names]


def as_matrix(name: str, data: Any) -> Float[np.ndarray, "n d"]:
    """`data` as finite floats, one row per point. A 1-d array is one feature."""
    if (names := column_names(data)) is not None:
        if not names or len(set(names)) < len(names):
            raise InputError(f"{name} needs at least one column, and no two of one name")
        keys = data if isinstance(data, dict) else data.columns
        columns = {(n := f"column {str(k)!r} of {name}"): as_vector(n, data[k]) for k in keys}
        same_length(**columns)
        return np.column_stack(list(columns.values()))
    values = _numbers(name, data)
    if values.ndim > 2 or 0 in values.shape:
        raise InputError(f"{name} must have shape (rows,) or (rows, features), not {values.shape}")
    return values if values.ndim == 2 else values.reshape(-1, 1)


def as_vector(name: str, data: Any) -> Float[np.ndarray, " n"]:
    """`data` as finite floats, one per row."""
    return one_column(name, _numbers(name, data))


def flattened(data: Any) -> tuple[Any, tuple[int, ...]]:
    """Images as rows of pixels, and the shape of one. Anything else passes through."""
    shape = tuple(getattr(data, "shape", ()))
    return (np.reshape(data, (shape[0], -1)) if len(shape) > 2 else data), shape[1:]


def one_column(name: str, values: np.ndarray) -> np.ndarray:
    """`values` as a 1-d array, if it has one value a row."""
    if values.size == 0 or values.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must have one value a row, not shape {values.shape}")
    return values.reshape(-1)


def same_length(**arrays: np.ndarray) -> None:
    """Raise unless all have as many rows as the first."""
    (first, rows), *others = ((name, len(array)) for name, array in arrays.items())
    for name, count in others:
        if count != rows:
            raise InputError(f"{first} has {rows:,} rows but {name} has {count:,}")


def is_text(data: Any) -> bool:
    """Whether `data` is one column of labels that has no name."""
    if column_names(data) is not None or getattr(data, "ndim", 1) > 1:
        return False
    first = data if isinstance(data, str) or not np.iterable(data) else next(iter(data), None)
    return isinstance(first, str) and bool(text_columns({"": np.ravel(data)}))


def named_columns(data: Any) -> dict[str, Any]:
    """Those of a frame or a dict; and none for anything else."""
    keys = data if isinstance(data, dict) else getattr(data, "columns", ())
    found = {str(key): data[key] for key in keys}
    return found if len(found) == len(keys) else {}


def _numbers(name: str, data: Any) -> Float[np.ndarray, "..."]:
    if data is None:
        raise InputError(f"{name} must be an array or a data frame, not None")
    try:
        raw = np.asarray(np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else data)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if raw.dtype.kind in "cmM":
        raise InputError(f"{name} holds {raw.dtype}; convert it to real numbers")
    try:
        values = raw.astype(float)
    except (TypeError, ValueError):
        values = np.vectorize(_float_or_nan, otypes=[float])(raw)
    if not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(values)))
        place = ", ".join(f"{a} {k}" for a, k in zip(("row", "column"), bad[0], strict=False))
        others = f" (and {len(bad) - 1:,} more)" if len(bad) > 1 else ""
        raise InputError(
            f"{name} has {np.atleast_1d(raw)[tuple(bad[0])]!s:.40} in {place}{others}, which is "
            "not a finite number; NaN and text must be removed, filled in or encoded"
        )
    return values


def _float_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


@dataclass(frozen=True, eq=False)
class Scaling:
    """The columns that a model was fitted on, and how each was centred and scaled.

    `spread` holds each column's least value, median and greatest value. `labels` holds those of
    each text column.
    """

    centre: Float[np.ndarray, " d"]
    scale: Float[np.ndarray, " d"]
    spread: Float[np.ndarray, "3 d"]
    columns: list[str] | None
    labels: Labels | None = None

    @classmethod
    def learn(
        cls,
        name: str,
        data: Any,
        *,
        standardize: bool = True,
        jointly: bool = False,
        text: bool = False,
        contrasts: bool = False,
        holders: Processes = ALONE,
    ) -> tuple["Scaling", Float[np.ndarray, "n d"]]:
        """The scaling to zero mean and unit variance, and `data` scaled. A constant becomes 0.

        With `jointly` all columns get one scale, as the pixels of an image should. With `text`, a
        frame's text columns become indicators; with `contrasts`, of each label but the first.
        """
        labels = find_labels(name, named_columns(data)) if text else {}
        data = indicators(name, named_columns(data), labels) if labels else data
        for key, known in labels.items() if contrasts else ():
            data.pop(f"{key}={known[0]}" if len(known) > 2 else None, None)
        values = as_matrix(name, data)
        centre, scale = np.zeros(values.shape[1]), np.ones(values.shape[1])
        spread = np.array([holders.min(values), holders.median(values), holders.max(values)])
        if standardize:
            varies = spread[2] - spread[0] > 4 * np.spacing(np.abs(spread).max(axis=0))
            centre = np.where(varies, holders.mean(values), spread[1])
            variances = holders.mean((values - centre) ** 2)
            scale = np.where(varies, np.sqrt(variances), 1)
            if jointly and varies.any():
                scale = np.full_like(scale, np.sqrt(variances.mean()))
        scaling = cls(centre, scale, spread, column_names(data), labels or None)
        return scaling, (values - centre) / scale

    def apply(self, name: str, data: Any) -> Float[np.ndarray, "n d"]:
        """New rows, scaled. Named columns may come in any order."""
        if self.labels and len(self.labels) == 1 and is_text(data):
            data = dict.fromkeys(self.labels, np.ravel(data))
        if self.labels and (columns := named_columns(data)):
            first = {f"{key}={known[0]}" for key, known in self.labels.items()}
            found = indicators(name, columns, self.labels).items()
            data = {key: own for key, own in found if key not in first - set(self.columns or ())}
        values, names, width = as_matrix(name, data), column_names(data), len(self.centre)
        if names is not None and self.columns is not None:
            missing = [f"{n!r} is missing" for n in self.columns if n not in names]
            extra = [f"{n!r} is new" for n in names if n not in self.columns]
            if missing or extra:
                problems = ", ".join((missing + extra)[:6])
                raise InputError(f"{name} has other columns than at fitting: {problems}")
            values = values[:, [names.index(column) for column in self.columns]]
        if values.shape[1] != width:
            hint = "; give a single row as [row]" if values.shape == (width, 1) else ""
            raise InputError(f"{name} has {values.shape[1]} columns but the fit has {width}{hint}")
        return (values - self.centre) / self.scale

    def restore(self, scaled: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Scaled rows in their own units."""
        return scaled * self.scale + self.centre

    def names(self, kind: str = "feature") -> list[str]:
        """The columns' names, or else `kind`, numbered if there are several."""
        width = len(self.centre)
        return self.columns or ([f"{kind} {k}" for k in range(width)] if width > 1 else [kind])

    def slice(self, column: int, count: int) -> Float[np.ndarray, "count d"]:
        """Rows that span one column's range, with the other columns at their medians."""
        rows = np.tile(self.spread[1], (count, 1))
        rows[:, column] = np.linspace(self.spread[0, column], self.spread[2, column], count)
        return rows
