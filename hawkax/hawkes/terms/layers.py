"""Where a map's blobs stand, and their shapes.

Whatever detail the map lacks, a long kernel would supply, as it too puts a blob on each event. So
the map has blobs of every kind that a kernel has: of fixed widths, as wide as their neighbours are
far, and drawn out along lines. It also sees every event that a kernel does, and more.

A blob must not explain its own event, that event's forebears, or the neighbours that shaped it. So
it takes its shape from the stretch of time before it, and is blind during that stretch. For the
earliest events, the stretch wraps round to the record's end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.polygons import Places
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.surroundings import lines
from hawkax.hawkes.terms.blobs import Blobs
from hawkax.hawkes.terms.spatial_baseline import SpatialBaseline

CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_BLOCKS, _BLIND, _BLIND_ON_LINES = 16, 4, 7  # of time. No kernel is as long as half of them.
_A_WHILE = 3  # blocks
_ROUND = (1, 2), (1, 6), (4, 4), (16, 3)  # events for each blob, and neighbours that set its width
_ON_LINES = 5, 14  # neighbours
_STEP, _CELL, _IN_A_CELL = 3.0, 1.5, 16  # between fixed widths; a cell's side in those; its blobs
_JUDGES, _IDLE, _TYPES_MAPPED = 1024, 0.01, 12


def layered(
    sample: "Sample", spatial_baseline: SpatialBaseline | None, merges: bool = False
) -> Blobs:
    """A blob at each corner, any spatial baseline, useful layers, and one for each common type.

    With `merges` the useful layers are one too, for a map that has many columns for each.
    """
    plane, types = sample.plane, sample.types
    # Moved towards the region, a corner's blob always has a fair share inside it.
    apart = (CORNERS * plane.sides)[:, None] - plane.corners
    ends = plane.corners[np.argmin(np.sum(apart**2, axis=2), axis=1)]
    layers = [Blobs.layer(end[None], plane.sides / 2) for end in ends]
    layers += [spatial_baseline.blobs] if spatial_baseline else []
    common = np.argsort(-np.bincount(types))[: _TYPES_MAPPED * types.any()]
    for own in [sample, *(sample.take(types == kind) for kind in common)]:
        useful, parts = own.useful()
        is_one = useful and (merges or own is not sample)
        layers += [Blobs.stack(useful).merged(parts)] if is_one else useful
    return Blobs.stack(layers)


def spatial_baseline_of(sample: "Sample") -> SpatialBaseline | None:
    """The useful layers as one density, if there are any."""
    layers, parts = replace(sample, by_block=True).useful()
    if not layers:
        return None
    return SpatialBaseline(Blobs.stack(layers).merged(parts * (1 - _IDLE)), sample.edges)


@dataclass(frozen=True, eq=False)
class Sample:
    """Events in order of time, weighted by their chance of being background.

    That weighting is from Zhuang, Ogata and Vere-Jones (2002).

    Attributes:
        finest: the least distance that is resolved.
        by_block: whether a blob stays blind to the end of its own block of time.
        moves: whether the background may shift from place to place as time goes by.
    """

    plane: Plane
    finest: float
    times: Float[np.ndarray, " n"]
    places: Places
    types: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    by_block: bool = False
    moves: bool = False

    @classmethod
    def of(cls, history: History, plane: Plane, finest: float, chances: Any = 1.0) -> "Sample":
        """Every event of a record with places."""
        at, count = history.events(), len(history.timeline.times)
        types = np.zeros(count, int) if history.types is None else history.types
        whole = cls(plane, finest, at.times, at.places, types, np.full(count, 1e-9) + chances)  # type: ignore[arg-type]
        return whole.take(np.argsort(at.times, kind="stable"))

    def take(self, index: Any) -> "Sample":
        """Some of the events."""
        kept = {
            name: getattr(self, name)[index] for name in ("times", "places", "types", "weights")
        }
        return replace(self, **kept)

    def useful(self) -> tuple[list[Blobs], Float[np.ndarray, " layers"]]:
        """The layers that have a part in the likeliest mixture of them all, and those parts."""
        if self.weights.sum() < _BLOCKS:
            return [], np.zeros(0)
        layers = [*self._of_fixed_widths(), *self._round(), *self._on_lines()]
        judges, counts = self._picked(_JUDGES)
        table = Blobs.stack(layers).densities(self.plane, self.places[judges], self.times[judges])
        table = np.column_stack([table, np.full(len(table), 1 / self.plane.area)])
        parts = np.ones(len(layers) + 1)
        for _ in range(300):  # of EM
            parts *= counts / (table @ parts) @ table / counts.sum()
        kept = np.flatnonzero(parts[:-1] > _IDLE)
        return [layers[k] for k in kept], parts[kept]

    def _of_fixed_widths(self) -> Iterator[Blobs]:
        width = np.sqrt(self.plane.area) * 0.3
        while width > self.finest / 2:
            yield self._circles(*self._thinned(width, _IN_A_CELL), width)
            if self.moves:
                yield self._moving(*self._thinned(width, 3 * _IN_A_CELL), width)
            width /= _STEP

    def _thinned(self, width: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Picks and shares. In a crowded cell, each stands for the events there since the last."""
        cells = np.unique(self.places // (_CELL * width) @ [1, 1j], return_inverse=True)[1]
        order, totals = np.argsort(cells, kind="stable"), np.bincount(cells, self.weights)
        steps = np.cumsum((self.weights / totals[cells])[order] * most)
        last = np.diff(np.floor(steps + 1e-6), prepend=0) > 0
        shares = np.diff(np.cumsum(self.weights[order])[last], prepend=0)
        kept = shares > 0.02 * self.weights.mean()
        return order[last][kept], shares[kept]

    def _moving(self, picks: np.ndarray, shares: np.ndarray, width: float) -> Blobs:
        """Each blob twice: for a while after its event, and for a while that ends before it."""
        blobs, running = self._circles(picks, shares, width), np.cumsum(self.weights)
        block, now = running[-1] / _BLOCKS, running[picks]
        first, near, last = (
            np.interp(now + blocks * block, running, self.times)
            for blocks in (-1 - _A_WHILE, -1, _A_WHILE)
        )
        blinds = (last, self.times[picks]), (near, first)
        lasts = now + _A_WHILE * block > running[-1], ~blobs.lasts
        both = [
            blobs._replace(blind=np.column_stack([np.nextafter(stop, np.inf), start]), lasts=own)
            for (stop, start), own in zip(blinds, lasts, strict=True)
        ]
        return Blobs.stack(both).merged([0.5, 0.5])

    def _round(self) -> Iterator[Blobs]:
        for each, neighbours in _ROUND:
            picks, shares = self._picked(len(self.times) // each)
            if (steps := self._steps(picks, neighbours, _BLIND)) is not None:
                squares = np.mean(np.abs(steps) ** 2, axis=1, keepdims=True) * _BLIND / _BLOCKS
                yield self._circles(picks, shares, np.sqrt(squares + 4 * self.finest**2))

    def _on_lines(self) -> Iterator[Blobs]:
        picks, shares = self._picked(len(self.times))
        for neighbours in _ON_LINES:
            if (steps := self._steps(picks, neighbours, _BLIND_ON_LINES)) is not None:
                moves, widths, angles = lines(steps)
                centres = self.places[picks] + np.column_stack([moves.real, moves.imag])
                centres = np.where(self.plane.contains(centres), centres.T, self.places[picks].T).T
                widths = np.hypot(widths, self.finest / 4)
                yield Blobs.layer(
                    centres, widths, angles, shares, self._blind(picks, _BLIND_ON_LINES)
                )

    def _circles(self, picks: np.ndarray, shares: np.ndarray, radii: Any) -> Blobs:
        stretch = self.plane.metrics(centres := self.places[picks]).diagonal(axis1=1, axis2=2)
        widths = np.minimum(radii, self.plane.sides.max()) / stretch
        return Blobs.layer(centres, widths, 0.0, shares, self._blind(picks, _BLIND))

    def _picked(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Events at so many even steps of the weight, and how many steps fall on each."""
        steps = (np.arange(count) + 0.5) / max(count, 1) * self.weights.sum()
        return np.unique(np.searchsorted(np.cumsum(self.weights), steps), return_counts=True)

    @cached_property
    def edges(self) -> Float[np.ndarray, " blocks+1"]:
        """The times that bound blocks of equal weight."""
        running = np.cumsum(self.weights)
        edges = np.interp(np.arange(1, _BLOCKS + 1) / _BLOCKS * running[-1], running, self.times)
        return np.append(np.nextafter(self.times[0], -np.inf), edges)

    def _blocks(self, picks: np.ndarray) -> Int[np.ndarray, " picks"]:
        return np.searchsorted(self.edges, self.times[picks]) - 1

    def _blind(self, picks: np.ndarray, blocks: int) -> Float[np.ndarray, "picks 2"]:
        own = self._blocks(picks)
        ends = self.edges[own + 1] if self.by_block else self.times[picks]
        return np.column_stack([self.edges[(own - blocks) % _BLOCKS], ends])

    def _steps(self, picks: np.ndarray, count: int, blocks: int) -> np.ndarray | None:
        """From each pick to its nearest in so many blocks before its own, if they hold enough."""
        from scipy.spatial import KDTree

        places, own = self.places[picks], self._blocks(picks)
        found = np.zeros((len(picks), count), complex)
        for block in range(_BLOCKS):
            if len(pool := places[(block - 1 - own) % _BLOCKS < blocks]) < count:
                return None
            nearest = KDTree(pool).query(places[own == block], range(1, count + 1))[1]
            found[own == block] = (pool[nearest] - places[own == block, None]) @ [1, 1j]
        return found
