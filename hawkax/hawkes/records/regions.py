"""The rectangle in which a record's locations were watched."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.core.tabular import as_matrix


def checked_region(
    locations: Float[np.ndarray, "n d"] | None, region: Any, geographic: bool
) -> Float[np.ndarray, "d 2"] | None:
    """A (lower, upper) row for each coordinate: as given, or else the least that holds them all.

    Longitudes take the short way round, so an upper end may pass 180.
    """
    if locations is None:
        if region is not None or geographic:
            raise InputError("region and geographic describe locations, but there are none")
        return None
    if geographic and (locations.shape[1] != 2 or np.any(np.abs(locations[:, 1]) > 90)):
        raise InputError("geographic locations must be (longitude, latitude), in degrees")
    if region is None:
        if not len(locations):
            return None
        bounds = np.column_stack([locations.min(axis=0), locations.max(axis=0)])
        if geographic:
            around = np.sort((locations[:, 0] + 180) % 360 - 180)
            gap = np.argmax(np.diff(around, append=around[0] + 360))
            bounds[0] = np.append(around, around + 360)[[gap + 1, gap + len(around)]]
            bounds[0] -= 360 * (bounds[0, 0] >= 180)
        return bounds
    bounds = as_matrix("region", region)
    if bounds.shape != (locations.shape[1], 2) or np.any(bounds[:, 0] >= bounds[:, 1]):
        raise InputError(f"region must be a (lower, upper) pair for each coordinate, not {region}")
    offsets = locations - bounds[:, 0]
    if geographic:
        offsets[:, 0] %= 360
    outside = np.flatnonzero(np.any((offsets < 0) | (offsets > np.diff(bounds).T + 1e-9), axis=1))
    if outside.size:
        raise InputError(
            f"the location {locations[outside[0]].tolist()} (position {outside[0]}) is outside "
            "the region; widen that, or remove the event"
        )
    return bounds
