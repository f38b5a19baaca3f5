"""Which event triggered which."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.parents import Pairs
from hawkax.hawkes.rows.statistics import refuse_too_many_pairs
from hawkax.hawkes.terms.fitted import FittedProcess

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Parents:
    """The probabilities of each event's possible causes. Indices refer to `events.times`.

    Attributes:
        background: the probability that each event was not triggered. It is 1 for the first
            event of a cascade. Triggering by an event outside the watch counts here.
    """

    background: Float[np.ndarray, " events"]

    def __init__(self, process: FittedProcess, history: History, order: np.ndarray | None) -> None:
        """`order` gives each event's position in the record, if spreading ties has changed it."""
        self._kernels, self._scored = process.kernels, history.scored(fading=process.fading)
        self._order = np.arange(len(history.timeline.times)) if order is None else order
        scored, (background, self._intensity, _) = history.timeline.scored, process.causes(history)
        if (impossible := scored.stop[self._intensity <= 0]).size:
            raise InputError(
                f"event {impossible[0]} has no possible cause: there is no background, and no "
                "earlier event within the support; refit with a longer support or a background"
            )
        if history.unseen is not None:
            seen = process.causes(replace(history, unseen=None))[1]
            background = background + self._intensity - seen
        self.background = np.ones(len(self._order))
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

        timeline, scored = self._scored.history.timeline, self._scored.queries
        reach = timeline.reach(scored, self._kernels[0][0]._reach)
        refuse_too_many_pairs(
            int(np.sum(scored.stop - reach)), "use most_likely, or take part of the record"
        )
        child, parent, shares = map(np.concatenate, zip(*self._pairs(False), strict=True))
        return csr_array((shares, (child, parent)), shape=(len(self._order),) * 2)

    @cached_property
    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        best, probability = np.full(len(self._order), -1), self.background.copy()
        for child, parent, shares in self._pairs(True):
            np.maximum.at(probability, child, shares)
            wins = (shares == probability[child]) & (shares > 0)
            best[child[wins]] = parent[wins]
        return best, probability

    def _pairs(self, likeliest: bool) -> Iterator[Pairs]:
        """Runs of (child, parent, probability)."""
        children = self._order[self._scored.queries.stop]
        for term, rates in self._kernels:
            for query, parent, added in term._causes(rates, self._scored, likeliest):
                yield children[query], self._order[parent], added / self._intensity[query]
