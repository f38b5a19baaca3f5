"""What the nearest earlier events say of a place: how crowded it is, and how they line up."""

import numpy as np
from jaxtyping import Complex, Float, Int

from hawkax.hawkes.records.polygons import Metrics, Places

_NEAREST, _ALIGNED, _BLOCK = 4, 12, 128


def surroundings(
    places: Places, metrics: Metrics, offsets: Int[np.ndarray, " sequences+1"], finest: float
) -> Float[np.ndarray, "n 3"]:
    """For each event, the mean log distance to its neighbours, and their mean axis.

    The axis is the mean of the cosine and sine of twice their bearing, so it has length 1 if they
    lie on a line through the event. An event with too few earlier ones has NaN for the first.
    """
    found = np.zeros((len(places), 3))
    found[:, 0] = np.nan
    for k in np.flatnonzero(np.diff(offsets) > _ALIGNED):
        own, rows = (
            places[offsets[k] : offsets[k + 1]],
            slice(offsets[k] + _ALIGNED, offsets[k + 1]),
        )
        apart = (own[_nearest_earlier(own)] - own[:, None])[_ALIGNED:] @ metrics[rows].mT @ [1, 1j]
        squares = np.abs(apart) ** 2 + finest**2
        axis = np.mean(apart**2 / squares, axis=1)
        found[rows] = np.c_[np.log(squares[:, :_NEAREST]).mean(axis=1) / 2, axis.real, axis.imag]
    return found


def lines(steps: Complex[np.ndarray, "n k"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point, the line that most of its neighbours lie near, though others may cross it.

    This is the least median of squares, and then principal components of the
    inliers. It returns the move onto the line, the spread along and across it, and its angle.
    """
    ways, rows = np.exp(-1j * np.angle(steps)), np.arange(len(steps))
    medians = np.array(
        [np.sort(np.abs((steps * way[:, None]).imag))[:, len(ways.T) // 2] for way in ways.T]
    )
    best, points = medians.argmin(axis=0), np.column_stack([np.zeros(len(steps)), steps])
    turned, across = points * ways[rows, best, None], 1.5 * medians[best, rows]
    for _ in range(3):
        near = np.abs(turned.imag) <= 2.5 * across[:, None]
        counts = np.maximum(near.sum(axis=1), 1)
        centred = points - (np.sum(points * near, axis=1) / counts)[:, None]
        angles = np.angle(np.sum(centred**2 * near, axis=1)) / 2
        turned = centred * np.exp(-1j * angles)[:, None]
        along, across = (
            np.sqrt(np.sum(part**2 * near, axis=1) / np.maximum(counts - 2, 1))
            for part in (turned.real, turned.imag)
        )
    return -1j * turned[:, 0].imag * np.exp(1j * angles), np.column_stack([along, across]), angles


def _nearest_earlier(places: Places) -> Int[np.ndarray, "n k"]:
    """Nearest first. Each half of a run looks into the half before it."""
    from scipy.spatial import KDTree, distance

    count = len(places)
    if count <= _BLOCK:
        distances = np.where(np.tri(count, k=-1), distance.cdist(places, places), np.inf)
        return np.argsort(distances, axis=1, kind="stable")[:, :_ALIGNED]
    half = count // 2
    early, late = places[:half], places[half:]
    options = np.hstack([KDTree(early).query(late, _ALIGNED)[1], half + _nearest_earlier(late)])
    apart = places[options] - late[:, None]
    squares = np.where(options < np.arange(half, count)[:, None], np.vecdot(apart, apart), np.inf)
    best = np.argsort(squares, axis=1, kind="stable")[:, :_ALIGNED]
    return np.vstack([_nearest_earlier(early), np.take_along_axis(options, best, axis=1)])
