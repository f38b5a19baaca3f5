"""Layers of normal blobs, each of which is a density over a region."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkax.core.threads import in_threads
from hawkax.hawkes.records.polygons import Metrics, Outlook, Places
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.normal_densities import NormalDensities, tiles
from hawkax.hawkes.terms.run import Run


class Blobs(NamedTuple):
    """Each is cut to the region.

    Attributes:
        widths, angles: the standard deviations, and the turn of the first from the first axis.
        shares, layers: each blob's weight in its layer, and that layer's number.
        blind: a blob is left out after the first of these times, up to the second. If the first is
            the later, the stretch wraps round.
        lasts: whether it counts outside the fitted time.
    """

    centres: Float[np.ndarray, "blobs 2"]
    widths: Float[np.ndarray, "blobs 2"]
    angles: Float[np.ndarray, " blobs"]
    shares: Float[np.ndarray, " blobs"]
    layers: Int[np.ndarray, " blobs"]
    blind: Float[np.ndarray, "blobs 2"]
    lasts: Bool[np.ndarray, " blobs"]

    @classmethod
    def layer(
        cls, centres: Places, widths: Any, angles: Any = 0.0, shares: Any = 1.0, blind: Any = 0.0
    ) -> "Blobs":
        """One layer, in which what is given once holds for all."""
        pairs, ones = np.ones(centres.shape), np.ones(len(centres))
        shares = shares * ones / np.sum(shares * ones)
        layers = np.zeros(len(centres), int)
        return cls(centres, widths * pairs, angles * ones, shares, layers, blind * pairs, ones > 0)

    @classmethod
    def stack(cls, layers: list["Blobs"]) -> "Blobs":
        """Of single layers, in order."""
        numbered = (own._replace(layers=own.layers + k) for k, own in enumerate(layers))
        return cls(*map(np.concatenate, zip(*numbered, strict=True)))

    @property
    def depth(self) -> int:
        """The number of layers."""
        return 1 + int(self.layers.max(initial=-1))

    @property
    def covariances(self) -> Float[np.ndarray, "blobs 2 2"]:
        """Of each blob."""
        roots = self._metrics * self.widths[..., None] ** 2
        return roots.mT @ roots

    def merged(self, parts: Any) -> "Blobs":
        """As one layer, in which each of these has its part."""
        return self._replace(
            shares=self.shares * np.array(parts)[self.layers], layers=0 * self.layers
        )

    def seen(self, times: Float[np.ndarray, " n"], among: Any = ...) -> Bool[np.ndarray, "n blobs"]:
        """Whether each blob counts at each time. NaN stands for any outside the fitted time."""
        now, (first, last) = times[:, None], self.blind[among].T
        return np.where(
            np.isnan(now), self.lasts[among], (now > first) ^ (now > last) ^ (first <= last)
        )

    def densities(
        self, plane: Plane, places: Places, times: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n layers"]:
        """Of each layer, which is even while none of its blobs counts."""
        found = np.full((len(places), self.depth), 1 / plane.area)
        if not found.size:
            return found
        normals, totals = NormalDensities(self.centres, self.covariances), self._totals(times)
        inside = Outlook.of(plane.corners, self.centres, self._metrics).normals()
        weights, in_layer = self.shares / np.maximum(inside, 1e-300), np.eye(self.depth)

        def fill(tile: np.ndarray) -> None:
            near, values = normals(places[tile])
            values *= self.seen(times[tile], near)
            sums = values @ (weights[near, None] * in_layer[self.layers[near]])
            found[tile] = np.divide(sums, totals[tile], out=found[tile], where=totals[tile] > 1e-9)

        in_threads(fill, tiles(places))
        return found

    def draw(self, plane: Plane, layers: Int[np.ndarray, " n"], run: Run) -> Places:
        """A place from each of these layers."""
        weights = self.shares * self.lasts * (self.layers == np.arange(self.depth)[:, None])
        blobs = run.pick(np.cumulative_sum(weights, axis=1, include_initial=True), layers)
        places, missing = np.zeros((len(layers), 2)), np.arange(len(layers))
        while len(own := blobs[missing]):
            steps = run.rng.normal(0, self.widths[own]) @ [1, 1j] * np.exp(1j * self.angles[own])
            places[missing] = self.centres[own] + np.column_stack([steps.real, steps.imag])
            missing = missing[~plane.contains(places[missing])]
        return places

    @property
    def _metrics(self) -> Metrics:
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        return np.moveaxis(np.array([[cos, sin], [-sin, cos]]), -1, 0) / self.widths[..., None]

    def _totals(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n layers"]:
        """The shares that count at each time."""
        found = np.zeros((len(times), self.depth))
        for k in range(self.depth):
            shares, blind = self.shares[own := self.layers == k], self.blind[own]
            order = np.argsort(edges := blind.T.ravel())
            changes = np.cumulative_sum(np.append(-shares, shares)[order], include_initial=True)
            early = shares @ (blind[:, 0] <= blind[:, 1])
            counted = early + changes[np.searchsorted(edges[order], times)]
            found[:, k] = np.where(np.isnan(times), shares @ self.lasts[own], counted)
        return found
