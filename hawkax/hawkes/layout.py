"""The columns of the design when events have types, marks or places, or the background drifts.

The intensity of each type is one row of the design times that type's rates. The columns are the
background's, by [density in space, hat in time], and then the kernels', by [source type, hat of
the area within reach, hat of the lag]. A feature that is absent has an axis of length 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.drift import Drift
from hawkax.hawkes.events import Events
from hawkax.hawkes.hats import HatSums, hat_exposure, locate
from hawkax.hawkes.plane import Places, Plane
from hawkax.hawkes.timeline import Columns, Queries, Timeline
from hawkax.hawkes.triggering import PiecewiseLinear

_PAIRS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Layout:
    """The basis functions.

    Attributes:
        labels: the types; none for a record without them.
        marks: for each type, an even sample of its marks. Productivity averages 1 over it.
        areas: nodes in pi r^2, for a child at distance r from its parent.
        origin: the date or large integer that was time 0, as text.
    """

    nodes: Float[np.ndarray, " g"]
    drift: Drift
    labels: list[Any]
    marks: Float[np.ndarray, "types sample"] | None = None
    plane: Plane | None = None
    areas: Float[np.ndarray, " h"] | None = None
    origin: str | None = None

    @property
    def types(self) -> int:
        """How many there are, counting none as one."""
        return max(len(self.labels), 1)

    @property
    def background_shape(self) -> tuple[int, int]:
        """The axes of the background's columns."""
        return 1 if self.plane is None else 1 + len(self.plane.shares), self.drift.size

    @property
    def kernel_shape(self) -> tuple[int, int, int]:
        """The axes of the kernels' columns."""
        return self.types, 1 if self.areas is None else len(self.areas), len(self.nodes)

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(np.prod(self.background_shape) + np.prod(self.kernel_shape))

    @cached_property
    def masses(self) -> Float[np.ndarray, "h g"]:
        """The children that a unit of each kernel column stands for, with no edge in the way."""
        return np.outer(1 if self.areas is None else hat_masses(self.areas), hat_masses(self.nodes))

    def split(self, rates: Float[np.ndarray, "... p"]) -> tuple[np.ndarray, np.ndarray]:
        """Views of the background's and the kernels' entries, each with its own axes."""
        first, rest = np.split(rates, [int(np.prod(self.background_shape))], axis=-1)
        lead = rates.shape[:-1]
        return first.reshape(*lead, *self.background_shape), rest.reshape(*lead, *self.kernel_shape)

    def index(self, label: Any, name: str) -> int:
        """The position of a type."""
        if not self.labels:
            raise InputError(f"this fit has no event types; leave out {name}")
        if label not in self.labels:
            raise InputError(f"{name} is {label!r}, but the fit's types are {self.labels}")
        return self.labels.index(label)

    def productivity(self, strength: Any, types: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """exp(strength * mark) over its mean in the type; by [draw, event] for many strengths."""
        from scipy.special import logsumexp

        assert self.marks is not None
        levels = logsumexp(
            np.multiply.outer(strength, self.marks), axis=-1, b=1 / self.marks.shape[1]
        )
        return np.exp(np.minimum(np.multiply.outer(strength, marks) - levels[..., types], 20))

    def clock_offset(self, events: Events) -> float:
        """What to add to these events' times to put them on the fitted record's clock."""
        if self.origin is None or events.origin is None or self.drift.kind == "constant":
            return 0.0
        dated = isinstance(events.origin, np.datetime64)
        return -float(
            events._clock.read(
                np.datetime64(self.origin) if dated else int(self.origin), "the fit's origin"
            )
        )

    def attach(self, timeline: Timeline, events: Events) -> Timeline:
        """The timeline of `events`, with their columns. They must have those of the fit."""
        require_columns(events, bool(self.labels), self.marks is not None, self.plane is not None)
        types = np.zeros(len(events), int)
        if events.types is not None:
            seen, codes = np.unique(events.types, return_inverse=True)
            types = np.array([self.index(k, "an event's type") for k in seen.tolist()], int)[codes]
        places = None if self.plane is None else self.plane.project(events.locations)  # type: ignore[arg-type]
        clocks = self.clock_offset(events) - timeline.shifts
        return replace(
            timeline, columns=Columns(types, events.marks, places, timeline.opens.times, clocks)
        )


def require_columns(events: Events, *fitted: bool) -> None:
    """Raise unless the events have types, marks and locations just where a fit did."""
    for name, wanted in zip(("types", "marks", "locations"), fitted, strict=True):
        if (getattr(events, name) is not None) != wanted:
            has, remedy = ("has", "give them") if wanted else ("has no", "leave them out")
            raise InputError(f"the fit {has} {name}, unlike these events; {remedy}")


def hat_masses(nodes: Float[np.ndarray, " g"]) -> Float[np.ndarray, " g"]:
    """The integral of each hat function."""
    return np.convolve(np.diff(nodes), [0.5, 0.5])


class Source(NamedTuple):
    """One type's events, weighted by what one ring around each adds to the whole region."""

    kind: int
    ring: int
    sums: HatSums
    ranks: Int[np.ndarray, " events+1"]

    def view(self, queries: Queries) -> Queries:
        """The queries, with only these events as their history."""
        return Queries(queries.times, self.ranks[queries.first], self.ranks[queries.stop])


class Rows:
    """The design of one record, at one strength of the marks."""

    def __init__(self, layout: Layout, timeline: Timeline, strength: float) -> None:
        assert timeline.columns is not None
        self.layout, self.timeline, self.columns = layout, timeline, timeline.columns
        types, marks = self.columns.types, self.columns.marks
        self.weights = None if marks is None else layout.productivity(strength, types, marks)

    @cached_property
    def sources(self) -> list[Source]:
        """Every type and ring that has events."""
        layout, weights, sources = self.layout, self.weights, []
        rings: list[Any] = [weights]
        if layout.plane is not None:
            masses = layout.plane.ring_masses(self.columns.places, layout.areas)  # type: ignore[arg-type]
            rings = list(masses.T * (1 if weights is None else weights))
        for kind in np.unique(self.columns.types).tolist():
            chosen = self.columns.types == kind
            ranks = np.cumulative_sum(chosen, include_initial=True)
            times = self.timeline.times[chosen]
            for ring, each in enumerate(rings):
                part = replace(
                    self.timeline, times=times, weights=None if each is None else each[chosen]
                )
                sources.append(Source(kind, ring, HatSums(part, layout.nodes), ranks))
        return sources

    def of_type(self, target: int) -> Queries:
        """The scored events of one type."""
        return self.timeline.scored.take(self.columns.types[self.timeline.scored.stop] == target)

    def at_events(self, queries: Queries, rows: np.ndarray | None = None) -> np.ndarray:
        """`at`, for queries that are events, each at its own place."""
        places = self.columns.places
        return self.at(queries, None if places is None else places[queries.stop], rows)

    def at(
        self, queries: Queries, places: Places | None, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """A row for each query, at its place or else for the region; put in `rows` if given."""
        layout = self.layout
        rows = np.zeros((len(queries.times), layout.width)) if rows is None else rows
        (background, kernels) = layout.split(rows)
        in_time = layout.drift(self.columns.clock(queries))
        if places is None or layout.plane is None or layout.areas is None:
            background[:] = in_time[:, None]
            for source in self.sources:
                kernels[:, source.kind, source.ring] = source.sums(source.view(queries))
            return rows
        background[:] = layout.plane(places)[:, :, None] * in_time[:, None]
        for part, query, parent, lags in self.pairs(queries):
            squares = self.areas(places[part][query], parent)
            near = squares <= layout.areas[-1]
            query, parent = query[near], parent[near]
            (ring, out) = locate(squares[near], layout.areas)
            (cell, late) = locate(lags[near], layout.nodes)
            block, weights = kernels[part], 1 if self.weights is None else self.weights[parent]
            for i, j in np.ndindex(2, 2):
                slots = np.ravel_multi_index(
                    (query, self.columns.types[parent], ring + i, cell + j), block.shape
                )
                shares = weights * (out if i else 1 - out) * (late if j else 1 - late)
                block += np.bincount(slots, shares, block.size).reshape(block.shape)
        return rows

    def pairs(self, queries: Queries) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Runs of queries, each with the (query, parent, lag) of its pairs within the support."""
        reach = self.timeline.reach(queries, self.layout.nodes[-1])
        runs = np.cumsum(queries.stop - reach) // _PAIRS_AT_ONCE
        edges = [0, *(np.flatnonzero(np.diff(runs)) + 1).tolist(), len(runs)]
        for part in map(slice, edges, edges[1:]):
            yield part, *self.timeline.pairs(queries.take(part), reach[part])

    def areas(self, places: Places, parents: np.ndarray) -> np.ndarray:
        """pi r^2 for the distance from each parent to each place."""
        assert self.columns.places is not None
        return np.pi * np.sum((places - self.columns.places[parents]) ** 2, axis=1)

    def watched(self) -> Float[np.ndarray, " c"]:
        """The integral of each of the background's hats over the time watched."""
        ends = (self.columns.clock(side) for side in (self.timeline.closes, self.timeline.opens))
        return np.subtract(*map(self.layout.drift.integral, ends)).sum(axis=0)

    def exposure(self) -> Float[np.ndarray, " p"]:
        """The integral of a row over the time watched and the region."""
        timeline, total = self.timeline, np.zeros(self.layout.width)
        background, kernels = self.layout.split(total)
        background[:] = self.watched()
        for source in self.sources:
            opens, closes = source.view(timeline.opens), source.view(timeline.closes)
            part = replace(source.sums.timeline, opens=opens, closes=closes)
            kernels[source.kind, source.ring] = hat_exposure(part, self.layout.nodes)
        return total

    def integral(self, queries: Queries, rates: Float[np.ndarray, " p"]) -> Float[np.ndarray, " q"]:
        """The intensity's integral up to each query, plus a constant for each sequence."""
        background, kernels = self.layout.split(rates)
        total = self.layout.drift.integral(self.columns.clock(queries)) @ background.sum(axis=0)
        for source in self.sources:
            kernel = PiecewiseLinear(self.layout.nodes, kernels[source.kind, source.ring])
            total += kernel.offspring(source.sums.timeline, source.view(queries))
        return total
