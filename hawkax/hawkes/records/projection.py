"""The plane on which distances are measured."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError

Places = Float[np.ndarray, "n 2"]
_KILOMETRES_PER_DEGREE = 111.195


@dataclass(frozen=True, eq=False)
class Plane:
    """A rectangular region. Places count from its lower corner.

    Degrees become kilometres, by the equirectangular projection about the middle latitude.
    """

    region: Float[np.ndarray, "2 2"]
    geographic: bool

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

    def shares_inside(self, places: Places, area: float) -> Float[np.ndarray, " n"]:
        """How much of the edge of a disc of this area, around each place, lies in the region."""
        gaps = np.stack([places, self.sides - places])
        # In each quadrant the circle is inside between two angles.
        angles = np.arcsin(np.minimum(gaps / np.sqrt(area / np.pi), 1))
        arcs = np.maximum(angles[:, None, :, 0] + angles[None, :, :, 1] - np.pi / 2, 0)
        return arcs.sum(axis=(0, 1)) / (2 * np.pi)

    @property
    def _units(self) -> Float[np.ndarray, " 2"]:
        squeeze = np.cos(np.radians(self.region[1].mean()))
        return _KILOMETRES_PER_DEGREE * np.array([squeeze, 1]) if self.geographic else np.ones(2)
