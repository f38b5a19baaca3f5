"""Triggering in space: a kernel in the lag and the distance, as each parent measures it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.polygons import Metrics, Outlook, Places
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.graded import Graded
from hawkax.hawkes.rows.hats import hat_masses, hat_values
from hawkax.hawkes.rows.history import History, Points
from hawkax.hawkes.rows.neighbours import Guide, runs, sampler
from hawkax.hawkes.rows.parents import Pairs, Parents
from hawkax.hawkes.rows.passes import in_threads
from hawkax.hawkes.rows.surroundings import surroundings
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.run import Offspring, Run
from hawkax.hawkes.terms.trigger import Trigger, corners

_MOST_CROWDING = 3.0  # in the log of the distance to neighbours, from what is typical


class Lagged(NamedTuple):
    """What no shape changes of some pairs: a slot by [query, node], and two weights from there."""

    slot: Int[np.ndarray, " p"]
    parent: Int[np.ndarray, " p"]
    weights: Float[np.ndarray, "2 p"]
    apart: Float[np.ndarray, "2 p"]

    def measured(self, table: Float[np.ndarray, "5 events"]) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's pi r^2 in its parent's ellipse, and its two weights times the parent's."""
        (x, y), parent = self.apart, self.parent.astype(np.intp)
        a, b, c, d, weights = (row[parent] for row in table)
        return (a * x + b * y) ** 2 + (c * x + d * y) ** 2, self.weights * weights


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
        rows, pairs, spread = np.zeros((len(at), self.size)), self._pairs(at), self._corners(at)

        def add(part: slice) -> None:
            own = rows[part].reshape(-1)
            for slots, shares in spread(part.start, pairs(part.start, part.stop)):
                own += np.bincount(slots, shares, len(own))

        in_threads(add, runs(at))
        return rows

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
        # Each parent's watched time in each fine cell of lag, over which its kernel is taken flat.
        (fine, table, *_), chosen = self._lags, history.source(self.source)[1]
        means = (table[:, 1:] + table[:, :-1]).T / 2
        name = "lags seen", self.source, history.timeline, history.detection is None
        version = fine.tobytes()
        seen = history.kept(name, version, lambda: history.seen_after(chosen, fine) @ means)
        return (np.array([p.weights for p in self._by_ring(history.ends()[0])]) @ seen).ravel()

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
        found = self._corners(at.take(asked), weighted=False)(0, lagged)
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
        metrics, scales = self._ellipses(parents, parents.paths)
        steps = (scales * radii * [np.cos(angles), np.sin(angles)]).T
        return parents.places + np.linalg.solve(metrics, steps[..., None])[..., 0]

    def _ellipses(self, events: Offspring, draws: Any = None) -> tuple[Metrics, np.ndarray]:
        """Each parent's metric, which keeps areas, and its scale."""
        shape = (self.reach, self.crowding, self.alignment)
        reach, crowding, alignment = (
            0 if v is None else v[draws] if np.ndim(v) else v for v in shape
        )
        logs, x, y = (
            events.surroundings.T
            * np.broadcast_arrays(crowding, alignment, alignment, 0 * events.times)[:3]
        )
        if self.reach is not None:
            logs = logs + reach * np.nan_to_num(events.marks - self.typical_marks.mean())
        half = np.maximum(np.hypot(x, y), 1e-12) / 2
        slant = np.moveaxis(np.array([[x, y], [y, -x]]) * np.sinh(half) / (2 * half), -1, 0)
        metrics = np.cosh(half)[:, None, None] * np.eye(2) - slant
        return metrics @ self.plane.metrics(events.places), np.exp(logs.clip(-10, 10))

    @property
    def _shape(self) -> tuple[Any, ...]:
        return tuple(v and float(v) for v in (self.reach, self.crowding, self.alignment))

    def _measures(self, history: History) -> tuple[Metrics, np.ndarray]:
        """The ellipse of every event of a record."""

        def make() -> tuple[Metrics, np.ndarray]:
            times, around = history.timeline.times, self.surroundings(history)
            return self._ellipses(
                Offspring(times, times, None, history.marks, history.places, around)
            )

        return history.kept(("ellipses", self.source), self._shape, make)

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

        def make() -> np.ndarray:
            metrics, scales = self._measures(history)
            weights = scales**-2.0
            if weighted and self.strength is not None:
                weights *= self.productivity(history.marks)
            entries = metrics.reshape(-1, 4).T * np.sqrt(np.pi) / scales
            return np.vstack([entries, weights]).astype(precision(history))

        version = self._shape, self.strength and float(self.strength), weighted
        return history.kept(("parents", self.source), version, make)

    def _corners(self, at: Points, weighted: bool = True) -> Callable[[int, Lagged], Iterator[Any]]:
        """From the pairs of a run that begins at some point, to slots and what each pair adds."""
        table = self._table(at.history, weighted)

        def spread(first: int, pairs: Lagged) -> Iterator[Any]:
            areas, lagged = pairs.measured(table)
            ring, *shares = self._rings.at(areas)
            slots = pairs.slot + ring * len(self.nodes)
            for i, j in np.ndindex(2, 2):
                yield slots + (i * len(self.nodes) + j), shares[i] * lagged[j]

        return spread

    def _by_ring(self, at: Points) -> list[Parents]:
        """The parents, weighted by what each ring around them adds to the whole region."""
        parents, history = at.parents(self), at.history
        key = self._shape, self.areas.tobytes()
        masses = history.kept(("rings", self.source), key, lambda: self._masses(history))
        own = masses * (1 if parents.weights is None else parents.weights)
        key += (parents.key[1],)  # type: ignore[assignment]
        return [replace(parents, weights=w, key=((self.source, k), key)) for k, w in enumerate(own)]

    def _masses(self, history: History) -> Float[np.ndarray, "rings parents"]:
        """The integral over the region of each ring, about each parent."""
        (fine, table, _, splits), chosen = self._rings, history.source(self.source)[1]
        roots, weights = np.polynomial.legendre.leggauss(max(4 // splits, 1))
        points = (fine[:-1, None] + np.outer(np.diff(fine), roots + 1) / 2).ravel()
        rings = table @ hat_values(points, fine).T * np.outer(np.diff(fine), weights / 2).ravel()
        places = history.places[chosen]  # type: ignore[index]
        metrics, scales = (part[chosen] for part in self._measures(history))
        found, step = np.zeros((len(rings), len(places))), 2**16 // len(self.plane.corners)
        for part in (slice(k, k + step) for k in range(0, len(places), step)):
            outlook = Outlook.of(self.plane.corners, places[part], metrics[part])
            found[:, part] = rings @ outlook.circles(np.sqrt(points / np.pi), scales[part])
        return found


def precision(history: History) -> type:
    """Of what is kept for each pair or parent: single within a fit."""
    return np.float32 if history.is_rough else np.float64
