"""Whose events each kernel sums, and the marks that are typical of them."""

from typing import Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.productivity import LEVELS, on_scale

_HEAVY = 2.0  # the marks' standard deviation over their mean, which is 1 under an exponential law


def mark_unit(marks: Any) -> float | None:
    """The median of marks whose tail is heavier than exponential, such as followers; else None.

    An exponential of such marks has no finite mean, so their effect is taken to be a power.
    """
    marks = marks[~np.isnan(marks)]
    if len(np.unique(marks)) < 3 or marks.min() < 0 or marks.std() < _HEAVY * marks.mean():
        return None
    return float(np.median(marks[marks > 0]))


def sources_of(history: History) -> list[dict[str, Any]]:
    """For each type, which events trigger and how their marks count."""
    kinds = [None] if history.types is None else range(history.targets)
    if (marks := history.marks) is None:
        return [{"source": kind} for kind in kinds]
    if not len(values := np.unique(marks[known := ~np.isnan(marks)])):
        raise InputError("every mark is missing, so they can explain nothing; leave them out")
    if len(values) == 1:
        raise InputError(
            f"every mark is {values[0]:g}, so they can explain nothing; leave them out"
        )
    unit = mark_unit(marks)
    if len(values) > LEVELS:  # few distinct values make their mean productivity cheap
        low, high = on_scale(values[[0, -1]], unit)
        step = (high - low) / LEVELS
        marks = low + step * np.rint((on_scale(marks, unit) - low) / step)
        marks = marks if unit is None else unit * np.expm1(marks)
    samples = (marks[own][known[own]] for own in (history.source(kind)[1] for kind in kinds))
    pools = (np.sort(sample if len(sample) else marks[known]) for sample in samples)
    pairs = zip(kinds, pools, strict=True)
    return [{"source": k, "typical_marks": pool, "mark_unit": unit} for k, pool in pairs]
