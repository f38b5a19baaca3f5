"""Where events can happen at all: the sites, streets or patches that a record keeps to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.threads import in_threads
from hawkax.hawkes.records.polygons import Outlook, Places
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.normal_densities import NormalDensities, tiles
from hawkax.hawkes.terms.blobs import Blobs

_CROWD = 4  # blobs in a cell, above which one stands for them all
Spreads = Float[np.ndarray, "n 2 2"]


class SpatialBaseline(NamedTuple):
    """A density of blobs that are not cut to the region, and an even floor of what they leave.

    The blobs are blind for whole blocks of time, so there is a version for each block, and a last
    one with every blob for all other times.
    """

    blobs: Blobs
    edges: Float[np.ndarray, " blocks+1"]

    def versions(self, times: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The one for each time."""
        return (np.searchsorted(self.edges, times) - 1) % len(self.edges)

    def density(self, plane: Plane, places: Places) -> Float[np.ndarray, "n versions"]:
        """At each place."""
        found = _sums(
            NormalDensities(self.blobs.centres, self.blobs.covariances), self._weights, places
        )
        return found + self._floor(plane)

    def smoothed(
        self, plane: Plane, places: Places, width: float
    ) -> Float[np.ndarray, "n versions"]:
        """Its integral against a normal density of this width about each place."""
        centres, spreads, weights = self._merged(width / 2)
        found = _sums(
            NormalDensities(centres, spreads + _round(plane, centres, width)), weights, places
        )
        return found + self._floor_near(plane, places, width)[:, None]

    def draw(self, plane: Plane, places: Places, width: float, rng: np.random.Generator) -> Places:
        """From its product with that density, in the last version. Some may leave the region."""
        centres, spreads, shares = self.blobs.centres, self.blobs.covariances, self.blobs.shares
        normals, picks = (
            NormalDensities(centres, spreads + _round(plane, centres, width)),
            np.full(len(places), -1),
        )
        floors = self._floor_near(plane, places, width)
        for tile in tiles(places):
            near, values = normals(places[tile])
            running = np.cumsum(np.column_stack([floors[tile], values * shares[near]]), axis=1)
            passed = running < rng.random((len(tile), 1)) * running[:, -1:]
            picks[tile] = np.append(-1, near)[passed.sum(axis=1)]
        own, on = _round(plane, places, width), picks >= 0
        gains = own[on] @ np.linalg.inv(own[on] + spreads[picks[on]])
        means = places.copy()
        means[on] += (gains @ (centres[picks[on]] - places[on])[..., None])[..., 0]
        own[on] = gains @ spreads[picks[on]]
        roots, missing, found = np.linalg.cholesky(own), np.arange(len(places)), means.copy()
        while len(missing):  # the floor is in the region alone
            steps = roots[missing] @ rng.standard_normal((len(missing), 2, 1))
            found[missing] = means[missing] + steps[..., 0]
            missing = missing[~(on[missing] | plane.contains(found[missing]))]
        return found

    @property
    def _weights(self) -> Float[np.ndarray, "blobs versions"]:
        seen = self.blobs.seen(np.append(self.edges[1:], np.nan)) * self.blobs.shares
        return (seen * self.blobs.shares.sum() / np.maximum(seen.sum(axis=1), 1e-300)[:, None]).T

    def _floor(self, plane: Plane) -> float:
        return float(1 - self.blobs.shares.sum()) / plane.area

    def _floor_near(self, plane: Plane, places: Places, width: float) -> Float[np.ndarray, " n"]:
        inside = Outlook.of(plane.corners, places, plane.metrics(places) / width).normals()
        return self._floor(plane) * np.maximum(inside, 1e-9)

    def _merged(self, side: float) -> tuple[Places, Spreads, Float[np.ndarray, "n versions"]]:
        """With the narrow blobs of each crowded cell as one, of the same mean and covariance."""
        from scipy.sparse import csr_array

        blobs, each = self.blobs, np.arange(len(self.blobs.shares))
        cells = np.unique(blobs.centres // side @ [1, 1j], return_inverse=True)[1]
        narrow = blobs.widths.max(axis=1) < side
        crowded = narrow & (np.bincount(cells, narrow)[cells] > _CROWD)
        groups = np.unique(np.where(crowded, cells, -1 - each), return_inverse=True)[1]
        parts = blobs.shares / np.bincount(groups, blobs.shares)[groups]
        mean, total = (csr_array((values, (groups, each))) for values in (parts, 1 + 0 * parts))
        apart = blobs.centres - (centres := mean @ blobs.centres)[groups]
        spreads = mean @ (blobs.covariances + apart[:, None] * apart[..., None]).reshape(-1, 4)
        return centres, spreads.reshape(-1, 2, 2), total @ self._weights


def _round(plane: Plane, places: Places, width: float) -> Spreads:
    """The covariance of a density that is round in true distance."""
    return np.linalg.inv(plane.metrics(places) / width) ** 2


def _sums(
    normals: NormalDensities, weights: np.ndarray, places: Places
) -> Float[np.ndarray, "n versions"]:
    found = np.zeros((len(places), weights.shape[1]))

    def fill(tile: np.ndarray) -> None:
        near, values = normals(places[tile])
        found[tile] = values @ weights[near]

    in_threads(fill, tiles(places))
    return found
