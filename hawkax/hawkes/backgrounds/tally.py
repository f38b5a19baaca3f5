"""A record as counts in bins, which is all that the search for cycles and drift looks at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.processes import Processes
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.drift import Cycle, Drift
from hawkax.hawkes.terms.products import Fixed, Response, product

CELLS = 1024
_MOST_TURNS = 512

Counts = Float[np.ndarray, " bins"]


@dataclass(frozen=True, eq=False)
class Tally:
    """The counts between even `edges`, and what a rate of the shapes found so far would give.

    Attributes:
        seen: the first and the last time that was watched. A drift spans no more than that, as
            nothing would hold its curve down beyond.
        times: this process's events, less any that only mark where a window opens or closes.
        wait: a short one between events. A cycle that is shorter still cannot pass for triggering.
        step: the longest bin, if the record is of counts and so has no times.
    """

    edges: Float[np.ndarray, " bins+1"]
    counts: Counts
    expected: Counts
    seen: tuple[float, float]
    times: Float[np.ndarray, " n"]
    holders: Processes
    wait: float
    step: float = 0.0

    @classmethod
    def of(
        cls, history: History, census: Census, holders: Processes, target: int | None
    ) -> "Tally":
        """Of one type or of all."""
        timeline, scored = history.timeline, history.scored(target)
        inside = np.searchsorted(timeline.opens.times, scored.elapsed) - 1
        times = scored.times[(inside >= 0) & (scored.elapsed < timeline.closes.times[inside])]
        rows = census.events if history.margins is None else len(scored) + 1
        bins = 2 ** int(np.clip(np.log2(64 * rows), 14, 18 if target is None else 15))
        edges = np.linspace(*census.extent, bins + 1)
        wait = census.gaps[len(census.gaps) // 4] if len(census.gaps) else census.longest
        if history.margins is not None:
            return cls._of_bins(history, scored, edges, holders)
        counts, watched = holders.sum((_histogram(times, edges), np.diff(timeline.watched(edges))))
        return cls._watched(edges, counts, watched, times, holders, wait)

    @classmethod
    def _of_bins(
        cls, history: History, scored: Any, edges: np.ndarray, holders: Processes
    ) -> "Tally":
        """With each count spread evenly through its bin."""
        opens = scored.times - history.margins[scored.queries.stop, 0]  # type: ignore[index]
        order = np.argsort(marks := np.append(opens, opens + scored.widths), kind="stable")
        own = scored.weights if history.reports is None else history.weights[scored.queries.stop]  # type: ignore[index]
        rates = np.cumsum(np.append(own / scored.widths, -own / scored.widths)[order])[:-1]
        running = np.cumulative_sum(rates * np.diff(marks[order]), include_initial=True)
        counts = np.maximum(np.diff(np.interp(edges, marks[order], running)), 0)
        watched = np.diff(history.timeline.watched(edges))
        step = scored.widths.max(initial=edges[1] - edges[0])
        return cls._watched(edges, counts, watched, np.zeros(0), holders, step, step)

    @classmethod
    def _watched(cls, edges: np.ndarray, counts: Counts, watched: Counts, *rest: Any) -> "Tally":
        """With a steady rate, from the time that was watched in each bin."""
        watched = np.maximum(watched, 0)
        is_seen = (counts > 0) | (watched > min(edges[1] - edges[0], watched.max()) / 2)
        first, last = np.flatnonzero(is_seen)[[0, -1]]
        expected = watched * (counts.sum() / watched.sum())
        return cls(edges, counts, expected, (edges[first], edges[last + 1]), *rest)

    @property
    def length(self) -> float:
        """From the first edge to the last."""
        return float(self.edges[-1] - self.edges[0])

    def given(self, shapes: Sequence[Fixed]) -> "Tally":
        """With the expected counts times some more shapes."""
        expected = self.expected * product(shapes, (self.edges[1:] + self.edges[:-1]) / 2)
        return replace(self, expected=expected * (self.counts.sum() / max(expected.sum(), 1e-300)))

    def along(self, shape: Drift) -> tuple[Float[np.ndarray, " cells+1"], Counts, Counts]:
        """Even edges on a shape's own axis, and the counts and the expected counts between them."""
        edges = np.linspace(shape.nodes[0], shape.nodes[-1], CELLS + 1)
        expected = self._folded(self.expected, shape, edges)
        if self.step:
            counts = self._folded(self.counts, shape, edges)
            counts *= self.counts.sum() / max(counts.sum(), 1e-300)
        else:
            counts = self.holders.sum(_histogram(shape._coordinate(self.times), edges))
        return edges, counts, expected * (counts.sum() / max(expected.sum(), 1e-300))

    def between(self, edges: Float[np.ndarray, " cells+1"]) -> tuple[Counts, Counts]:
        """The counts of events and the expected counts between any edges in time."""
        running = np.cumulative_sum(self.expected, include_initial=True)
        counts = self.holders.sum(np.histogram(self.times, edges)[0].astype(float))
        return counts, np.diff(np.interp(edges, self.edges, running)).clip(0)

    def _folded(self, values: Counts, shape: Drift, edges: np.ndarray) -> Counts:
        """Values in the bins as values along a shape's axis, up to a factor."""
        running = np.cumulative_sum(values, include_initial=True)
        if isinstance(shape, Response):
            steps = np.append(self.edges[0], np.append(shape.times[1:], self.edges[-1]))
            return _histogram(
                shape.values, edges, np.diff(np.interp(steps, self.edges, running))
            ).clip(0)
        period = edges[-1] - edges[0]
        turns = np.arange(np.ceil(self.length / period) if isinstance(shape, Cycle) else 1)
        turns = turns[np.unique(np.linspace(0, len(turns) - 1, _MOST_TURNS).astype(int))]
        folded = np.interp(period * turns[:, None] + edges[None], self.edges, running)
        return np.diff(folded.sum(axis=0)).clip(0)

    def rough(self, shape: Drift) -> Float[np.ndarray, " k"]:
        """A shape's rates, about 1, as if no event triggered another."""
        edges, counts, expected = self.along(shape)
        hats = shape._hats((edges[1:] + edges[:-1]) / 2)
        return (counts @ hats + 0.5) / (expected @ hats + 0.5)

    def changes(self, runs: float = 256) -> Float[np.ndarray, " orders"]:
        """The power of the residuals' cosines, slowest first. It is 1 for a steady Poisson rate."""
        scores = self._scores(int(min(runs, self.length / (self.step or 1e-300))))
        mirrored = np.append(scores, scores[::-1])
        return np.abs(np.fft.rfft(mirrored)[1 : len(scores) * 3 // 8]) ** 2 / len(mirrored)

    def slow_change(self) -> float:
        """The part of that power which a drift would take."""
        return float(self.changes()[:16].sum())

    def dispersion(self) -> float:
        """How much noisier than Poisson the counts are, at the scale of a drift's steps."""
        scores = self._scores(64)
        return max(np.median(np.diff(scores) ** 2) / 0.91, 1) if len(scores) > 8 else 1

    def _scores(self, count: int) -> Float[np.ndarray, " runs"]:
        """Standardised residuals in runs of bins that each expect as many events."""
        running = np.cumsum(self.expected)
        runs = np.minimum(
            (count * (running - self.expected / 2) / running[-1]).astype(int), count - 1
        )
        seen, due = (np.bincount(runs, values, count) for values in (self.counts, self.expected))
        return (seen - due)[due > 0] / np.sqrt(due[due > 0])


def _histogram(values: np.ndarray, edges: np.ndarray, weights: np.ndarray | None = None) -> Counts:
    count = len(edges) - 1
    bins = ((values - edges[0]) * (count / (edges[-1] - edges[0]))).astype(int).clip(0, count - 1)
    return np.bincount(bins, weights, count).astype(float)
