"""A basis for kernels that span many decades, on few nodes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.compiling import namespace
from hawkax.hawkes.rows.hats import hat_masses


class Graded(NamedTuple):
    """Hats on the axis log(x + c), each times 1 / (x + c), where c is the first step.

    Each is 1 at its own node and 0 at the others, as a plain hat is, but a power law needs no more
    nodes than a straight line. They are straight between `fine` nodes, which split each cell. With
    one split they are plain hats.

    Attributes:
        table: each function at each fine node.
        lines: for each fine cell, the intercept and slope of the two functions that cross it.
    """

    fine: Float[np.ndarray, " f"]
    table: Float[np.ndarray, "g f"]
    lines: Float[np.ndarray, "4 f-1"]
    splits: int

    @classmethod
    def of(cls, nodes: Float[np.ndarray, " g"], splits: int) -> "Graded":
        """On nodes that rise from 0."""
        return _graded(np.asarray(nodes, float).tobytes(), splits)

    @property
    def masses(self) -> Float[np.ndarray, " g"]:
        """The integral of each function."""
        return self.table @ hat_masses(self.fine)

    def at(
        self, x: Float[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " n"], np.ndarray, np.ndarray]:
        """The cell of each point, and the functions at its two ends. Both are 0 past the last."""
        xp = namespace(x)
        fine = xp.searchsorted(self.fine[1:].astype(x.dtype), x)
        lines, x = xp.pad(self.lines, ((0, 0), (0, 1))).astype(x.dtype), xp.minimum(x, 1e30)
        falling, rising = (xp.maximum(a[fine] + b[fine] * x, 0) for a, b in (lines[:2], lines[2:]))
        return xp.minimum(fine // self.splits, len(self.table) - 2), falling, rising


@lru_cache(64)
def _graded(key: bytes, splits: int) -> Graded:
    nodes = np.frombuffer(key)
    moved, index = nodes + nodes[1], np.arange(len(nodes))
    steps = np.arange(splits * (len(nodes) - 1) + 1) / splits
    fine = np.exp(np.interp(steps, index, np.log(moved))) - nodes[1]
    fine[::splits] = nodes
    table = np.maximum(1 - np.abs(steps - index[:, None]), 0) * moved[:, None] / (fine + nodes[1])
    cells, lines = np.arange(len(fine) - 1), []
    for row in (cells // splits, cells // splits + 1):
        slope = (table[row, cells + 1] - table[row, cells]) / np.diff(fine)
        lines += [table[row, cells] - slope * fine[:-1], slope]
    return Graded(fine, table, np.array(lines), splits)
