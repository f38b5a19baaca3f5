"""Noticing a table whose rows are bins with counts, and not events."""

import numpy as np

from hawkax.core.errors import warn
from hawkax.io.table import Table


def warn_if_counts(table: Table, times: np.ndarray, others: list[str]) -> None:
    """If the times are a regular grid, with as many rows at each, beside whole numbers."""
    if len(times) < 10 or not others:
        return
    grid, rows = np.unique(times[:20_000], return_counts=True)
    steps = np.diff(grid).astype(float)
    # Months and business days are not quite even.
    if len(steps) < 9 or np.mean(np.abs(steps / np.median(steps) - 1) < 0.11) < 0.75:
        return
    if np.mean(rows == np.median(rows)) < 0.9:
        return
    for name in others:
        values = table.sample(name)
        whole = len(values) > 1 and values.min() >= 0 and not np.any(values % 1)
        if whole and not (np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0)):
            warn(
                f"each row of {table.source} is read as one event, but they are evenly spaced, so "
                f'{name!r} may count events; if so, give counts="{name}" (--counts)'
            )
            return
