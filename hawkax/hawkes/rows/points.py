"""Where terms are evaluated: at instants, or over the bins of a record of counts."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.likelihood.counts import negative_binomial, normaliser
from hawkax.hawkes.records.bins import SLICES
from hawkax.hawkes.records.polygons import Places
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.gains import BACKGROUND, TRIGGERING, is_triggering
from hawkax.hawkes.rows.hats import hat_integrals
from hawkax.hawkes.rows.parents import Parents

if TYPE_CHECKING:
    from hawkax.hawkes.rows.history import History

CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Points:
    """Where a term is evaluated: at times, and at places or else over the whole region.

    Attributes:
        fading: rows are wanted times exp(fading * wait), so that a long wait cannot underflow.
        quadrature: each point's weight in an integral over time, if they are not events.
    """

    history: "History"
    queries: Queries
    places: Places | None = None
    fading: float = 0.0
    quadrature: Float[np.ndarray, " n"] | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.queries.times)

    @property
    def elapsed(self) -> Float[np.ndarray, " n"]:
        """The times, less a constant for each sequence that keeps them small."""
        return self.queries.times

    @cached_property
    def times(self) -> Float[np.ndarray, " n"]:
        """The times on the fit's clock."""
        return self.history.timeline.clock(self.queries) + self.history.offset

    @property
    def sequences(self) -> Int[np.ndarray, " n"]:
        """The position of each point's sequence."""
        return self.history.timeline.sequence(self.queries)

    @cached_property
    def gains(self) -> Any:
        """Those of each point's sequence, by [point, gain]; or None."""
        return self.history.gains and self.history.gains.at(self.queries)

    def gains_by_type(self, term: Any) -> Any:
        """What multiplies a term, by [point, type] or in a shape that broadcasts to that."""
        is_kernel, ratio = is_triggering(term), self.history.ratio
        found = (
            1.0 if self.gains is None else self.gains[:, TRIGGERING if is_kernel else BACKGROUND]
        )
        return found * ratio.factors(self.times) if is_kernel and ratio else found

    def gain(self, term: Any) -> Any:
        """What multiplies a term's rows: a column, or 1."""
        each, history = self.gains_by_type(term), self.history
        if np.ndim(each) == 0 or each.shape[1] == 1:
            return each
        if history.types is None:  # the types have been pooled
            return each.mean(axis=1, keepdims=True)
        kinds = history.types[self.queries.stop] if history.target is None else history.target
        return each[np.arange(len(each)), kinds, None]

    @property
    def lifts(self) -> Any:
        """`fading` times the wait since the last event."""
        if not self.fading:
            return 0.0
        return self.fading * (self.elapsed - self.history.timeline.times[self.queries.stop - 1])

    @property
    def shares(self) -> Any:
        """Of the events at each point, those that are recorded. No row includes this."""
        blind, reporting = self.history.blind, self.history.reporting
        if reporting is not None:
            return reporting.factors(self.times - reporting.step / 2)
        return 1.0 if blind is None else blind.shares[blind.passed(self.queries)]

    def kept(self, name: Any, version: Any, make: Any) -> Any:
        """`make()`, which a fit remembers for these events."""
        if not self.history.is_rough:
            return make()
        return self.history.kept((name, self.queries.stop.tobytes()), version, make)

    @property
    def weights(self) -> Any:
        """How many times each point's log intensity counts."""
        return np.broadcast_to(self.quadrature is None, len(self))

    @property
    def constants(self) -> Any:
        """What each point adds to the log-likelihood, whatever the rates."""
        return np.log(self.shares) - self.lifts

    def log_probabilities(
        self, rates: Float[np.ndarray, "*many n"]
    ) -> Float[np.ndarray, "*many n"]:
        """What each point adds to the log-likelihood at these rates, besides any integral."""
        return self.weights * np.log(rates) + self.constants

    @property
    def dispersion(self) -> Any:
        """Of each point's count, if that is negative binomial."""
        return None

    def fill(self, term: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        """Write a term's rows into a design, from this column on."""
        term._fill(self, rows, column)
        if self.history.has_gains:
            rows[: len(self), column : column + term.size] *= self.gain(term)

    def rows(self, term: Any) -> Float[np.ndarray, "n k"]:
        """A term's rows here."""
        return np.asarray(term.rows(self)) * self.gain(term)

    def take(self, index: Any) -> "Points":
        """Some of the points."""
        places, weights = (None if a is None else a[index] for a in (self.places, self.quadrature))
        return replace(self, queries=self.queries.take(index), places=places, quadrature=weights)

    def chunks(self) -> Iterator["Points"]:
        """The points in runs of bounded length; one empty run if there are none."""
        return (self.take(slice(k, k + CHUNK)) for k in range(0, max(len(self), 1), CHUNK))

    def latest(self, source: int | None) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The lag since the last event of a source or of any, and its type, or else -1."""
        (times, first, stop), types = self.queries, self.history.types
        if source is not None:
            _, chosen, ranks = self.history.source(source)
            stop = np.append(0, chosen + 1)[ranks[stop]]
        lags = times - np.append(self.history.timeline.times, 0)[stop - 1]
        return lags, np.where(stop > first, np.append(types, 0)[stop - 1], -1)  # type: ignore[arg-type]

    def parents(self, term: Any) -> Parents:
        """The events of a triggering term's source, each weighted by its productivity."""
        history, (timeline, chosen, ranks) = self.history, self.history.source(term.source)
        queries, weights = self.queries, None
        key = term.source, None if term.strength is None else float(term.strength)
        if ranks is not None:
            queries = Queries(queries.times, ranks[queries.first], ranks[queries.stop])
        if history.weights is not None:
            weights = history.kept(("counts", term.source), None, lambda: history.weights[chosen])  # type: ignore[index]
        if term.strength is not None and (marks := history.marks) is not None:
            weights = history.kept(
                ("weights", term.source), key, lambda: np.asarray(term.productivity(marks[chosen]))
            )
        unseen = history.unseen and (history.unseen.source(term.source), self.queries)
        return Parents(history.kept, timeline, chosen, weights, queries, key, unseen)


@dataclass(frozen=True, eq=False)
class Bins(Points):
    """The points at which counts are scored. A row is a term's mean over a bin.

    If a bin expects `a` events from before it, and each event in it has `r` children there, its
    count n has the law of Consul and Jain (1973): a (a + r n)^(n - 1) exp(-a - r n) / n!. That is
    the likelihood of one event that does not see its own type's in the bin, and n - 1 that do.
    """

    repeats: Any = None
    alone: Any = None  # whether each point is the first of those

    @classmethod
    def of(cls, history: "History", slices: Queries) -> "Bins":
        """From the scored slices of the bins."""
        before, after = history.margins[slices.stop].T  # type: ignore[index]
        slices = slices.take(before < (before + after) / SLICES)
        counts = SLICES * history.weights[slices.stop]  # type: ignore[index]
        repeats = np.column_stack([np.ones(len(counts)), counts - 1])
        bins, second = np.nonzero(repeats)
        return cls(history, slices.take(bins), None, 0.0, repeats[bins, second], second == 0)

    @property
    def weights(self) -> Any:
        return self.repeats

    @property
    def widths(self) -> Float[np.ndarray, " n"]:
        """Of each point's bin."""
        return self.history.margins[self.queries.stop].sum(axis=1)  # type: ignore[index]

    @property
    def constants(self) -> Float[np.ndarray, " n"]:
        """What turns the log-likelihood of the rates into the log probability of the counts."""
        from scipy.special import gammaln

        counts = SLICES * self.history.weights[self.queries.stop]  # type: ignore[index]
        return self.alone * (counts * np.log(self.widths) - gammaln(counts + 1))

    def take(self, index: Any) -> "Bins":
        return replace(
            self,
            queries=self.queries.take(index),
            repeats=self.repeats[index],
            alone=self.alone[index],
        )

    def fill(self, term: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        rows[: len(self), column : column + term.size] = self.rows(term)

    def rows(self, term: Any) -> Float[np.ndarray, "n k"]:
        history, (times, first, stop) = self.history, self.queries
        opens, closes = times - history.margins[stop, 0], times + history.margins[stop, 1]  # type: ignore[index]
        before, through = (
            np.searchsorted(history.timeline.times, side) for side in (opens, closes)
        )
        source, types = getattr(term, "source", None), history.types
        own = np.full(len(self), True) if source is None or types is None else types[stop] == source
        seen = np.where(own & ~self.alone, through, before)
        sides = Queries(opens, first, before), Queries(closes, first, seen)
        early, late = (np.asarray(term.integral(Points(history, side))) for side in sides)
        rows = np.maximum(late - early, 0) / self.widths[:, None]
        if not own.all():
            # Nothing says which of two types came first in a bin, and each would be credited with
            # the other. So another type's events there are taken at their mean rate.
            rate = history.weights[types == source].sum() / history.timeline.duration  # type: ignore[index]
            for share in (np.arange(SLICES) + 0.5) / SLICES:
                rows[~own] += hat_integrals(share * self.widths[~own], term.nodes) * (rate / SLICES)
        return rows * self.gain(term)


@dataclass(frozen=True, eq=False)
class Reports(Points):
    """The middles of bins whose counts are negative binomial, each for one type.

    A point's `quadrature` is its bin's width times its weekday's factor.
    """

    @property
    def weights(self) -> Any:
        return self.history.reports[self.queries.stop, 0]  # type: ignore[index]

    @property
    def widths(self) -> Float[np.ndarray, " n"]:
        """Of each point's bin."""
        return self.history.margins[self.queries.stop].sum(axis=1)  # type: ignore[index]

    @property
    def kinds(self) -> Int[np.ndarray, " n"]:
        """Each point's type."""
        return self.queries.stop % self.history.targets

    @property
    def shares(self) -> Any:
        return 1.0

    @property
    def dispersion(self) -> Float[np.ndarray, " n"]:
        """Doubt about the branching ratio adds to it."""
        found, ratio = self.history.reporting.dispersion[self.kinds], self.history.ratio  # type: ignore[union-attr]
        if ratio is None or ratio.doubts is None:
            return found
        return found + ratio.doubts[self.kinds % len(ratio.doubts), ratio.periods(self.times)]

    @property
    def constants(self) -> Float[np.ndarray, " n"]:
        return normaliser(self.weights, self.quadrature, self.dispersion)

    def log_probabilities(
        self, rates: Float[np.ndarray, "*many n"]
    ) -> Float[np.ndarray, "*many n"]:
        """Of the counts, at these rates."""
        found = negative_binomial(self.weights, rates, self.quadrature, self.dispersion)
        return found + self.constants
