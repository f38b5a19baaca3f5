"""The checked and scaled data that every method takes."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.diagnostics import Diagnostics, Progress
from hawkax.core.memory import in_blocks
from hawkax.kernels.base import Kernel

Rows = Float[np.ndarray, "n d"]
Column = Float[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Standardised columns. `controls` has none if there are no controls."""

    x: Rows
    y: Column
    z: Rows
    controls: Rows
    row_shape: tuple[int, ...]
    seed: int
    progress: Progress

    @property
    def inputs(self) -> Rows:
        """What the structural function takes: the treatment, then the controls."""
        return np.hstack([self.x, self.controls])

    @property
    def exogenous(self) -> Rows:
        """What the moments condition on: the instruments, then the controls."""
        return np.hstack([self.z, self.controls])

    def sample(self, count: int) -> np.ndarray:
        """Up to `count` row numbers, in a random order."""
        rng = np.random.default_rng(self.seed)
        return rng.choice(len(self.y), min(count, len(self.y)), replace=False)


class Curve(Protocol):
    """An estimate of the structural function, in standardised units."""

    def mean(self, inputs: Rows) -> Column:
        """The estimate at each row."""

    def variance(self, inputs: Rows, baseline: Rows | None) -> Column:
        """Of the estimate at each row, less that at the same row of `baseline` if given."""


class Outcome(NamedTuple):
    """What a method returns."""

    curve: Curve
    hyperparameters: dict[str, float | str]
    diagnostics: Diagnostics


def solved_directly(objective: str, value: float) -> Diagnostics:
    """The diagnostics of a closed form."""
    return Diagnostics(True, 1, objective, np.array([value]))


def times_gram(kernel: Kernel, x: Rows, points: Rows, right: np.ndarray) -> np.ndarray:
    """`kernel(x, points) @ right`, in blocks."""
    return in_blocks(lambda rows: _product(kernel, rows, points, right), x)


def whitening(kernel: Kernel, points: Rows) -> Float[np.ndarray, "m m"]:
    """W such that `kernel(x, points) @ W` are Nyström features. Null directions get zeros."""
    values, vectors = np.linalg.eigh(gram(kernel, points))
    return vectors / np.sqrt(np.where(values > 1e-10 * values[-1], values, np.inf))


@eqx.filter_jit
def _product(kernel: Kernel, x: Array, points: Rows, right: np.ndarray) -> Array:
    return kernel(x, points) @ right


gram = eqx.filter_jit(Kernel.__call__)
