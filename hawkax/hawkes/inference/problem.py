"""What every fitting method is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics, Progress
from hawkax.core.team import Team
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import exposure
from hawkax.hawkes.terms.base import Family, Term
from hawkax.hawkes.terms.kernel_priors import Kernels
from hawkax.hawkes.terms.process import Findings, Process

DRAWS = 2000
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
        pooled: the times alone, where a search on them is a cheap way to place the nodes.
        searches: those that are finished, by the options of their prior.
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
    pooled: "Problem | None" = None
    searches: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def background_terms(self) -> list[Term]:
        """The terms that depend on no event."""
        return [term for family in self.backgrounds for term in family.terms]

    @property
    def mix(self) -> Float[np.ndarray, " types"]:
        """Each type's share of the events."""
        types, count = self.history.types, self.history.targets
        return np.ones(1) if types is None else np.bincount(types, minlength=count) / len(types)

    @cached_property
    def shares(self) -> Float[np.ndarray, " types"]:
        """The same, with none at zero."""
        counts = self.mix * self.census.events + 0.5
        return counts / counts.sum()

    def findings(
        self,
        kernels: list[Any],
        rates: Float[np.ndarray, "1+draws types p"],
        shape: dict[str, Float[np.ndarray, "1+draws ..."]],
        diagnostics: Diagnostics,
        hyperparameters: dict[str, Any],
        parameters: dict[str, np.ndarray],
        is_mode: bool,
    ) -> Findings:
        """The findings of a method, whose arrays hold the estimate and then its draws."""
        terms = self.background_terms
        levels = self.team.holders.sum(exposure(terms, self.history)) / self.census.duration
        both = Process(self.frame, terms + kernels, rates, shape, levels, self.mix)
        centre, draws = both.take(0), both.take(slice(1, None))
        if rates[0].size > _WIDE:
            centre = replace(centre, rates=rates[0].copy())
            draws = replace(draws, rates=draws.rates.astype(np.float32))
        named = parameters | {each.name: shape[each.field] for each in self.shapes}
        return Findings(centre, draws, is_mode, diagnostics, hyperparameters, named)


def normal_draws(rng: np.random.Generator, *shape: int) -> Float[np.ndarray, "draws ..."]:
    """Standard normal draws in opposite pairs, which halves the noise in central intervals."""
    half = rng.standard_normal((DRAWS // 2, *shape))
    return np.stack([half, -half], axis=1).reshape(DRAWS, *shape)
