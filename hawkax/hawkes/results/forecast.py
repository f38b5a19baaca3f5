"""A forecast, and what can be asked of its simulated events."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.estimate import central, levels
from hawkax.core.memory import require_memory
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.records.regions import from_corner
from hawkax.hawkes.results import by_bin
from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.results.simulation import MAX_EVENTS, as_events
from hawkax.hawkes.terms.run import Offspring, tabulated

STEPS = 100
HUB_LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
_CELLS, _RARE = 60, 0.25


class Futures(NamedTuple):
    """Every draw's events, of which those with a mark of at least `least` are counted.

    Attributes:
        date: of the window's end, if the record has dates and one end.
    """

    offspring: Offspring
    frame: Frame
    marks: Marks | None
    date: np.datetime64 | None
    least: float | None = None

    @property
    def counted(self) -> Offspring:
        """Those events."""
        return self.offspring.take(self._is_counted)

    @property
    def chances(self) -> Float[np.ndarray, " n"]:
        """That each event would be counted, before its mark was drawn."""
        offspring = self.offspring
        if self.least is None or self.marks is None:
            return np.ones(len(offspring.times))
        found = self.marks.from_up(self.least, offspring.types, offspring.paths)
        return found if offspring.shares is None else np.minimum(found / offspring.shares, 1)

    def firsts(self, draws: int) -> float:
        """The chance of any, as the expected number of first ones (Wald, 1944)."""
        counted, first = self.counted, np.full(draws, np.inf)
        np.minimum.at(first, counted.paths, counted.times)
        return float(self.chances @ (self.offspring.times <= first[self.offspring.paths]) / draws)

    @property
    def _is_counted(self) -> Any:
        least = self.least
        return slice(None) if least is None else self.offspring.marks >= least - 1e-9 * abs(least)


class Counts(NamedTuple):
    """Every draw's counts, with the labels of their types and sequences, and the window's date."""

    values: Int[np.ndarray, "draws bins sequences types"]
    types: tuple[Any, ...]
    sequences: tuple[Any, ...]
    date: np.datetime64 | None


class Grid(NamedTuple):
    """The expected `counts` by [x, y], in cells with these edges."""

    x: Float[np.ndarray, " columns+1"]
    y: Float[np.ndarray, " rows+1"]
    counts: Float[np.ndarray, "columns rows"]


@dataclass(frozen=True, eq=False)
class Forecast:
    """Predictive draws of the events that follow a window's end.

    Attributes:
        times: even steps from 0 to the horizon, counted from the window's end. With no horizon,
            they run until nearly every draw has ended, and the last takes in all that follow.
            For counts they are the edges of the bins, unless those far outnumber the events.
        paths: for each draw, the number of new events by each of `times`, over all sequences.
        stopped: the draws that reached the event limit. Their counts are lower bounds. With
            inhibition, a draw that runs away is stopped sooner, and counts as the limit.
        unit: the unit of `times`, if known.
    """

    times: Float[np.ndarray, " steps"]
    paths: Int[np.ndarray, "draws steps"]
    stopped: Bool[np.ndarray, " draws"]
    unit: str | None
    _futures: Futures | None = field(default=None, repr=False)
    _parts: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False)
    _step: float | None = field(default=None, repr=False)
    _table: Counts | None = field(default=None, repr=False)

    @property
    def by_bin(self) -> Int[np.ndarray, "draws bins"]:
        """Draws of the events in each bin to come; or for a record of times, between `times`."""
        if self._step is None or self._table is not None:
            return np.diff(self.paths)
        return self._counts.values.sum(axis=(2, 3))

    @cached_property
    def _counts(self) -> Counts:
        if self._table is not None:
            return self._table
        if self._step is None or self._parts is None:
            raise InputError("this forecast has no bins; fit a record of counts")
        found, edges = self._kept.counted, by_bin.BinsToCome.of(self._step, self.times[-1], 0).edges  # type: ignore[arg-type]
        shape = len(self.paths), len(edges) - 1, *(part.shape[1] for part in self._parts)
        require_memory(2 * np.prod(shape), f"a table of {shape[1]:,} bins", "ask for fewer draws")
        cells = found.paths, np.searchsorted(edges[1:-1], found.times), found.sequences, found.types
        values = np.bincount(np.ravel_multi_index(cells, shape), minlength=np.prod(shape))
        labels = self._kept.frame.labels, tuple(range(shape[2]))
        return Counts(values.reshape(shape), *labels, self._kept.date)

    @property
    def by_sequence(self) -> Int[np.ndarray, "draws sequences"]:
        """Draws of each sequence's new events. A row adds up to that draw's count."""
        return self._part(0)

    @property
    def by_type(self) -> Int[np.ndarray, "draws types"]:
        """Draws of each type's new events, in the order of `fit.types`; or else one column."""
        return self._part(1)

    def _part(self, which: int) -> np.ndarray:
        if self._parts is None:
            raise InputError("this forecast was not made by a fit, so it has only its totals")
        if self._futures is None or self._futures.least is None:
            return self._parts[which]
        counted = self._futures.counted
        column = (counted.sequences, counted.types)[which]
        return tabulated(counted.paths, column, self._parts[which].shape)

    @cached_property
    def events(self) -> Events | None:
        """Each draw's new events as a sequence, timed from the window's end; up to ten million.

        Those of counts lie at random within their bins.
        """
        if (table := self._table) is not None and table.values.sum() <= MAX_EVENTS:
            spread = by_bin.spread(table.values, self.times, np.random.default_rng(0))
            frame, end = Frame(table.types), self.times[-1]
            return as_events(spread, frame, len(self.paths), 0, end, self.unit)
        if (found := self._futures) is None:
            return None
        return as_events(found.counted, found.frame, len(self.paths), 0, self.times[-1], self.unit)

    @property
    def counts(self) -> Int[np.ndarray, " draws"]:
        """Draws of the number of events within the horizon."""
        return self.paths[:, -1]

    @cached_property
    def mean(self) -> float:
        """The expected count."""
        if self._futures is None or self._futures.least is None:
            return float(self.counts.mean())
        return float(self._futures.chances.sum() / len(self.paths))

    @cached_property
    def probability(self) -> float:
        """The chance of at least one event."""
        share = float(np.mean(self.counts > 0))
        if self._futures is None or self._futures.least is None or share > _RARE:
            return share
        return self._futures.firsts(len(self.paths))

    def quantile(self, q: float | list[float]) -> Int[np.ndarray, "..."]:
        """Quantiles of the count."""
        return np.quantile(self.counts, levels(q), method="inverted_cdf")

    def interval(self, level: float = 0.9) -> tuple[int, int]:
        """The central (lower, upper) interval that holds at least `level` of the draws."""
        lower, upper = self.quantile(list(central(level)))
        return int(lower), int(upper)

    def above(self, mark: float) -> "Forecast":
        """The forecast of the events whose mark is at least this.

        Its `mean`, `probability` and `map` use the chance that each simulated event had of such a
        mark, so they hold for marks too rare to appear in any draw.
        """
        found, mark = self._kept, validate.finite("mark", mark)
        if found.marks is None:
            raise InputError("this fit has no marks; read the events with marks= (--marks)")
        if found.marks.end < mark <= found.marks.largest:
            raise InputError(
                "the fitted marks are too few, or too unlike an exponential law, to say anything "
                f"of one above their largest, {found.marks.end:g}"
            )
        found = found._replace(least=mark if found.least is None else max(mark, found.least))
        paths = running_counts(found.counted, len(self.paths), self.times[-1])
        return replace(self, paths=paths, _futures=found)

    def map(self, cell: float | None = None) -> Grid:
        """The expected count in each square of a grid: edges `x` and `y`, and `counts` by [x, y].

        Args:
            cell: the side of a square in the locations' own units; by default 60 span the region.
        """
        found = self._kept
        if (plane := found.frame.plane) is None:
            raise InputError("this fit has no locations, so its forecast has no map")
        lower, sides = plane.bounds[:, 0], np.diff(plane.bounds)[:, 0]
        cell = sides.max() / _CELLS if cell is None else validate.positive("cell", cell)
        sizes = np.maximum(np.ceil(sides / cell - 1e-9), 1)
        require_memory(3 * sizes.prod(), f"a map of {sizes.prod():,.0f} cells", "use larger cells")
        x, y = (cell * np.arange(size + 1) for size in sizes)
        offsets = from_corner(lower, plane.restore(found.offspring.places), plane.geographic)
        inside = np.minimum(offsets, [x[-1], y[-1]]).T
        counts = np.histogram2d(*inside, [x, y], weights=found.chances)[0]  # type: ignore[call-overload]
        return Grid(lower[0] + x, lower[1] + y, counts / len(self.paths))

    def __repr__(self) -> str:
        lower, upper = self.interval()
        return (
            f"<Forecast: {self.mean:.4g} events within {self.times[-1]:g} "
            f"(90% interval {lower} to {upper})>"
        )

    @property
    def _kept(self) -> Futures:
        if self._table is not None:
            raise InputError("this forecast is of counts, which have no marks or locations")
        if self._futures is None:
            raise InputError(
                f"the draws hold over {MAX_EVENTS:,} events, so only their counts were kept; "
                "forecast with fewer draws or a shorter horizon"
            )
        return self._futures


def running_counts(
    offspring: Offspring, draws: int, horizon: float
) -> Int[np.ndarray, "draws steps"]:
    """How many events each draw has by each of even steps from 0."""
    step = np.minimum((offspring.times * (STEPS / horizon)).astype(int), STEPS - 1)
    cells = np.bincount(offspring.paths * STEPS + step, minlength=draws * STEPS)
    return np.cumulative_sum(cells.reshape(draws, STEPS), axis=1, include_initial=True)
