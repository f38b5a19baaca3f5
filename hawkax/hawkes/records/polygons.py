"""Polygons, and how much of a circle or of a normal density lies in one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkax.core.compiling import namespace

Places = Float[np.ndarray, "n 2"]
Corners = Float[np.ndarray, "k 2"]
Metrics = Float[np.ndarray, "n 2 2"]  # each maps a displacement to one whose length is its distance


def signed_area(corners: Corners) -> float:
    """Positive if the corners go anticlockwise."""
    own = corners - corners[0]
    return float(np.sum(_cross(own, np.roll(own, -1, axis=0))) / 2)


def contains(corners: Corners, places: Places) -> Bool[np.ndarray, " n"]:
    """Whether each place is inside, or within rounding of an edge."""
    inside, near = np.zeros((2, len(places)), bool)
    slack = 1e-8 * np.ptp(corners, axis=0).max()
    for first, last in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        along, apart = last - first, places - first
        side, length = _cross(along, apart), np.hypot(*along)
        level = (first[1] <= places[:, 1]) != (last[1] <= places[:, 1])
        inside ^= level & ((side > 0) == (along[1] > 0))
        beside = np.abs(apart @ along / length - length / 2) <= length / 2 + slack
        near |= beside & (np.abs(side) <= slack * length)
    return inside | near


def crosses_itself(corners: Corners) -> bool:
    """Whether any two edges cross."""
    along = np.roll(corners, -1, axis=0) - corners
    sides = _cross(along[:, None], corners[None] - corners[:, None])
    sides *= np.abs(sides) > 1e-12 * np.ptp(corners, axis=0).prod()
    straddles = sides * np.roll(sides, -1, axis=1) < 0
    return bool(np.any(straddles & straddles.T))


class Outlook(NamedTuple):
    """An anticlockwise polygon as a signed sum of triangles, each from a centre to an edge.

    Attributes:
        heights: how far each edge's line is from the centre; negative where it faces away.
        first, last: the angles of the edge's ends from the foot of that height.
    """

    heights: Float[np.ndarray, "n k"]
    first: Float[np.ndarray, "n k"]
    last: Float[np.ndarray, "n k"]

    @classmethod
    def of(cls, corners: Corners, centres: Places, metrics: Metrics) -> "Outlook":
        """From each centre, in its own metric."""
        xp, starts = namespace(metrics), (corners - centres[:, None]) @ metrics.mT
        along = (ends := xp.roll(starts, -1, axis=1)) - starts
        along /= xp.hypot(along[..., :1], along[..., 1:])
        heights = _cross(starts, along)
        # The floor gives the angles a slope at a centre that stands on a corner.
        angles = (
            xp.arctan2(xp.vecdot(side, along), xp.abs(heights) + 1e-100) for side in (starts, ends)
        )
        return cls(heights, *angles)

    def circles(
        self, radii: Float[np.ndarray, " r"], scales: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, "r n"]:
        """The share of each circle that is inside. Each centre multiplies the radii by a scale."""
        xp = namespace(self.heights, scales)
        signs, heights = xp.sign(self.heights) / (2 * np.pi), xp.abs(self.heights) / scales[:, None]
        shares = xp.tile(xp.sum(signs * (self.last - self.first), axis=1), (len(radii), 1))
        if xp is not np:  # which cannot skip the edges that a circle does not reach
            arcs = _arcs_beyond(radii[:, None, None], heights, self.first, self.last)
            return xp.maximum(shares - xp.sum(signs * arcs, axis=-1), 0)
        nearest = heights / np.cos(np.clip(0, self.first, self.last))
        order = np.argsort(nearest, axis=None)
        parts = [part.ravel()[order] for part in (signs, heights, self.first, self.last)]
        centres, counts = order // signs.shape[1], np.searchsorted(nearest.ravel()[order], radii)
        for row, radius, count in zip(shares, radii, counts, strict=True):
            sign, *edges = (part[:count] for part in parts)
            row -= np.bincount(centres[:count], sign * _arcs_beyond(radius, *edges), len(row))
        return np.maximum(shares, 0)

    def normals(self) -> Float[np.ndarray, " n"]:
        """The mass inside of a standard normal density about each centre (Owen, 1956)."""
        from scipy.special import owens_t

        first, last = (
            angle / (2 * np.pi) - owens_t(self.heights, np.tan(angle))
            for angle in (self.first, self.last)
        )
        return np.sum(np.sign(self.heights) * (last - first), axis=1)


def _arcs_beyond(radius: Any, height: Any, first: Any, last: Any) -> Any:
    """The angle of a circle that lies beyond an edge, between that edge's ends."""
    xp, is_cut = namespace(radius, height), height < radius
    half = is_cut * xp.arccos(xp.where(is_cut, height / radius, 0))
    return xp.maximum(xp.minimum(last, half) - xp.maximum(first, -half), 0)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
