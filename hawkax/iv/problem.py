"""The checked and scaled data that every method takes."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics, Progress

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
