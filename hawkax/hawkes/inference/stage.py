"""What one search on one grid of nodes found."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.inference import observation, scoring
from hawkax.hawkes.inference.lattice import Candidate, weights
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.kernel_priors import Kernels


class Stage(NamedTuple):
    """A search on one grid, its contenders, best first, and the best shape of its kernels.

    Attributes:
        evidence: the log of the record's probability, summed over the kernel's possible ends.
        chances: by [target, source], that each kernel is on.
        learned: any dispersion or moving ratio, which the search's own problem has.
    """

    search: Search
    found: list[Candidate]
    peak: scoring.Peak = scoring.NO_PEAK
    evidence: float = np.nan
    chances: Any = None
    learned: observation.Learned | None = None

    @property
    def kernels(self) -> Kernels:
        """The kernels' nodes and priors."""
        return self.search.priors.kernels

    @property
    def rates(self) -> Float[np.ndarray, "sources k"]:
        """The posterior mean of each source's kernel, over children of every type."""
        priors = self.search.priors
        rates = self.search.rates(*self.found)[:, priors.first :]
        return rates.sum(axis=0).reshape(-1, priors.size)

    @property
    def ratio(self) -> float:
        """The children of a typical event."""
        return self.kernels.mass(self.search.problem.mix @ self.rates)

    @property
    def end(self) -> float:
        """A lag by which the kernel has probably ended."""
        return float(
            self.kernels.nodes[max(self.found[0].setting["cut"], self.quantile("cut", 0.8))]
        )

    @property
    def process(self) -> FittedProcess:
        """The process at the posterior mean."""
        search = self.search
        rates, levels = search.rates(*self.found), np.zeros(search.priors.first)
        return FittedProcess(
            search.problem.frame, search.terms, rates, {}, levels, search.problem.mix
        )

    def quantile(self, axis: str, q: float) -> int:
        """Of the index on one axis."""
        indices = [candidate.setting[axis] for candidate in self.found]
        return int(np.quantile(indices, q, weights=weights(self.found), method="inverted_cdf"))

    def place(self, kernels: Kernels) -> Kernels:
        """Some kernels, on the nodes that this search asks for."""
        return kernels.placed(self.kernels, self.found[0].setting, self.quantile)


def background_chances(stage: Stage) -> Float[np.ndarray, " events"]:
    """Of every event. One that is given, and not scored, is taken to be background."""
    search, history = stage.search, stage.search.problem.history
    found, first = np.ones(len(history.timeline.times)), search.priors.first
    for kind, target, rates in zip(
        search.problem.targets, search.targets, stage.found[0].rates, strict=True
    ):
        for at in history.scored(kind).chunks():
            parts = rows_at(target.terms, at) * rates
            found[at.queries.stop] = parts[:, :first].sum(axis=1) / (parts.sum(axis=1) + 1e-300)
    return found
