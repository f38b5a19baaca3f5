"""Whose events each kernel sums, and the marks that are typical of them."""

from typing import Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.productivity import LEVELS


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
    if len(values) > LEVELS:  # few distinct values make their mean productivity cheap
        step = np.ptp(values) / LEVELS
        marks = values[0] + step * np.rint((marks - values[0]) / step)
    samples = (marks[own][known[own]] for own in (history.source(kind)[1] for kind in kinds))
    pools = (np.sort(sample if len(sample) else marks[known]) for sample in samples)
    return [{"source": k, "typical_marks": pool} for k, pool in zip(kinds, pools, strict=True)]
