"""Events that nobody saw, before each window and in its gaps, as parents at a steady rate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.timeline import Queries, Timeline
from hawkax.hawkes.rows.hats import hat_double_integrals, hat_integrals, hat_masses


class Unseen(NamedTuple):
    """Each type's rate in the spans that were not watched, each of which ends where a watch opens.

    Attributes:
        lengths: infinite for the first span of a sequence.
        offsets: where each sequence begins among the spans.
    """

    rates: Float[np.ndarray, " types"]
    ends: Float[np.ndarray, " spans"]
    lengths: Float[np.ndarray, " spans"]
    offsets: Int[np.ndarray, " sequences+1"]
    timeline: Timeline

    @classmethod
    def of(cls, timeline: Timeline, rates: Float[np.ndarray, " types"]) -> "Unseen":
        """From a timeline that covers all that was watched."""
        ends, owners = timeline.opens.times, timeline.sequence(timeline.opens)
        begins = np.where(np.diff(owners, prepend=-1), -np.inf, np.roll(timeline.closes.times, 1))
        offsets = np.searchsorted(owners, np.arange(len(timeline.offsets)))
        return cls(rates, ends, ends - begins, offsets, timeline)

    def source(self, kind: int | None) -> "Unseen":
        """Of one type alone."""
        return self if kind is None else self._replace(rates=self.rates[kind : kind + 1])

    def sums(self, queries: Queries, nodes: Float[np.ndarray, " g"]) -> Float[np.ndarray, "q g"]:
        """The expected sum of each hat over them, at each query."""
        return self.rates.sum() * self._near(queries, nodes, hat_integrals)[0]

    def integrals(self, queries: Queries, nodes: np.ndarray) -> Float[np.ndarray, "q g"]:
        """Its integral up to each query, plus a constant for each sequence."""
        near, spent = self._near(queries, nodes, hat_double_integrals)
        return self.rates.sum() * (near + np.outer(spent, hat_masses(nodes)))

    def _near(
        self, queries: Queries, nodes: np.ndarray, antiderivative: Callable[..., np.ndarray]
    ) -> tuple[Float[np.ndarray, "q g"], Float[np.ndarray, " q"]]:
        """Over the spans in reach, the change in a function of the lag; and the rest's length."""
        times, sequences = queries.times, self.timeline.sequence(queries)
        first, stop = self.offsets[sequences], self.offsets[sequences + 1]
        lengths = np.where(np.isinf(self.lengths), nodes[-1], self.lengths)
        low = np.searchsorted(self.ends, times - nodes[-1]).clip(first, stop)
        counts = (np.searchsorted(self.ends, times) + 1).clip(first, stop) - low
        total = np.zeros((len(times), len(nodes)))
        for step in range(counts.max(initial=0)):
            spans = low[own := np.flatnonzero(counts > step)] + step
            lags = times[own] - self.ends[spans]
            total[own] += antiderivative(lags + lengths[spans], nodes) - antiderivative(lags, nodes)
        running = np.cumulative_sum(lengths, include_initial=True)
        return total, running[low] - running[first]
