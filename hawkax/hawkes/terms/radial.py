"""Triggering in space: a kernel in the lag and the distance, as each parent measures it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.threads import in_threads
from hawkax.hawkes.records.polygons import Places
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.graded import Graded
from hawkax.hawkes.rows.hats import hat_masses, hat_values
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.neighbours import Guide, runs, sampler
from hawkax.hawkes.rows.parents import Pairs, Parents
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.rows.statistics import padded_size
from hawkax.hawkes.rows.surroundings import surroundings
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.ellipses import Lagged, Rings, Shape, Sources, pair_slopes
from hawkax.hawkes.terms.productivity import on_scale
from hawkax.hawkes.terms.run import Offspring, Run
from hawkax.hawkes.terms.trigger import SHAPE_NAMES, Trigger, corners

_MOST_CROWDING = 3.0  # in the log of the distance to neighbours, from what is typical


class Radial(Trigger):
    """Columns by [ring, node], in a `Graded` basis. `areas` are nodes in pi r^2.

    A parent's children spread over an ellipse, and r is measured in that.

    Attributes:
        splits: of the basis in the lag, and of that in the area.
        reach: the ellipse's size grows as exp(reach * mark).
        crowding: and as this power of the distance to the parent's nearest earlier neighbours.
        alignment: the log of its length over its width, where they lie on a line.
        spacing: the log of a typical distance to them, and the least distance that is resolved.
        ring_factor: the prior. Weight q's shape is its column q times that of the lag's factor.
    """

    areas: Float[np.ndarray, " rings"] = eqx.field(kw_only=True)
    plane: Plane = eqx.field(static=True, kw_only=True)
    splits: tuple[int, int] = eqx.field(default=(1, 1), static=True, kw_only=True)
    reach: Any = eqx.field(default=None, kw_only=True)
    crowding: Any = eqx.field(default=None, kw_only=True)
    alignment: Any = eqx.field(default=None, kw_only=True)
    spacing: Any = eqx.field(default=None, kw_only=True)
    ring_factor: Any = eqx.field(default=None, kw_only=True)
    _structure = (*Trigger._structure, "areas", "spacing", "ring_factor", "spatial_baseline")

    @property
    def size(self) -> int:
        return len(self.areas) * len(self.nodes)

    def rows(self, at: Points) -> Float[np.ndarray, "n k"]:
        if at.places is None:
            fine, table = self._lags[:2]
            return np.hstack([parents.sums(fine) @ table.T for parents in self._by_ring(at)])
        return self._summed(at, self._table(at.history))

    def integral(self, at: Points) -> Float[np.ndarray, "n k"]:
        fine, table = self._lags[:2]
        return np.hstack([parents.integrals(fine) @ table.T for parents in self._by_ring(at)])

    def factor(self) -> Float[np.ndarray, "k q"]:
        in_lag: Any = super().factor()
        return (self.ring_factor[:, None] * in_lag[None]).reshape(self.size, -1)

    def surroundings(self, history: History) -> Float[np.ndarray, "events 3"]:
        """Of each event, as they differ from the typical ones."""

        def make() -> np.ndarray:
            places, (typical, finest) = history.places, self.spacing
            metrics, offsets = self.plane.metrics(places), history.timeline.offsets  # type: ignore[arg-type]
            found = history.kept(
                "neighbours",
                finest,
                lambda: surroundings(places, metrics, offsets, finest),  # type: ignore[arg-type]
            ).copy()
            found[:, 0] = np.nan_to_num(found[:, 0] - typical).clip(-_MOST_CROWDING, _MOST_CROWDING)
            return found

        if self.spacing is None:
            return np.zeros((len(history.timeline.times), 3))
        return history.kept("surroundings", tuple(self.spacing), make)

    @property
    def _lags(self) -> Graded:
        return Graded.of(self.nodes, self.splits[0])

    @property
    def _rings(self) -> Graded:
        return Graded.of(self.areas, self.splits[1])

    @property
    def _knots(self) -> Float[np.ndarray, " g"]:
        return self._lags.fine

    @property
    def _is_tabulated(self) -> bool:
        return self.splits[0] == 1

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        Term._fill(self, at, rows, column)

    def _exposure(self, history: History) -> Float[np.ndarray, " k"]:
        if not history.is_rough:
            return super()._exposure(history)
        weights = np.array([parents.weights for parents in self._by_ring(history.ends()[0])])
        return (weights @ self._lags_seen(history)).ravel()

    @property
    def _fine_lags(self) -> tuple[Float[np.ndarray, " f"], Float[np.ndarray, "g f"]]:
        return self._lags[:2]

    def _summed(self, at: Points, table: Float[np.ndarray, "5 events"]) -> Float[np.ndarray, "n k"]:
        """The rows at some places, for parents with this table."""
        rows, pairs = np.zeros((len(at), self.size)), self._pairs(at)
        spread = self._corners(at, table)

        def add(part: slice) -> None:
            own = rows[part].reshape(-1)
            for slots, shares in spread(part.start, pairs(part.start, part.stop)):
                own += np.bincount(slots, shares, len(own))

        in_threads(add, runs(at))
        return rows

    def _row_slopes(self, at: Points, rates: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        found, pairs = np.zeros((len(at), len(names))), self._pairs(at)
        table, slopes = self._table(at.history), self._table_slopes(at.history)
        both = np.array([table, *(slopes[name] for name in names)], table.dtype)
        both = np.pad(both, ((0, 0), (0, 0), (0, padded_size(table.shape[1]) - table.shape[1])))
        by_ring = rates.reshape(len(self.areas), -1).astype(table.dtype)
        shared = jax.device_put((both[0], both[1:], self._rings, by_ring))
        for part in runs(at):
            if len((own := pairs(part.start, part.stop)).slot):
                for column, values in zip(found[part].T, pair_slopes(own, *shared).T, strict=True):
                    column += np.bincount(own.slot // self.size, values, len(column))
        return found

    def _exposure_slopes(self, history: History, names: tuple[str, ...]) -> np.ndarray:
        if not len(seen := self._lags_seen(history)):
            return np.zeros((len(names), self.size))
        slopes = self._mass_slopes(history)
        return np.array([(slopes[name].T @ seen).ravel() for name in names])

    def _table_slopes(self, history: History) -> dict[str, Float[np.ndarray, "5 events"]]:
        def make() -> dict[str, np.ndarray]:
            return self._sources(history).table_slopes(self._shape, self._typical)

        return history.kept(("table slopes", self.source), self._version, make)

    def _mass_slopes(self, history: History) -> dict[str, Float[np.ndarray, "parents rings"]]:
        chosen = history.source(self.source)[1]
        places, *own = (part[chosen] for part in (history.places, *self._sources(history)))  # type: ignore[index]
        return self._circles.mass_slopes(places, Sources(*own), self._shape, self._typical)

    def _curve(self, rates: np.ndarray, distance: float | None = None) -> PiecewiseLinear:
        """Summed over all displacements, or else per unit of area at one distance."""
        rates = rates.reshape(*rates.shape[:-1], -1, len(self.nodes))
        weights = self._rings.masses if distance is None else self._profile(distance)
        return PiecewiseLinear(self._lags.fine, weights @ rates @ self._lags.table)

    def _profile(self, distance: float) -> Float[np.ndarray, " rings"]:
        return PiecewiseLinear(*self._rings[:2])(np.array([np.pi * distance**2]))[:, 0]

    def _tabulated(self, rates: np.ndarray, longest: float) -> tuple["Radial", np.ndarray]:
        fine = rates.reshape(*rates.shape[:-1], -1, len(self.nodes)) @ self._lags.table
        term = replace(self, nodes=self._lags.fine, splits=(1, self.splits[1]))
        return term, fine.reshape(*rates.shape[:-1], -1)

    def _causes(self, rates: np.ndarray, at: Points, likeliest: bool) -> Iterator[Pairs]:
        if not likeliest:
            yield from super()._causes(rates, at, likeliest)
            return
        parents, types = at.parents(self), at.history.types
        sample = sampler(at, parents, self._guide)
        for part in runs(at):
            query, parent, _ = sample(part)
            query, lags = (
                query + part.start,
                at.elapsed[part][query] - parents.timeline.times[parent],
            )
            kinds = 0 if types is None else types[at.queries.stop[query]]
            added = self._at_pairs(rates, at, kinds, (query, parents.positions(parent), lags))
            added = added if parents.weights is None else added * parents.weights[parent]
            yield query, parents.positions(parent), added

    def _at_pairs(self, rates: np.ndarray, at: Points, types: Any, pairs: Pairs) -> np.ndarray:
        query, parent, lags = pairs
        cell, *weights = self._lags.at(lags)
        apart = (at.places[query] - at.history.places[parent]).T  # type: ignore[index]
        asked, query = np.unique(query, return_inverse=True)
        lagged = Lagged(query * self.size + cell, parent, np.array(weights), apart)
        found = self._corners(at.take(asked), self._table(at.history, weighted=False))(0, lagged)
        return sum(rates[types, slot % self.size] * shares for slot, shares in found)  # type: ignore[return-value]

    def _channels(self, rates: np.ndarray) -> Float[np.ndarray, "paths channels g"]:
        masses = np.repeat(self._rings.masses, len(self.nodes))
        return (rates * masses).reshape(len(rates), -1, len(self.nodes))

    def _born(
        self, parents: Offspring, channel: np.ndarray, lags: np.ndarray, run: Run
    ) -> Offspring:
        """A child takes its parent's surroundings for its own."""
        types, ring = np.divmod(channel, len(self.areas))
        moved = parents._replace(places=self._landed(parents, ring, run))
        children = super()._born(moved, types, lags, run)
        return children.take(self.plane.contains(children.places))

    def _landed(self, parents: Offspring, ring: np.ndarray, run: Run) -> Places:
        """Where a child of each parent falls, from each of these rings."""
        fine, table, *_ = self._rings
        running = np.cumulative_sum(table * hat_masses(fine), axis=1, include_initial=True)
        radii = np.sqrt(run.rng.triangular(*corners(fine)[:, run.pick(running, ring)]) / np.pi)
        angles = run.rng.uniform(0, 2 * np.pi, len(ring))
        shape = {name: v[parents.paths] if np.ndim(v) else v for name, v in self._shape.items()}
        sources = self._as_sources(parents.marks, parents.surroundings, parents.places)
        metrics, scales = sources.ellipses(shape, self._typical)
        steps = (scales * radii * [np.cos(angles), np.sin(angles)]).T
        return parents.places + np.linalg.solve(metrics, steps[..., None])[..., 0]

    @property
    def _shape(self) -> Shape:
        """The parameters that have an effect."""
        given = ((name, getattr(self, name)) for name in SHAPE_NAMES)
        return {name: np.asarray(value, float) for name, value in given if value is not None}

    @property
    def _version(self) -> tuple[Any, ...]:
        return tuple((name, float(value)) for name, value in self._shape.items())

    def _as_sources(self, marks: Any, around: np.ndarray, places: Places) -> Sources:
        marks = np.full(len(places), np.nan) if marks is None else on_scale(marks, self.mark_unit)
        return Sources(marks, around, self.plane.metrics(places))

    def _sources(self, history: History) -> Sources:
        """Every event of a record."""
        return self._as_sources(history.marks, self.surroundings(history), history.places)  # type: ignore[arg-type]

    @property
    def _guide(self) -> Guide:
        lag, near = (nodes[len(nodes) // 7 + 1] for nodes in (self.nodes, self.areas))
        return Guide(float(lag), float(near / np.pi), float(self.areas[-1] / np.pi), self._reach)

    def _pairs(self, at: Points) -> Callable[[int, int], Lagged]:
        """From the ends of a run of points to its pairs. A fit keeps them, in single precision."""
        history, parents, guide, lags = at.history, at.parents(self), self._guide, self._lags
        size, places, elapsed = self.size, at.places, at.elapsed

        def make() -> Callable[[int, int], Lagged]:
            sample, real = sampler(at, parents, guide), precision(history)

            def pairs(first: int, stop: int) -> Lagged:
                query, parent, counts = sample(part := slice(first, stop))
                cell, *weights = lags.at(elapsed[part][query] - parents.timeline.times[parent])
                parent = parents.positions(parent).astype(np.int32)
                apart = (places[part][query] - history.places[parent]).T  # type: ignore[index]
                both: Any = (
                    np.ascontiguousarray(values, real) for values in (counts * weights, apart)
                )
                return Lagged((query * size + cell).astype(np.int32), parent, *both)

            return cache(pairs) if history.is_rough else pairs

        return at.kept(("pairs", self.source), (guide, self.nodes.tobytes(), size), make)

    def _table(self, history: History, weighted: bool = True) -> Float[np.ndarray, "5 events"]:
        """For each event, the matrix that maps a step to a root of its area, and a weight."""
        shape = {name: v for name, v in self._shape.items() if weighted or name != "strength"}

        def make() -> np.ndarray:
            return self._sources(history).table(shape, self._typical).astype(precision(history))

        return history.kept(("parents", self.source), (self._version, weighted), make)

    def _corners(self, at: Points, table: np.ndarray) -> Callable[[int, Lagged], Iterator[Any]]:
        """From the pairs of a run that begins at some point, to slots and what each pair adds."""
        return lambda _, pairs: pairs.corners(table, self._rings, len(self.nodes))

    def _by_ring(self, at: Points) -> list[Parents]:
        """The parents, weighted by what each ring around them adds to the whole region."""
        parents, history = at.parents(self), at.history
        key = self._version, self.areas.tobytes()
        masses = history.kept(("rings", self.source), key, lambda: self._masses(history))
        own = masses * (1 if parents.weights is None else parents.weights)
        return [replace(parents, weights=w, key=((self.source, k), key)) for k, w in enumerate(own)]

    @property
    def _circles(self) -> Rings:
        fine, table, _, splits = self._rings
        roots, weights = np.polynomial.legendre.leggauss(max(4 // splits, 1))
        points = (fine[:-1, None] + np.outer(np.diff(fine), roots + 1) / 2).ravel()
        rings = table @ hat_values(points, fine).T * np.outer(np.diff(fine), weights / 2).ravel()
        return Rings(np.sqrt(points / np.pi), rings, self.plane.corners)

    def _masses(self, history: History) -> Float[np.ndarray, "rings parents"]:
        """The integral over the region of each ring, about each parent."""
        chosen, circles = history.source(self.source)[1], self._circles
        places, *own = (part[chosen] for part in (history.places, *self._sources(history)))  # type: ignore[index]
        metrics, scales = Sources(*own).ellipses(self._shape, self._typical)
        found, step = np.zeros((len(self.areas), len(places))), 2**16 // len(self.plane.corners)
        for part in (slice(k, k + step) for k in range(0, len(places), step)):
            found[:, part] = circles.masses(places[part], metrics[part], scales[part])
        return found


def precision(history: History) -> type:
    """Of what is kept for each pair or parent: single within a fit."""
    return np.float32 if history.is_rough else np.float64
