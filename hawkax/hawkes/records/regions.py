"""The rectangle or polygon in which a record's locations were watched."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hawkax.core.errors import InputError
from hawkax.core.tabular import as_matrix
from hawkax.hawkes.records import polygons

Region = Float[np.ndarray, "k 2"]  # a (lower, upper) row for each coordinate, or else corners
_MOST_CORNERS = 500


def checked_region(
    locations: Float[np.ndarray, "n d"] | None, region: Any, geographic: bool
) -> Region | None:
    """The region as given, or else the least rectangle that holds the locations.

    Longitudes take the short way round, so some may pass 180.
    """
    if locations is None:
        if region is not None or geographic:
            raise InputError("region and geographic describe locations, but there are none")
        return None
    if geographic and (locations.shape[1] != 2 or np.any(np.abs(locations[:, 1]) > 90)):
        raise InputError("geographic locations must be (longitude, latitude), in degrees")
    if region is None:
        return _least(locations, geographic) if len(locations) else None
    given, count = as_matrix("region", region), locations.shape[1]
    if count == given.shape[1] == 2 and len(given) > 2:
        given = _checked_corners(given, geographic)
    elif given.shape != (count, 2) or np.any(given[:, 0] >= given[:, 1]):
        raise InputError(
            "region must be a (lower, upper) pair for each coordinate, or three or more corners, "
            f"not {region}"
        )
    if (outside := np.flatnonzero(~holds(given, locations, geographic))).size:
        raise InputError(
            f"the location {locations[outside[0]].tolist()} (position {outside[0]}) is outside "
            f"the region, like {len(outside):,} in all; widen that, or remove those events"
        )
    return given


def holds(
    region: Region, locations: Float[np.ndarray, "n d"], geographic: bool
) -> Bool[np.ndarray, " n"]:
    """Whether each location is in the region."""
    is_polygon = len(region) > locations.shape[1]
    lower, upper = bounds(region).T if is_polygon else region.T
    offsets = from_corner(lower, locations, geographic)
    if is_polygon:
        return polygons.contains(region - lower, offsets)
    slack = 1e-8 * (upper - lower)
    return np.all((offsets >= -slack) & (offsets <= upper - lower + slack), axis=1)


def bounds(region: Region) -> Float[np.ndarray, "2 2"]:
    """A (lower, upper) row for each of two coordinates."""
    return region if len(region) == 2 else np.column_stack([region.min(0), region.max(0)])


def from_corner(lower: np.ndarray, locations: np.ndarray, geographic: bool) -> np.ndarray:
    """How far the locations are from a lower corner, going east if they are geographic."""
    offsets = locations - lower
    if geographic:
        around = (offsets[:, 0] < -1e-9) | (offsets[:, 0] > 360)
        offsets[around, 0] %= 360
    return offsets


def _least(locations: np.ndarray, geographic: bool) -> Region:
    found = np.column_stack([locations.min(axis=0), locations.max(axis=0)])
    if geographic:
        around = np.sort((locations[:, 0] + 180) % 360 - 180)
        gap = np.argmax(np.diff(around, append=around[0] + 360))
        found[0] = np.append(around, around + 360)[[gap + 1, gap + len(around)]]
        found[0] -= 360 * (found[0, 0] >= 180)
    return found


def _checked_corners(corners: np.ndarray, geographic: bool) -> Region:
    corners = corners[np.any(corners != np.roll(corners, -1, axis=0), axis=1)]
    if len(corners) > _MOST_CORNERS:
        raise InputError(f"the region has {len(corners):,} corners; give at most {_MOST_CORNERS}")
    if geographic and len(corners):
        if np.any(np.abs(corners[:, 1]) > 90):
            raise InputError("a geographic region's corners must be (longitude, latitude)")
        corners[:, 0] = np.unwrap(corners[:, 0], period=360)
    if len(corners) > 2 and polygons.crosses_itself(corners):
        raise InputError("the region's edges cross; give its corners in order around it")
    if len(corners) < 3 or not polygons.signed_area(corners):
        raise InputError("the region's corners enclose no area")
    return corners
