"""The checked and scaled data that every method takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics, Progress
from hawkax.core.grouping import Codes, group_sums
from hawkax.core.team import SOLO, Team
from hawkax.iv.fixed_effects import absorbed

Rows = Float[np.ndarray, "n d"]
Column = Float[np.ndarray, " n"]

MANY_TREATMENTS = 10  # more columns than this are taken to describe one thing, as pixels do


@dataclass(frozen=True, eq=False)
class Problem:
    """Standardised columns. `controls` has none if there are no controls.

    The arrays hold this process's rows. `count`, `sample`, `take` and `total` are of all rows.

    Attributes:
        weights: with a mean of 1.
        effects: for each text control, each row's label.
    """

    x: Rows
    y: Column
    z: Rows
    controls: Rows
    row_shape: tuple[int, ...]
    seed: int
    progress: Progress
    team: Team = SOLO
    clusters: Codes | None = None
    weights: Column | None = None
    effects: tuple[Codes, ...] = ()

    @cached_property
    def count(self) -> int:
        """The number of rows."""
        return int(self.total(len(self.y)))

    @property
    def inputs(self) -> Rows:
        """What the structural function takes: the treatment, then the controls."""
        return np.hstack([self.x, self.controls])

    @property
    def exogenous(self) -> Rows:
        """What the moments condition on: the instruments, then the controls."""
        return np.hstack([self.z, self.controls])

    @cached_property
    def replicates(self) -> int:
        """The number of clusters, if the instruments vary mostly by those; or else of rows."""
        if self.clusters is None:
            return self.count
        between = group_sums(self.clusters, self.z) ** 2 / np.bincount(self.clusters)[:, None]
        return len(between) if between.sum() > np.sum(self.z**2) / 2 else self.count

    @property
    def row_weights(self) -> Column:
        """The `weights`, or else ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def within(self, values: np.ndarray) -> np.ndarray:
        """One or more columns less their fixed effects, with their means kept."""
        if not self.effects or not values.size:
            return values
        columns = values.reshape(len(values), -1)
        return absorbed(columns, list(self.effects), self.row_weights)[0].reshape(values.shape)

    def sample(self, count: int) -> np.ndarray:
        """Up to `count` row numbers, in a random order."""
        rng = np.random.default_rng(self.seed)
        return rng.choice(self.count, min(count, self.count), replace=False)

    def take(self, values: np.ndarray, count: int) -> np.ndarray:
        """The rows of `values` that `sample(count)` names."""
        return self.team.processes.take(values, self.sample(count))

    def own_sample(self, count: int) -> np.ndarray:
        """This process's rows among `sample(count)`, by their position here."""
        rows = self.sample(count) - self.team.processes.span(len(self.y))[0]
        return rows[(rows >= 0) & (rows < len(self.y))]

    def total(self, sums: Any) -> Any:
        """Sums over this process's rows, as sums over all."""
        return self.team.processes.sum(sums)


class Curve(Protocol):
    """An estimate of the structural function, in standardised units."""

    def mean(self, inputs: Rows) -> Column:
        """The estimate at each row."""

    def variance(self, inputs: Rows, baseline: Rows | None) -> Column:
        """Of the estimate at each row, less that at the same row of `baseline` if given."""

    def variance_of_mean(self, inputs: Rows, baseline: Rows) -> float:
        """Of the mean of those differences."""


class Outcome(NamedTuple):
    """What a method returns."""

    curve: Curve
    hyperparameters: dict[str, float | str]
    diagnostics: Diagnostics


def solved_directly(objective: str, value: float) -> Diagnostics:
    """The diagnostics of a closed form."""
    return Diagnostics(True, 1, objective, np.array([value]))
