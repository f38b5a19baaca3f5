"""What every fitting method is given."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkax.core.diagnostics import Diagnostics, Progress
from hawkax.core.team import Team
from hawkax.hawkes.inference.edge_screen import notable
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import exposure
from hawkax.hawkes.terms.base import Family, Term
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess
from hawkax.hawkes.terms.kernel_priors import Kernels

DRAWS, _SOME_TYPES, _FEW_TYPES = 2000, 4, 16
_PRIOR_TYPES_COST = 30  # in fits of one kernel
_WIDE = 512  # rates in a draw, above which single precision holds them


class Shape(NamedTuple):
    """A field of the kernels that reshapes their rows, with a normal prior about 0.

    `name` is what a result calls it.
    """

    field: str
    name: str
    spread: float


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked record without ties, and the terms to fit to it.

    Attributes:
        links: by [target, source], those that the user allows; by default all.
        chosen: the types to fit, where a few of them serve to choose the prior; by default all.
    """

    frame: Frame
    history: History
    census: Census
    backgrounds: list[Family]
    kernels: Kernels
    shapes: list[Shape]
    max_steps: int
    rng: np.random.Generator
    progress: Progress
    team: Team
    links: Bool[np.ndarray, "types sources"] | None = None
    chosen: Int[np.ndarray, " some"] | None = None

    def reading(self, frame: Frame, history: History) -> "Problem":
        """The problem of the same record, read in another way."""
        return replace(self, frame=frame, history=history)

    def with_own_links(self) -> "Problem":
        """With no link between two types, unless that would leave some events with no cause."""
        own = self.allowed & np.eye(len(self.mix), dtype=bool)
        return replace(self, links=own) if self.backgrounds and own.any() else self

    @property
    def background_terms(self) -> list[Term]:
        """The terms that depend on no event."""
        return [term for family in self.backgrounds for term in family.terms]

    @cached_property
    def mix(self) -> Float[np.ndarray, " types"]:
        """Each type's share of the events."""
        types, count = self.history.types, self.history.targets
        return (
            np.ones(1)
            if types is None
            else (totals := np.bincount(types, self.history.weights, count)) / totals.sum()
        )

    @cached_property
    def shares(self) -> Float[np.ndarray, " types"]:
        """The same, with none at zero."""
        counts = self.mix * self.census.events + 0.5
        return counts / counts.sum()

    @property
    def allowed(self) -> Bool[np.ndarray, "types sources"]:
        """The links that may be on."""
        return np.ones(2 * self.shares.shape, bool) if self.links is None else self.links

    @property
    def notable(self) -> Bool[np.ndarray, "types sources"]:
        """The links that are worth weighing."""
        return self.allowed & self._screened if self.has_many_types else self.allowed

    @cached_property
    def prior_types(self) -> Int[np.ndarray, " few"] | None:
        """If a search on every type would be slow, some that have links, to choose the prior."""
        if self.chosen is not None or self.history.targets <= _SOME_TYPES or not self.backgrounds:
            return None
        links = np.sum(self.allowed & self._screened, axis=1)
        costs = np.maximum(links / 2, 0.6) ** 2.5
        if costs.sum() < 3 * _PRIOR_TYPES_COST and not self.has_many_types:
            return None
        order = np.argsort(-self.shares * (links > 1) / np.maximum(links, 3), kind="stable")
        return np.sort(order[: np.clip(np.sum(np.cumsum(costs[order]) < _PRIOR_TYPES_COST), 2, 8)])

    @property
    def _screened(self) -> Bool[np.ndarray, "types sources"]:
        found = self.history.kept("notable", None, lambda: notable(self.history, self.census))
        return found | np.eye(len(found), dtype=bool) * (self.history.reports is not None)

    @property
    def targets(self) -> Int[np.ndarray, " some"]:
        """The types to fit."""
        return np.arange(self.history.targets) if self.chosen is None else self.chosen

    @property
    def has_many_types(self) -> bool:
        """Whether there are too many types to weigh, or to keep, every link."""
        return self.history.targets > _FEW_TYPES and bool(self.backgrounds)

    @property
    def draws(self) -> int:
        """How many a method makes. Each holds a matrix over the types."""
        return 2 * int(np.clip(2e6 // self.history.targets**2, 100, DRAWS // 2))

    def posterior(
        self,
        kernels: list[Any],
        rates: Float[np.ndarray, "1+draws types p"],
        shape: dict[str, Float[np.ndarray, "1+draws ..."]],
        diagnostics: Diagnostics,
        hyperparameters: dict[str, Any],
        parameters: dict[str, np.ndarray],
        is_mode: bool,
        slots: Any = None,
    ) -> FittedPosterior:
        """The posterior of a method, whose arrays hold the estimate and then its draws."""
        terms = self.background_terms
        typical = replace(self.history, gains=None)
        levels = self.team.holders.sum(exposure(terms, typical)) / self.census.duration
        both = FittedProcess(
            self.frame, terms + kernels, rates, shape, levels, self.mix, None, slots
        )
        centre, draws = both.take(0), both.take(slice(1, None))
        if rates[0].size > _WIDE:
            centre = replace(centre, rates=rates[0].copy())
            draws = replace(draws, rates=draws.rates.astype(np.float32))
        named = parameters | {each.name: shape[each.field] for each in self.shapes}
        return FittedPosterior(centre, draws, is_mode, diagnostics, hyperparameters, named)


def on_by_chance(
    rng: np.random.Generator, chances: Float[np.ndarray, " k"], count: int
) -> Bool[np.ndarray, "count k"]:
    """Independent switches, each of which is on in as near its share of the draws as can be."""
    turns = np.tile(np.arange(count)[:, None] + 0.5, len(chances))
    return rng.permuted(turns, axis=0) < chances * count


def normal_draws(
    rng: np.random.Generator, *shape: int, count: int = DRAWS
) -> Float[np.ndarray, "draws ..."]:
    """Standard normal draws in opposite pairs, which halves the noise in central intervals."""
    half = rng.standard_normal((count // 2, *shape))
    return np.stack([half, -half], axis=1).reshape(count, *shape)
