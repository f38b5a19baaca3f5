"""The rectangle in which events lie: its projection, its edges, and the background's basis."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.hawkes.triggering import PiecewiseLinear
from hawkax.kernels.landmarks import cluster_centres

Places = Float[np.ndarray, "n 2"]
_KILOMETRES_PER_DEGREE = 111.195


@dataclass(frozen=True, eq=False)
class Plane:
    """A region, and densities on it: a uniform one, then normal blobs cut to the region.

    Places count from the region's lower corner. Degrees become kilometres, by the equirectangular
    projection about the middle latitude.
    """

    region: Float[np.ndarray, "2 2"]
    geographic: bool
    centres: Float[np.ndarray, "blobs 2"]
    widths: Float[np.ndarray, "blobs 2"]
    shares: Float[np.ndarray, " blobs"]

    @classmethod
    def around(cls, locations: Places, region: np.ndarray, geographic: bool, blobs: int) -> "Plane":
        """With blobs where the events crowd: a Gaussian mixture, by a few steps of EM."""
        plane = cls(region, geographic, np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0))
        if not np.all(plane.sides > 0):
            raise InputError("the events' region has no area; give region=, or leave out locations")
        places = plane.project(locations)[:: 1 + len(locations) // 10_000]
        centres = cluster_centres(places, blobs, 0)
        spacing = np.sqrt(plane.sides.prod() / len(centres))
        widths, shares = np.full_like(centres, spacing / 2), np.full(len(centres), 1 / len(centres))
        for _ in range(15):
            parts = cls(region, geographic, centres, widths, shares)(places) * np.append(
                0.05, shares
            )
            parts = (parts / parts.sum(axis=1, keepdims=True))[:, 1:] + 1e-12
            counts = parts.sum(axis=0)[:, None]
            centres, shares = parts.T @ places / counts, counts[:, 0] / counts.sum()
            squares = np.einsum("nk,nkd->kd", parts, (places[:, None] - centres) ** 2)
            widths = np.sqrt((squares + (spacing / 10) ** 2) / (counts + 1))
        return cls(region, geographic, centres, widths, shares)

    @property
    def sides(self) -> Float[np.ndarray, " 2"]:
        """The region's width and height."""
        return np.diff(self.region)[:, 0] * self._units

    def project(self, locations: Places) -> Places:
        """Locations as places. They must lie in the region."""
        offsets = locations - self.region[:, 0]
        if self.geographic:
            offsets = np.column_stack([(offsets[:, 0] + 1e-9) % 360 - 1e-9, offsets[:, 1]])
        places, slack = offsets * self._units, 1e-8 * self.sides
        if (outside := np.any((places < -slack) | (places > self.sides + slack), axis=1)).any():
            raise InputError(
                f"the location {locations[outside][0].tolist()} is outside the region "
                f"{self.region.tolist()}; leave it out, or fit with a wider region"
            )
        return places.clip(0, self.sides)

    def restore(self, places: Places) -> Places:
        """The inverse of `project`."""
        return (places / self._units + self.region[:, 0]).clip(*self.region.T)

    def __call__(self, places: Places) -> Float[np.ndarray, "n 1+blobs"]:
        lower, upper = self._ends()
        scores = (places[:, None] - self.centres) / self.widths
        blobs = np.exp(-np.sum(scores**2, axis=2) / 2) / np.prod(
            self.widths * (upper - lower), axis=1
        )
        return np.column_stack([np.full(len(places), 1 / self.sides.prod()), blobs / (2 * np.pi)])

    def draw(self, which: np.ndarray, rng: np.random.Generator) -> Places:
        """A place from each of these densities."""
        from scipy.special import ndtri

        (lower, upper), shares, blob = self._ends(), rng.random((len(which), 2)), which - 1
        scores = ndtri(lower[blob] + shares * (upper - lower)[blob])
        inside = (self.centres[blob] + self.widths[blob] * scores).clip(0, self.sides)
        return np.where(which[:, None] > 0, inside, shares * self.sides)

    def ring_masses(
        self, places: Places, areas: Float[np.ndarray, " h"]
    ) -> Float[np.ndarray, "n h"]:
        """The integral over the region of each hat function of pi r^2, centred on each place."""
        roots, weights = np.polynomial.legendre.leggauss(4)
        gaps, masses = np.stack([places, self.sides - places]), np.zeros((len(places), len(areas)))
        points = (areas[:-1, None] + np.outer(np.diff(areas), roots + 1) / 2).ravel()
        hats = (
            PiecewiseLinear(areas, np.eye(len(areas)))(points)
            * np.outer(np.diff(areas), weights / 2).ravel()
        )
        for area, hat in zip(points, hats.T, strict=True):
            # In each quadrant the circle is inside between two angles.
            angles = np.arcsin(np.minimum(gaps / np.sqrt(area / np.pi), 1))
            arcs = np.maximum(angles[:, None, :, 0] + angles[None, :, :, 1] - np.pi / 2, 0)
            masses += np.outer(arcs.sum(axis=(0, 1)) / (2 * np.pi), hat)
        return masses

    @property
    def _units(self) -> Float[np.ndarray, " 2"]:
        squeeze = np.cos(np.radians(self.region[1].mean()))
        return _KILOMETRES_PER_DEGREE * np.array([squeeze, 1]) if self.geographic else np.ones(2)

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        return ndtr(-self.centres / self.widths), ndtr((self.sides - self.centres) / self.widths)
