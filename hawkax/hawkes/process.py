"""A Hawkes process on a `Layout`. It answers to the same calls as the plain `Model`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.events import Events
from hawkax.hawkes.hats import locate
from hawkax.hawkes.layout import Layout, Rows, hat_masses
from hawkax.hawkes.plane import Places
from hawkax.hawkes.timeline import Queries, Timeline
from hawkax.hawkes.triggering import PiecewiseLinear

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Process:
    """Rates for each target type and a strength of the marks: one set, or one per draw.

    Attributes:
        watched: the share of the fitted time that falls under each of the background's hats.
        mix: each type's share of the fitted events.
    """

    layout: Layout
    rates: Float[np.ndarray, "*draws types p"]
    strength: Float[np.ndarray, "*draws"]
    watched: Float[np.ndarray, " c"]
    mix: Float[np.ndarray, " types"]

    @cached_property
    def backgrounds(self) -> Float[np.ndarray, "*draws types c"]:
        """The background at each hat in time, over the whole region."""
        return self.layout.split(self.rates)[0].sum(axis=-2, dtype=float)

    @cached_property
    def kernels(self) -> PiecewiseLinear:
        """By [target, source], for an average mark, and summed over all displacements."""
        values, areas = self.layout.split(self.rates)[1], self.layout.areas
        summed = values[..., 0, :] if areas is None else hat_masses(areas) @ values
        return PiecewiseLinear(self.layout.nodes, summed)

    @property
    def background(self) -> Float[np.ndarray, "*draws"]:
        """The mean rate of immigrants of all types."""
        return np.sum(self.backgrounds @ self.watched, axis=-1)

    @cached_property
    def kernel(self) -> PiecewiseLinear:
        """The rate of children of any type after a typical event."""
        return PiecewiseLinear(self.layout.nodes, self.mix @ self.kernels.values.sum(axis=-3))

    def spectral_radius(self) -> Float[np.ndarray, "*draws"]:
        """Of the branching matrix. Below 1, every cascade ends."""
        return np.abs(np.linalg.eigvals(self.kernels.branching_ratio())).max(axis=-1)

    def between(self, target: Any, source: Any, area: float | None) -> PiecewiseLinear:
        """Some of the `kernels`; or their density at the edge of a disc of this area."""
        values = self.kernels.values
        if area is not None and self.layout.areas is not None:
            by_ring = np.swapaxes(self.layout.split(self.rates)[1], -1, -2)
            values = PiecewiseLinear(self.layout.areas, by_ring)(np.array([area]))[..., 0]
        return PiecewiseLinear(self.layout.nodes, values[..., target, source, :])

    def only(self, target: int) -> "Process":
        """With the rates of every other type at zero."""
        return replace(self, rates=self.rates * (np.arange(self.layout.types) == target)[:, None])

    def timeline(self, events: Events, *, background: bool = True) -> Timeline:
        """The whole of every window, with the events' columns."""
        return self.layout.attach(Timeline.of(events, background=background), events)

    def rows(self, timeline: Timeline) -> Rows:
        """The design of a record."""
        return Rows(self.layout, timeline, float(self.strength))

    def intensity(
        self, timeline: Timeline, queries: Queries, places: Places | None = None
    ) -> np.ndarray:
        """Of all types together: at the queries' places, or else over the whole region."""
        rows, total = self.rows(timeline), self.rates.sum(axis=0)
        parts = (slice(k, k + _CHUNK) for k in range(0, max(len(queries.times), 1), _CHUNK))
        return np.concatenate(
            [rows.at(queries.take(k), None if places is None else places[k]) @ total for k in parts]
        )

    def causes(self, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """The background, and the whole intensity, of each scored event's own type at its place."""
        rows, first, parts = self.rows(timeline), int(np.prod(self.layout.background_shape)), []
        for chunk in timeline.scored.chunks(_CHUNK):
            terms = rows.at_events(chunk) * self.rates[rows.columns.types[chunk.stop]]
            parts.append([terms[:, :first].sum(axis=1), terms.sum(axis=1)])
        background, total = np.concatenate(parts, axis=1)
        return background, total

    def log_intensity(self, timeline: Timeline) -> Float[np.ndarray, " scored"]:
        """At each scored event; -inf where it has no possible cause."""
        with np.errstate(divide="ignore"):
            return np.log(self.causes(timeline)[1])

    def compensator(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        """The intensity's integral up to each query, plus a constant for each sequence."""
        return self.rows(timeline).integral(queries, self.rates.sum(axis=0))

    def pair_rates(self, timeline: Timeline, children: Any, parents: Any, lags: Any) -> np.ndarray:
        """What each parent adds to the intensity at its child."""
        rows, layout, values = self.rows(timeline), self.layout, self.layout.split(self.rates)[1]
        (cell, late), types = locate(lags, layout.nodes), rows.columns.types

        def in_ring(ring: Any) -> np.ndarray:
            before, after = (
                values[types[children], types[parents], ring, cell + k] for k in (0, 1)
            )
            return (1 - late) * before + late * after

        if layout.areas is None or rows.columns.places is None:
            rates = in_ring(0)
        else:
            squares = rows.areas(rows.columns.places[children], parents)
            ring, out = locate(squares, layout.areas)
            rates = ((1 - out) * in_ring(ring) + out * in_ring(ring + 1)) * (
                squares <= layout.areas[-1]
            )
        return rates if rows.weights is None else rates * rows.weights[parents]
