"""ZMAP's earthquake catalogues, which have no header: their columns are known by place."""

import numpy as np
import polars as pl

from hawkax.io.formats.cells import Cells

# Each column, with the range of its values. Only the first nine must be there.
_COLUMNS = {
    "longitude": (-360, 360),
    "latitude": (-90, 90),
    "year": (1000, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "mag": (-9, 10),
    "depth": (-20, 1e6),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}
_FURTHER = ("horizontal error", "depth error", "magnitude error", "network")
_WHOLE, _MAY_BE_MISSING = ("month", "day", "hour", "minute"), ("mag", "depth")


def named(cells: Cells) -> Cells:
    """The columns under ZMAP's names if they are laid out so, and otherwise as they are."""
    places = cells.columns.columns
    if not 9 <= len(places) <= 14 or places != [f"column {k + 1}" for k in range(len(places))]:
        return cells
    names = dict(zip(places, (*_COLUMNS, *_FURTHER), strict=False))
    frame = cells.columns.rename(names)
    sample = frame.gather_every(1 + len(frame) // 200)
    if not all(_fits(sample[name]) for name in _COLUMNS if name in frame.columns):
        return cells
    parts = [name for name in ("year", *_WHOLE, "second") if name in frame.columns]
    aliases = names | {"magnitude": "mag"}
    return cells._replace(columns=frame, time=dict(zip(parts, parts, strict=True)), aliases=aliases)


def _numbers(column: pl.Series) -> np.ndarray:
    if column.dtype == pl.String:
        column = column.str.strip_chars().str.replace(",", ".")
    elif not column.dtype.is_numeric():
        return np.full(len(column), np.nan)
    values = column.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def _fits(column: pl.Series) -> bool:
    values, (low, high) = _numbers(column), _COLUMNS[column.name]
    inside = (values >= low) & (values <= high) & (column.name not in _WHOLE or values % 1 == 0)
    return bool(np.mean(inside | (np.isnan(values) & (column.name in _MAY_BE_MISSING))) > 0.9)
