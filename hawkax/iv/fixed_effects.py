"""A level for each label of a text control. They are absorbed, so there may be thousands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.categories import MISSING, text_columns
from hawkax.core.errors import InputError, NumericalError, warn
from hawkax.core.grouping import Codes, group_codes, group_sums
from hawkax.core.tabular import column_names, is_text, named_columns

_SWEEPS, _TOLERANCE = 10_000, 1e-11
_ROUGH = 4.0  # the F statistic of a code's levels, beyond a smooth curve, that gets a warning


@dataclass(frozen=True, eq=False)
class Levels:
    """Of one text control, in the outcome's standardised units, about their mean."""

    name: str
    labels: list[str]
    values: Float[np.ndarray, " labels"]
    variances: Float[np.ndarray, " labels"]

    def positions(self, column: Any) -> Codes:
        """Of each row's label."""
        cells = np.ravel(column).astype(str)
        found = np.searchsorted(self.labels, cells).clip(0, len(self.labels) - 1)
        if (bad := np.flatnonzero(np.array(self.labels)[found] != cells)).size:
            raise InputError(
                f"control {self.name!r} has {cells[bad[0]]!s:.40} in row {bad[0]}, which is none "
                f"of the fit's labels, {', '.join(self.labels[:6])}"
            )
        return found


def split_text(controls: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """The controls that are numbers, or None; and those that are text."""
    columns = {"control": controls} if is_text(controls) else named_columns(controls)
    if not (text := text_columns(columns)):
        return controls, {}
    return {name: own for name, own in columns.items() if name not in text} or None, text


def codes_of(text: dict[str, np.ndarray], rows: int) -> list[Codes]:
    """Each row's position among the labels of each control."""
    found = []
    for name, cells in text.items():
        marked = np.where(np.isin(cells, MISSING), None, cells.astype(object))  # type: ignore[call-overload]
        found.append(codes := group_codes(f"control {name!r}", marked, rows))
        if codes.max() + 1 > 0.9 * rows:
            raise InputError(f"control {name!r} has a label for nearly every row; leave it out")
    return found


def absorbed(
    values: Float[np.ndarray, "n k"], effects: list[Codes], weights: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n k"], list[Float[np.ndarray, "labels k"]]]:
    """Columns less their least-squares levels, with their means kept; and those levels.

    Several controls are swept out in turn until nothing changes (Guimarães and Portugal, 2010).
    """
    mean = weights @ values / weights.sum()
    left, size = values - mean, np.abs(values).max(initial=0) + 1e-300
    levels = [np.zeros((codes.max() + 1, values.shape[1])) for codes in effects]
    for _ in range(_SWEEPS):
        moved = 0.0
        for codes, own in zip(effects, levels, strict=True):
            step = group_sums(codes, weights[:, None] * left) / np.bincount(codes, weights)[:, None]
            left, moved = left - step[codes], max(moved, np.abs(step).max(initial=0))
            own += step
        if len(effects) == 1 or moved < _TOLERANCE * size:
            return left + mean, levels
    raise NumericalError("the fixed effects hardly overlap, so cannot be told apart; drop one")


def warn_of_codes(controls: Any, values: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    """If whole numbers shift both the outcome and an instrument in a way that no curve follows."""
    names = column_names(controls) or [f"column {k}" for k in range(values.shape[1])]
    for name, column in zip(names, values[:20_000].T, strict=True):
        if np.any(column % 1):
            continue
        labels, codes = np.unique(column, return_inverse=True)
        if not 3 <= len(labels) <= len(column) / 3:
            continue
        targets = np.column_stack([y, z[:, :10]])[: len(column)]
        degree, scaled = min(len(labels) // 3, 4), (column - column.mean()) / column.std()
        curve = np.polynomial.polynomial.polyvander(scaled, degree)
        smooth = np.sum((targets - curve @ np.linalg.lstsq(curve, targets)[0]) ** 2, axis=0)
        means = group_sums(codes, targets) / np.bincount(codes)[:, None]
        within = np.sum((targets - means[codes]) ** 2, axis=0) + 1e-300
        spent = len(labels) - degree - 1
        ratios = (smooth - within) / spent / (within / (len(column) - len(labels)))
        if min(ratios[0], ratios[1:].max()) > _ROUGH + 12 / spent:
            warn(
                f"control {name!r} looks like a code for {len(labels)} groups, each with a level "
                "of its own, but is taken as a quantity; give it as text for fixed effects"
            )
