"""Going on from a fit when its record has grown, with passes over the new events alone.

The earlier events are stood for by their quadratic expansion, which is all but exact for as long
as the posterior moves by a fraction of its own width.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.inference.lattice import NEGLIGIBLE, Candidate
from hawkax.hawkes.inference.priors import Priors
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.inference.stage import Stage
from hawkax.hawkes.likelihood.expansion import Expansion
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import BlockedDesign

_MOST_PRIORS = 32  # of those that a fit averaged


class Earlier(NamedTuple):
    """What is kept of a fit's last search. None of it grows with the events.

    Attributes:
        stage: without its search.
        expansions, exposures: of each type's likelihood.
    """

    stage: Stage
    priors: Priors
    on: Any
    shape: dict[str, float]
    expansions: list[Expansion]
    exposures: list[Float[np.ndarray, " p"]]

    @classmethod
    def of(cls, stage: Stage) -> "Earlier":
        """From a stage whose posterior has been found."""
        search, found = stage.search, stage.found
        # At even steps through their ranks, so that they are as varied as all of them.
        kept = stage._replace(search=None, found=found[:: 1 + len(found) // _MOST_PRIORS])  # type: ignore[arg-type]
        each = (
            [getattr(own, name) for own in search.targets] for name in ("expansion", "exposure")
        )
        return cls(kept, search.priors, search.on, search.shape, *each)


class _Extended(NamedTuple):
    """The design of some new events, and the expansion of the earlier ones."""

    earlier: Expansion
    new: BlockedDesign
    events: int = 0  # the rates are not far too low, so they need no rescaling
    is_long: bool = False

    @property
    def exposure(self) -> Float[np.ndarray, " p"]:
        return self.earlier.exposure + self.new.exposure

    def expand(self, mean: np.ndarray, covariance: np.ndarray) -> Expansion:
        old, new = self.earlier._replace(stiffness=np.float64(1)), self.new.expand(mean, covariance)
        return new._replace(
            value=new.value + old.data_term(mean),
            gradient=new.gradient + old.gradient - old.information @ (mean - old.centre),
            information=new.information + old.information,
            exposure=self.exposure,
        )


@dataclass(frozen=True, eq=False)
class Resumed(Refinement):
    """With the nodes, the links and the priors of an `earlier` fit, and what is `new` since."""

    earlier: Earlier = field(kw_only=True)
    new: History = field(kw_only=True)

    @cached_property
    def stage(self) -> Stage:
        last, priors, on, shape, expansions, exposures = self.earlier
        search = Search(self.problem, self.new, priors, on, shape)
        for target, expansion, exposure in zip(search.targets, expansions, exposures, strict=True):
            target.design = _Extended(expansion, target.design)
            target.exposure = target.exposure + exposure
        best = search.polish(last.found[0])
        others: list[Candidate] = [search.evaluate(c.setting, c.guess) for c in last.found[1:]]
        found = sorted([best, *others], key=lambda own: -own.score)
        found = [own for own in found if own.score > found[0].score - NEGLIGIBLE]
        evidence = last.evidence + found[0].score - last.found[0].score
        return last._replace(search=search, found=found, evidence=evidence)
