"""Checking that a user's term gives the integral of its own rows."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points

_CELLS, _PARTS, _ROUNDS = 8192, 8, 24
_TOLERANCE = 0.005  # of a column's whole integral
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def require_antiderivative(term: Any, start: float, end: float) -> None:
    """Raise unless `term.integral` rises between any two times by the quadrature of `term.rows`.

    Where they disagree the cells are split. That shrinks the disagreement at a jump or a narrow
    peak, and leaves it as it was where the integral is wrong. The term is asked about a window with
    no events, so this says nothing of what it makes of a history.
    """
    if type(term).__module__.startswith("hawkax.") or hasattr(term, "source") or not end > start:
        return
    empty = Events([], start=start, end=end)
    history = History.of(empty, Frame.of(empty), True)

    def at(times: Float[np.ndarray, " n"]) -> Points:
        return Points(history, history.timeline.at(times, 0))

    def both(left: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By cell and column, the rise of the integral and the quadrature of the rows."""
        inner = (left[:, None] + np.outer(width, (_ROOTS + 1) / 2)).ravel()
        rows = np.asarray(term.rows(at(inner)), float).reshape(len(left), len(_ROOTS), -1)
        early, late = (
            np.asarray(term.integral(at(times)), float) for times in (left, left + width)
        )
        if not early.shape == (len(left), rows.shape[-1]):
            raise InputError(f"{type(term).__name__} must give rows and an integral of one shape")
        return late - early, width[:, None] * (_WEIGHTS / 2 @ rows)

    left, width = np.linspace(start, end, _CELLS, endpoint=False, retstep=True)
    widths = np.full(_CELLS, width)
    with np.errstate(all="ignore"):  # between windows, a term need not be finite
        stated, summed = np.nan_to_num(both(left, widths), posinf=0, neginf=0)
        masses = np.maximum(np.abs(stated).sum(axis=0), np.abs(summed).sum(axis=0)) + 1e-300
        gaps = np.max(np.abs(stated - summed) / masses, axis=1)
        for _ in range(_ROUNDS):
            if gaps.sum() < _TOLERANCE:
                return
            kept, worst = np.split(np.argsort(gaps), [-_CELLS // _PARTS])
            parts = np.repeat(widths[worst] / _PARTS, _PARTS)
            starts = np.repeat(left[worst], _PARTS) + parts * (np.arange(_CELLS) % _PARTS)
            new = np.abs(np.subtract(*both(starts, parts))) / masses
            left, widths = np.append(left[kept], starts), np.append(widths[kept], parts)
            gaps = np.append(gaps[kept], np.nan_to_num(new, posinf=0).max(axis=1))
    column = np.argmax(np.abs(stated - summed).sum(axis=0) / masses)
    raise InputError(
        f"the integral of {type(term).__name__} is not an antiderivative of its rows: from "
        f"{start:g} to {end:g}, column {column} rises by {stated[:, column].sum():.4g} and its "
        f"rows add up to {summed[:, column].sum():.4g}; they must agree between any two times"
    )
