"""The plane on which distances are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from hawkax.core.errors import InputError
from hawkax.hawkes.records import polygons, regions
from hawkax.hawkes.records.polygons import Corners, Metrics, Places

_KILOMETRES_PER_DEGREE = 111.195
_SAG = 2e-4  # of a slanting edge from its chords, as a share of the region's height


@dataclass(frozen=True, eq=False)
class Plane:
    """A region. Places count from the lower corner of the rectangle around it.

    Degrees become kilometres by the cylindrical projection that keeps areas. Its stretch is undone
    about each place by `metrics`, so distances from there are true at any latitude.

    Attributes:
        equal_area: False is the equirectangular projection, of fits saved in format version 1.
    """

    region: regions.Region
    geographic: bool
    equal_area: bool = True

    @cached_property
    def bounds(self) -> Float[np.ndarray, "2 2"]:
        """A (lower, upper) row for each coordinate."""
        return regions.bounds(self.region)

    @cached_property
    def sides(self) -> Float[np.ndarray, " 2"]:
        """The width and height of the rectangle."""
        return self._flattened(np.diff(self.bounds).T)[0]

    @cached_property
    def corners(self) -> Corners:
        """Anticlockwise, and with more along any edge that the projection bends."""
        if len(self.region) == 2:
            return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * self.sides
        starts, found = self.region - self.bounds[:, 0], []
        for start, along in zip(starts, np.roll(starts, -1, axis=0) - starts, strict=True):
            ends = self._flattened(start + np.outer([0, 0.5, 1], along))[:, 1]
            sag = abs(np.diff(ends, 2)[0]) / 2 * bool(along[0]) / self.sides[1]
            steps = np.linspace(0, 1, 1 + int(np.sqrt(sag / _SAG)), endpoint=False)
            found.append(self._flattened(start + np.outer(steps, along)))
        return np.concatenate(found)[:: 1 if polygons.signed_area(starts) > 0 else -1]

    @property
    def area(self) -> float:
        """Of the region."""
        return polygons.signed_area(self.corners)

    def holds(self, locations: Places) -> Bool[np.ndarray, " n"]:
        """Whether each location is in the region."""
        return regions.holds(self.region, locations, self.geographic)

    def project(self, locations: Places) -> Places:
        """Locations as places. They must lie in the region."""
        if not (inside := self.holds(locations)).all():
            raise InputError(
                f"the location {locations[~inside][0].tolist()} is outside the region "
                f"{self.region.tolist()}; leave it out, or fit with a wider region"
            )
        offsets = regions.from_corner(self.bounds[:, 0], locations, self.geographic)
        return self._flattened(offsets).clip(0, self.sides)

    def restore(self, places: Places) -> Places:
        """The inverse of `project`."""
        locations = places / self._units + self.bounds[:, 0]
        if self._bends:
            sines = np.radians(places[:, 1] / self._units[1]) + np.sin(self._south)
            locations[:, 1] = np.degrees(np.arcsin(sines.clip(-1, 1)))
        return locations.clip(*self.bounds.T)

    def contains(self, places: Places) -> Bool[np.ndarray, " n"]:
        """Whether each place is in the region."""
        within = np.all((places >= 0) & (places <= self.sides), axis=1)
        return within if len(self.region) == 2 else within & self.holds(self.restore(places))

    def metrics(self, places: Places) -> Metrics:
        """What turns a displacement from each place into a true one."""
        stretch = np.ones(len(places))
        if self._bends:
            stretch = np.maximum(np.cos(np.radians(self.restore(places)[:, 1])), 0.01)
            stretch /= self._squeeze
        return np.column_stack([stretch, 1 / stretch])[:, None] * np.eye(2)

    def uniform(self, count: int, rng: np.random.Generator) -> Places:
        """Places drawn evenly over the region."""
        places, missing = np.empty((count, 2)), np.arange(count)
        while len(missing):
            places[missing] = rng.random((len(missing), 2)) * self.sides
            missing = missing[~self.contains(places[missing])]
        return places

    def _flattened(self, offsets: Places) -> Places:
        if self._bends:
            sines = np.sin(self._south + np.radians(offsets[:, 1])) - np.sin(self._south)
            offsets = np.column_stack([offsets[:, 0], np.degrees(sines)])
        return offsets * self._units

    @property
    def _bends(self) -> bool:
        return self.geographic and self.equal_area

    @property
    def _south(self) -> float:
        return float(np.radians(self.bounds[1, 0]))

    @property
    def _squeeze(self) -> float:
        return float(np.cos(np.radians(self.bounds[1].mean())))

    @property
    def _units(self) -> Float[np.ndarray, " 2"]:
        scales = np.array([self._squeeze, 1 / self._squeeze if self.equal_area else 1])
        return _KILOMETRES_PER_DEGREE * scales if self.geographic else np.ones(2)
