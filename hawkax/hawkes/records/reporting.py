"""How counts are reported: with noise beyond Poisson's, and with a factor for each weekday."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

WEEK = 7
LEAST_FACTOR = 0.05  # of a weekday, below which its report says too little of what happened
_IMPLAUSIBLE = 1e-5  # the chance of a zero, below which one is taken for a report that was not made
_RECENT = 3  # bins whose mean stands in for one that was not reported


@dataclass(frozen=True, eq=False)
class Reporting:
    """A count is negative binomial given the earlier bins, and its events have no children in it.

    Its mean m is the rate at its bin's middle, times the bin's width and its weekday's factor. Its
    variance is m + dispersion * m^2. As parents, its events stand at that middle, and their number
    is divided by the factor.

    Attributes:
        step: the width of a typical bin.
        before: each type's rate before a window opens.
        weekdays: the factors of seven bins in a row, of which the first begins at `phase`.
        correlation: of the types' noise within a bin.
        design_effect: how many times too much the types together say of what is common to them,
            when that correlation is left out of their likelihood (Kish, 1965).
        lapse_above: by type, the expected count above which a zero means that no report was made.
    """

    step: float
    dispersion: Float[np.ndarray, " types"]
    before: Float[np.ndarray, " types"]
    weekdays: Float[np.ndarray, " 7"] | None = None
    phase: float = 0.0
    correlation: float = 0.0
    design_effect: float = 1.0
    lapse_above: Float[np.ndarray, " types"] | None = None

    def with_lapses(self) -> "Reporting":
        """With `lapse_above` where this dispersion leaves a zero all but impossible."""
        exponents = np.minimum(-np.log(_IMPLAUSIBLE) * self.dispersion, 100)
        return replace(self, lapse_above=np.expm1(exponents) / self.dispersion)

    def days(self, starts: Float[Any, "*bins"]) -> Int[Any, "*bins"]:
        """The position in the week of each bin, from where it begins on the fit's clock."""
        return ((starts - self.phase) / self.step).round().astype(int) % WEEK

    def factors(self, starts: Float[np.ndarray, "*bins"]) -> Float[np.ndarray, "*bins"]:
        """The weekday's factor of each of those bins."""
        if self.weekdays is None:
            return np.ones(np.shape(starts))
        return self.weekdays[self.days(starts)]


class CountTable(NamedTuple):
    """A record's bins in order, with a count for every type; NaN for one that is unknown."""

    sequences: Int[np.ndarray, " bins"]
    starts: Float[np.ndarray, " bins"]
    widths: Float[np.ndarray, " bins"]
    counts: Float[np.ndarray, "bins types"]

    @classmethod
    def of(cls, events: Any, kinds: Int[np.ndarray, " rows"] | None, types: int) -> "CountTable":
        """From a record of counts, and each row's type. A type with no row in a bin has none."""
        keys = events.sequence + 1j * events.times
        _, rows, bins = np.unique(keys, return_index=True, return_inverse=True)
        counts = np.zeros((len(rows), types))
        counts[bins, 0 if kinds is None else kinds] = events.counts
        starts = events.times[rows]
        return cls(events.sequence[rows], starts, events._ends[rows] - starts, counts)

    @property
    def step(self) -> float:
        """The width of a typical bin."""
        return float(np.quantile(self.widths, 0.5, method="lower"))

    def with_gaps_filled(self, step: float, ends: Float[np.ndarray, " sequences"]) -> "CountTable":
        """With unknown bins wherever one is not followed by another, up to each window's end."""
        is_last = np.diff(self.sequences, append=-1) != 0
        following = np.where(is_last, ends[self.sequences], np.roll(self.starts, -1))
        added = np.floor((following - self.starts - self.widths) / step + 0.499).astype(int)
        rows = np.repeat(np.arange(len(added)), sizes := 1 + np.maximum(added, 0))
        later = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]
        starts = self.starts[rows] + (later > 0) * (self.widths[rows] + (later - 1) * step)
        counts = np.where(later[:, None] > 0, np.nan, self.counts[rows])
        return CountTable(
            self.sequences[rows], starts, np.where(later, step, self.widths[rows]), counts
        )

    def as_reported(
        self, reporting: Reporting, factors: Float[np.ndarray, " bins"]
    ) -> "CountTable":
        """With a count of zero as unknown, where the bins just before it make that implausible."""
        if reporting.lapse_above is None:
            return self
        rates, rows = self.parents(factors, 0 * reporting.before), np.arange(len(factors))
        earlier = np.maximum(rows[:, None] - 1 - np.arange(_RECENT), 0)
        follows = (rows >= _RECENT) & (self.sequences[earlier[:, -1]] == self.sequences)
        rates = np.median((rates / self.widths[:, None])[earlier], axis=1)
        is_expected = rates * (follows * factors * self.widths)[:, None] > reporting.lapse_above
        return self._replace(counts=np.where(is_expected & (self.counts == 0), np.nan, self.counts))

    def parents(
        self, factors: Float[np.ndarray, " bins"], before: Float[np.ndarray, " types"]
    ) -> Float[np.ndarray, "bins types"]:
        """The events in each bin, allowing for its factor. If unknown, at the latest rate known."""
        is_known = ~np.isnan(self.counts) & (factors >= LEAST_FACTOR)[:, None]
        rates = self.counts / (np.maximum(factors, LEAST_FACTOR) * self.widths)[:, None]
        heads = np.searchsorted(self.sequences, self.sequences)
        for kind in np.flatnonzero(~is_known.all(axis=0)):
            known, own = is_known[:, kind], rates[:, kind]
            ranks = np.cumulative_sum(known, include_initial=True)
            totals = np.cumulative_sum(own[known], include_initial=True)
            first, stop = np.maximum(ranks[:-1] - _RECENT, ranks[heads]), ranks[:-1]
            recent = (totals[stop] - totals[first]) / np.maximum(stop - first, 1)
            own[~known] = np.where(stop > first, recent, before[kind])[~known]
        return rates * self.widths[:, None]

    def opening_rates(self, factors: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " types"]:
        """Each type's rate over the first few bins of the sequences."""
        early = np.arange(len(factors)) - np.searchsorted(self.sequences, self.sequences) < _RECENT
        watched = (factors * self.widths)[early] @ ~np.isnan(self.counts[early])
        return np.nansum(self.counts[early], axis=0) / np.maximum(watched, 1e-9 * self.step)
