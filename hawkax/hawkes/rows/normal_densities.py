"""Many normal densities in the plane at many places, less the pairs that are far apart."""

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.records.polygons import Places

_TILE, _REACH = 64, 7.0  # places; and standard deviations


def tiles(places: Places) -> list[Int[np.ndarray, " tile"]]:
    """The places in small groups of neighbours."""
    from scipy.spatial import KDTree

    if not len(places):
        return []
    return np.array_split(KDTree(places, _TILE).indices, 2 ** (len(places) // _TILE).bit_length())


class NormalDensities:
    """Normal densities, to be asked for one tile at a time."""

    def __init__(self, centres: Places, covariances: Float[np.ndarray, "n 2 2"]) -> None:
        extents = _REACH * np.sqrt(covariances.diagonal(axis1=1, axis2=2))
        self._lows, self._highs = (centres - extents).T.copy(), (centres + extents).T.copy()
        self._centres, self._precisions = centres, np.linalg.inv(covariances)
        self._levels = np.linalg.slogdet(2 * np.pi * covariances)[1]

    def __call__(self, places: Places) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, "n k"]]:
        """Those that reach the places, and their values. The exponents are one matrix product."""
        low, high = places.min(axis=0)[:, None], places.max(axis=0)[:, None]
        near = np.flatnonzero(np.all((self._lows < high) & (self._highs > low), axis=0))
        middle, precisions = (low + high).T / 2, self._precisions[near]
        (x, y), centres = (places - middle).T, self._centres[near] - middle
        pulls = (precisions @ centres[..., None])[..., 0]
        levels = np.vecdot(pulls, centres) + self._levels[near]
        powers = np.column_stack([x * x, x * y, x * y, y * y, x, y, np.ones(len(x))])
        found = powers @ (np.column_stack([precisions.reshape(-1, 4), -2 * pulls, levels]).T / -2)
        return near, np.exp(np.maximum(found, -300, out=found), out=found)
