"""Triggering whose children keep to the sites or streets where other events happen."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hawkax.hawkes.records.polygons import Places
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.ellipses import Lagged, Shape
from hawkax.hawkes.terms.radial import Radial, precision
from hawkax.hawkes.terms.run import Offspring, Run
from hawkax.hawkes.terms.spatial_baseline import SpatialBaseline
from hawkax.hawkes.terms.trigger import SHAPE_NAMES


class SiteKernel(Radial):
    """Each ring is a normal density about the parent times the spatial baseline, normalised.

    A kernel of distance alone would put most of its mass where nothing ever happens, and so lose
    the children to a map that is sharp. Here a ring keeps its mass, and no parent has an ellipse.
    """

    spatial_baseline: SpatialBaseline = eqx.field(kw_only=True)

    @property
    def _widths(self) -> Float[np.ndarray, " rings"]:
        """Half of each ring's radius."""
        return np.sqrt(np.maximum(self.areas, self.areas[1] / 8) / (4 * np.pi))

    def _profile(self, distance: float) -> Float[np.ndarray, " rings"]:
        """Where the spatial baseline is even."""
        variances = self._widths**2
        return (
            self._rings.masses * np.exp(-(distance**2) / (2 * variances)) / (2 * np.pi * variances)
        )

    def _corners(self, at: Points, table: np.ndarray) -> Any:
        history, spatial_baseline, plane = at.history, self.spatial_baseline, self.plane
        versions = spatial_baseline.versions(at.times)
        places: Any = at.places
        version = spatial_baseline.blobs.centres.tobytes(), spatial_baseline.blobs.shares.tobytes()
        densities = at.kept(
            "spatial_baseline", version, lambda: spatial_baseline.density(plane, places)
        )
        densities = densities[np.arange(len(at)), versions]
        peaks = history.kept("peaks", (version, self.areas.tobytes()), lambda: self._peaks(history))

        def spread(first: int, pairs: Lagged) -> Iterator[Any]:
            query, parent = first + pairs.slot // self.size, pairs.parent
            areas, lagged = pairs.measured(table)
            lagged, entries = (
                lagged * densities[query],
                parent * len(spatial_baseline.edges) + versions[query],
            )
            for ring, (width, peak) in enumerate(zip(self._widths, peaks, strict=True)):
                shares = np.exp(np.maximum(areas / (-2 * np.pi * width**2), -80)) * peak[entries]
                for j in (0, 1):
                    yield pairs.slot + (ring * len(self.nodes) + j), shares * lagged[j]

        return spread

    def _peaks(self, history: History) -> Float[np.ndarray, "rings events*versions"]:
        """Each ring's value at its parent, for a spatial baseline of density 1 there."""
        places: Any = history.places
        totals = (
            self.spatial_baseline.smoothed(self.plane, places, width) for width in self._widths
        )
        pairs = zip(self._profile(0.0), totals, strict=True)
        return np.array([(peak / total).ravel() for peak, total in pairs], precision(history))

    @property
    def _shape(self) -> Shape:
        return {name: value for name, value in super()._shape.items() if name == "strength"}

    def _row_slopes(self, at: Points, rates: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        """Only the parents' weights have a slope, and the rows are linear in those."""
        found, table = np.zeros((len(at), len(names))), self._table(at.history)
        if "strength" in names:
            weights = self._table_slopes(at.history)["strength"][4:].astype(table.dtype)
            rows = self._summed(at, np.vstack([table[:4], weights]))
            found[:, names.index("strength")] = rows @ rates
        return found

    def _mass_slopes(self, history: History) -> dict[str, Float[np.ndarray, "parents rings"]]:
        masses, chosen = self._masses(history).T, history.source(self.source)[1]
        found = dict.fromkeys(SHAPE_NAMES, 0 * masses)
        if self.strength is not None:
            found["strength"] = masses * self._table_slopes(history)["strength"][4, chosen, None]
        return found

    def _landed(self, parents: Offspring, ring: np.ndarray, run: Run) -> Places:
        places = np.zeros((len(ring), 2))
        for k, width in enumerate(self._widths):
            if (own := ring == k).any():
                places[own] = self.spatial_baseline.draw(
                    self.plane, parents.places[own], width, run.rng
                )
        return places

    def _masses(self, history: History) -> Float[np.ndarray, "rings parents"]:
        """What broad blobs put outside the region is counted, which can only lower a score."""
        return np.outer(self._rings.masses, np.ones(len(history.source(self.source)[0].times)))
