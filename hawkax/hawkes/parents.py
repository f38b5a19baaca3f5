"""Which event triggered which."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.model import Model
from hawkax.hawkes.process import Process
from hawkax.hawkes.statistics import refuse_too_many_pairs
from hawkax.hawkes.timeline import Timeline

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NEGLIGIBLE_TAIL = 1e-12


class Parents:
    """The probabilities of each event's possible causes. Indices refer to `events.times`.

    Attributes:
        background: the probability that each event was not triggered. It is 1 for the first
            event of a cascade.
    """

    background: Float[np.ndarray, " events"]

    def __init__(
        self, model: Model | Process, timeline: Timeline, order: np.ndarray | None
    ) -> None:
        """`order` gives each event's position in the record, if spreading ties has changed it."""
        self._model, self._kernel, self._timeline = model, model.kernel, timeline
        self._order = np.arange(len(timeline.times)) if order is None else order
        scored, (background, self._intensity) = timeline.scored, model.causes(timeline)
        if (impossible := scored.stop[self._intensity <= 0]).size:
            raise InputError(
                f"event {impossible[0]} has no possible cause: there is no background, and no "
                "earlier event within the support; refit with a longer support or a background"
            )
        self.background = np.ones(len(timeline.times))
        self.background[self._order[scored.stop]] = background / self._intensity

    @property
    def most_likely(self) -> Int[np.ndarray, " events"]:
        """Each event's single most probable parent, or -1 where that is the background."""
        return self._best[0]

    @property
    def probability(self) -> Float[np.ndarray, " events"]:
        """The probability of `most_likely`."""
        return self._best[1]

    def matrix(self) -> "csr_array":
        """A sparse matrix whose entry (i, j) is the probability that j triggered i.

        Row i sums to `1 - background[i]`.
        """
        from scipy.sparse import csr_array

        timeline, scored = self._timeline, self._timeline.scored
        nodes = self._kernel.tabulated(timeline.longest).nodes
        left = self._kernel.branching_ratio() - self._kernel.integral(nodes)
        reach = timeline.reach(scored, nodes[min(np.sum(left > _NEGLIGIBLE_TAIL), len(nodes) - 1)])
        refuse_too_many_pairs(
            int(np.sum(scored.stop - reach)), "use most_likely, or take part of the record"
        )
        query, parent, lags = timeline.pairs(scored, reach)
        child = scored.stop[query]
        shares = self._model.pair_rates(timeline, child, parent, lags) / self._intensity[query]
        return csr_array(
            (shares, (self._order[child], self._order[parent])), shape=(len(timeline.times),) * 2
        )

    @cached_property
    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self._model, Process):
            return self._best_of_all_pairs(self._model)
        # The kernel is monotone between knots, so the best parent lies next to one.
        timeline, scored = self._timeline, self._timeline.scored
        parent, probability = np.full(len(timeline.times), -1), self.background.copy()
        for knot in self._kernel.knots:
            edge = timeline.reach(scored, knot)
            for candidate in (edge - 1, edge):
                real = (candidate >= scored.first) & (candidate < scored.stop)
                lags = scored.times - timeline.times[np.where(real, candidate, 0)]
                share = real * self._kernel(lags) / self._intensity
                better = share > probability[scored.stop]
                parent[scored.stop[better]] = candidate[better]
                probability[scored.stop[better]] = share[better]
        return parent, probability

    def _best_of_all_pairs(self, model: Process) -> tuple[np.ndarray, np.ndarray]:
        timeline, scored = self._timeline, self._timeline.scored
        best, probability = np.full(len(timeline.times), -1), self.background.copy()
        for part, query, parent, lags in model.rows(timeline).pairs(scored):
            child = scored.stop[part][query]
            shares = model.pair_rates(timeline, child, parent, lags) / self._intensity[part][query]
            np.maximum.at(probability, self._order[child], shares)
            wins = (shares == probability[self._order[child]]) & (shares > 0)
            best[self._order[child[wins]]] = self._order[parent[wins]]
        return best, probability
