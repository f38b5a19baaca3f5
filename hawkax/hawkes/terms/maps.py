"""A background that is spread over a region, as a mixture of maps from coarse to fine."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.polygons import Outlook, Places
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.base import Family, Setting, Term, leading
from hawkax.hawkes.terms.run import Brood, Run

_RANK_IN_TIME, _FOLDS, _TILE, _WIDTHS = 5, 4, 256, 7.0
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_MOST_BLOBS, _FEWEST_BLOBS, _TYPES_MAPPED = 8192, 16, 12


class Map(Term):
    """A term in time, times each of some densities: a uniform one, and then each layer of blobs.

    A blob that stands on a fitted event would explain that event and its own cluster. So the fitted
    time is cut into folds, and within each, the blobs from that fold are left out.

    Attributes:
        centres, widths, shares: of each normal blob, cut to the region; its weight in its layer.
        layers: each blob's, in order.
        edges, folds: the times that bound the folds; and each blob's fold from 1, or else -1.
    """

    term: Term
    plane: Plane = eqx.field(static=True)
    centres: Float[np.ndarray, "blobs 2"]
    widths: Float[np.ndarray, "blobs 2"]
    shares: Float[np.ndarray, " blobs"]
    layers: Int[np.ndarray, " blobs"]
    edges: Float[np.ndarray, " edges"]
    folds: Int[np.ndarray, " blobs"]

    @classmethod
    def uniform(cls, term: Term, plane: Plane) -> "Map":
        """With no blobs."""
        pairs, none = np.zeros((0, 2)), np.zeros(0, int)
        return cls(term, plane, pairs, pairs, np.zeros(0), none, np.zeros(0), none)

    @property
    def size(self) -> int:
        return self.count * self.term.size

    @property
    def count(self) -> int:
        """Of the densities."""
        return 2 + int(self.layers.max(initial=-1))

    def densities(self, places: Places, times: np.ndarray) -> Float[np.ndarray, "n densities"]:
        """Each density at each place and time."""
        from scipy.spatial import KDTree

        found = np.full((len(places), self.count), 1 / self.plane.area)
        if not (len(self.layers) and len(places)):
            return found
        folds, in_layer = np.searchsorted(self.edges, times), np.eye(self.count - 1)[self.layers]
        totals = (np.arange(len(self.edges) + 1)[:, None] != self.folds) * self.shares @ in_layer
        heights = self.shares / (2 * np.pi * self.widths.prod(axis=1) * self._inside)
        order = KDTree(places, _TILE).indices
        for tile in np.array_split(order, 1 + len(order) // _TILE):
            nearest = self.centres.clip(places[tile].min(axis=0), places[tile].max(axis=0))
            near = np.all(np.abs(nearest - self.centres) < _WIDTHS * self.widths, axis=1)
            x, y = (
                (places[tile, k, None] - self.centres[near, k]) / self.widths[near, k]
                for k in (0, 1)
            )
            blobs = np.exp(-np.minimum(x**2 + y**2, 200) / 2) * (
                folds[tile, None] != self.folds[near]
            )
            sums, whole = blobs @ (heights[near, None] * in_layer[near]), totals[folds[tile]]
            found[tile, 1:] = np.divide(sums, whole, out=found[tile, 1:], where=whole > 0)
        return found

    def rows(self, at: Any) -> Float[np.ndarray, "n k"]:
        in_time = np.asarray(self.term.rows(at))
        if at.places is None:
            return np.tile(in_time, self.count)
        version = self.centres.tobytes(), self.shares.tobytes()
        densities = at.kept(
            ("map", self.count), version, lambda: self.densities(at.places, at.times)
        )
        return (densities[:, :, None] * in_time[:, None]).reshape(-1, self.size)

    def integral(self, at: Any) -> Float[np.ndarray, "n k"]:
        return np.tile(np.asarray(self.term.integral(at)), self.count)

    def factor(self, in_time: np.ndarray | None = None) -> Float[np.ndarray, "k q"]:
        in_time = np.asarray(self.term.factor()) if in_time is None else in_time
        return np.kron(np.diag(np.append(1, np.full(self.count - 1, 0.5))), in_time)

    @property
    def _inside(self) -> Float[np.ndarray, " blobs"]:
        metrics = np.eye(2) / self.widths[:, None]
        return np.maximum(Outlook.of(self.plane.corners, self.centres, metrics).normals(), 1e-300)

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Brood:
        brood = self.term._draw(rates.reshape(len(rates), -1, self.term.size), run)
        types, density = np.divmod(brood.types, self.count)
        places, blobs = self.plane.uniform(len(types), run.rng), np.zeros(len(types), int)
        weights = self.shares * (self.layers == np.arange(self.count - 1)[:, None])
        running = np.cumulative_sum(weights, axis=1, include_initial=True)
        if len(missing := np.flatnonzero(density)):
            blobs[missing] = run.pick(running, density[missing] - 1)
        while len(own := blobs[missing]):
            places[missing] = run.rng.normal(self.centres[own], self.widths[own])
            missing = missing[~self.plane.contains(places[missing])]
        return brood._replace(types=types, places=places, surroundings=np.zeros((len(types), 3)))


class Maps(Family):
    """The priors of a family in time, for each density. The layers' levels learn a variance.

    With a `history`, the map has a broad blob at each corner, without which a long and wide kernel
    would stand in for a smooth gradient. Then come layers of ever more and narrower blobs, on
    events that are picked by their chance of being background, as in Zhuang, Ogata and Vere-Jones
    (2002). The commonest types have layers of their own too.
    """

    terms: list[Map]

    def __init__(
        self, in_time: Family, plane: Plane, history: History | None = None, finest: float = 0.0
    ) -> None:
        self.in_time, self.longest_lag, self.held = in_time, in_time.longest_lag, 0.0
        self.terms, self._history, self._finest = (
            [Map.uniform(in_time.terms[0], plane)],
            history,
            finest,
        )
        if history is not None:
            self.redraw(lambda: _isolation(history))

    @property
    def axes(self) -> dict[str, range]:
        return self.in_time.axes

    def starts(self) -> list[dict[str, int]]:
        return self.in_time.starts()

    def redraw(self, chances: Callable[[], Float[np.ndarray, " events"]]) -> None:
        if (history := self._history) is None:
            return
        plane, at = self.terms[0].plane, history.events()
        order = np.argsort(at.times, kind="stable")
        times, places, weights = at.times[order], at.places[order], chances()[order] + 1e-9  # type: ignore[index]
        edges = np.interp(np.linspace(0, weights.sum(), _FOLDS + 1), np.cumsum(weights), times)
        edges[[0, -1]] = np.nextafter(times[0], -np.inf), times[-1]
        # Moved towards the region, a corner's blob always has a fair share inside it.
        ends = _CORNERS * plane.sides
        ends = plane.corners[
            np.argmin(np.sum((ends[:, None] - plane.corners) ** 2, axis=2), axis=1)
        ]
        layers = [(end[None], plane.sides[None] / 2, np.ones(1), np.full(1, -1)) for end in ends]
        for kind, count, neighbour in self._ladder:
            own = weights * (kind is None or history.types[order] == kind)  # type: ignore[index]
            steps = (np.arange(count) + 0.5) / count * own.sum()
            picks, shares = np.unique(np.searchsorted(np.cumsum(own), steps), return_counts=True)
            widths = self._widths(places[picks], neighbour)
            layers.append(
                (places[picks], widths, shares / count, np.searchsorted(edges, times[picks]))
            )
        centres, widths, shares, folds = map(np.concatenate, zip(*layers, strict=True))
        numbers = np.repeat(np.arange(len(layers)), [len(layer[0]) for layer in layers])
        blobs: dict[str, Any] = {
            "centres": centres,
            "widths": widths,
            "shares": shares,
            "layers": numbers,
        }
        self.terms = [replace(self.terms[0], **blobs, edges=edges, folds=folds)]

    def factor(self, setting: Setting) -> Float[np.ndarray, "k q"]:
        factor = self.in_time.factor(setting)
        if self.axes:  # after the level, only the slowest changes of each layer can be afforded
            changes = leading(factor[:, 1:], np.ones(len(factor)), _RANK_IN_TIME)
            factor = np.column_stack([factor[:, 0], changes])
        return self.terms[0].factor(factor)

    def groups(self, weights: int) -> Float[np.ndarray, "groups q"]:
        densities = self.terms[0].count
        levels = np.arange(weights) % (weights // densities) == 0
        levels[: (1 + len(_CORNERS)) * weights // densities] = False
        return np.vstack([levels, np.tile(self.in_time.groups(weights // densities), densities)])

    def surprise(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return self.in_time.surprise(setting, rates)

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return self.in_time.describe(setting, variance)

    @property
    def _ladder(self) -> list[tuple[int | None, int, int]]:
        """For each layer: whose events, how many blobs, and which neighbour sets their width."""
        history, found = self._history, []
        assert history is not None
        sizes: dict[Any, int] = {None: len(history.timeline.times)}
        if history.types is not None:
            totals = np.bincount(history.types)
            sizes |= {k: totals[k] for k in np.argsort(-totals)[:_TYPES_MAPPED].tolist()}
        for kind, size in sizes.items():
            most = min(size, _MOST_BLOBS)
            rungs = [
                (most, 2),
                (most, 6),
                (most // 4, 4),
                *((most // 4**k, 3) for k in range(2, 5)),
            ]
            rungs = [rung for rung in rungs if rung[0] >= _FEWEST_BLOBS]
            found += [(kind, *rung) for rung in (rungs if kind is None else rungs[1::2])]
        return found

    def _widths(self, centres: Places, neighbour: int) -> Float[np.ndarray, "blobs 2"]:
        from scipy.spatial import KDTree

        plane = self.terms[0].plane
        distances = KDTree(centres).query(centres, [neighbour + 1])[0]
        widths = np.minimum(np.hypot(distances / np.sqrt(2), 2 * self._finest), plane.sides.max())
        return widths / plane.metrics(centres).diagonal(axis1=1, axis2=2)


def _isolation(history: History) -> Float[np.ndarray, " events"]:
    """A first guess at the chances of being background: the rank of the wait before each event."""
    waits = np.diff(history.timeline.times, prepend=-np.inf)
    return ((np.argsort(np.argsort(waits)) + 0.5) / len(waits)) ** 2
