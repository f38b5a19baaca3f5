"""The priors on offer for a background in space."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.base import Family, Setting, leading_directions
from hawkax.hawkes.terms.layers import CORNERS, Sample, layered
from hawkax.hawkes.terms.maps import Map
from hawkax.hawkes.terms.spatial_baseline import SpatialBaseline

_RANK_IN_TIME = 5


class Maps(Family):
    """The priors of a family in time, for each density. The layers' levels learn a variance.

    The map is even until it is drawn on a record. It then has a broad blob at each corner,
    without which a long and wide kernel would stand in for a smooth gradient, and layers of blobs.
    If it `moves`, some of those follow the events through time.
    """

    terms: list[Map]

    def __init__(self, in_time: Family, plane: Plane, moves: bool = False) -> None:
        self.in_time, self.longest_lag = in_time, in_time.longest_lag
        self.terms, self.moves = [Map.uniform(in_time.terms[0], plane)], moves
        self._drawn_on: tuple[History, float, SpatialBaseline | None] | None = None

    def on(
        self, history: History, finest: float, spatial_baseline: SpatialBaseline | None, moves: bool
    ) -> "Maps":
        """Maps to be drawn on a record. They hold any spatial baseline, lest a kernel supply it."""
        maps = Maps(self.in_time, self.terms[0].plane, moves)
        maps._drawn_on = history, finest, spatial_baseline
        return maps

    @property
    def axes(self) -> dict[str, range]:
        return self.in_time.axes

    def starts(self) -> list[dict[str, int]]:
        return self.in_time.starts()

    def redraw(self, chances: Callable[[], Float[np.ndarray, " events"]]) -> None:
        if self._drawn_on is None:
            return
        (history, finest, spatial_baseline), (term,) = self._drawn_on, self.terms
        sample = Sample.of(history, term.plane, finest, chances())
        sample = replace(sample, moves=self.moves)
        blobs = layered(sample, spatial_baseline, merges=bool(self.axes))
        self.terms = [replace(term, blobs=blobs, span=sample.times[[0, -1]])]

    def with_prior(self, setting: Setting) -> Iterator[Map]:
        term, directions = next(self.in_time.with_prior(setting)), None
        if self.axes and self._drawn_on is not None:
            # After the level, only the slowest changes of each layer can be afforded.
            changes = leading_directions(term.factor()[:, 1:], np.ones(term.size), _RANK_IN_TIME)
            directions = block_diag(1, changes)
        yield replace(self.terms[0], term=term, directions=directions)

    def groups(self, weights: int) -> Float[np.ndarray, "groups q"]:
        densities = self.terms[0].count
        levels = np.arange(weights) % (weights // densities) == 0
        levels[: (1 + len(CORNERS)) * weights // densities] = False
        return np.vstack([levels, np.tile(self.in_time.groups(weights // densities), densities)])

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return self.in_time.neg_log_prior(setting, rates)

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return self.in_time.describe(setting, variance)
