"""A background that is spread over a region."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hawkax.hawkes.records.projection import Places, Plane
from hawkax.hawkes.terms.base import Family, Setting, Term, leading
from hawkax.hawkes.terms.run import Brood, Run
from hawkax.kernels.landmarks import cluster_centres

_RANK_IN_TIME = 5
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Map(Term):
    """A term in time, times each of some densities: a uniform one, then blobs cut to the region.

    Attributes:
        centres, widths, shares: of each normal blob. The share scales its prior.
    """

    term: Term
    plane: Plane = eqx.field(static=True)
    centres: Float[np.ndarray, "blobs 2"]
    widths: Float[np.ndarray, "blobs 2"]
    shares: Float[np.ndarray, " blobs"]

    @classmethod
    def around(cls, term: Term, plane: Plane, places: Places, blobs: int) -> "Map":
        """With a blob at each corner, and more where the events crowd, by a few steps of EM."""
        if not blobs:
            return cls(term, plane, np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0))
        places = places[:: 1 + len(places) // 10_000]
        centres = cluster_centres(places, blobs, 0)
        spacing = np.sqrt(plane.sides.prod() / len(centres))
        shares = np.full(len(centres), 1 / len(centres))
        found = cls(term, plane, centres, np.full_like(centres, spacing / 2), shares)
        for _ in range(15):
            parts = found.densities(places) * np.append(0.05, found.shares)
            parts = (parts / parts.sum(axis=1, keepdims=True))[:, 1:] + 1e-12
            counts = parts.sum(axis=0)[:, None]
            centres = parts.T @ places / counts
            squares = np.einsum("nk,nkd->kd", parts, (places[:, None] - centres) ** 2)
            widths = np.sqrt((squares + (spacing / 10) ** 2) / (counts + 1))
            found = replace(
                found, centres=centres, widths=widths, shares=counts[:, 0] / counts.sum()
            )
        # Without broad blobs, a long and wide kernel would stand in for a smooth gradient.
        broad = _CORNERS * plane.sides, np.tile(plane.sides / 2, (4, 1)), np.full(4, 0.25)
        own = found.centres, found.widths, found.shares
        return cls(term, plane, *map(np.concatenate, zip(broad, own, strict=True)))

    @property
    def size(self) -> int:
        return (1 + len(self.shares)) * self.term.size

    def densities(self, places: Places) -> Float[np.ndarray, "n 1+blobs"]:
        """Each density at each place."""
        (lower, upper), scores = self._ends(), (places[:, None] - self.centres) / self.widths
        totals = 2 * np.pi * np.prod(self.widths * (upper - lower), axis=1)
        blobs = np.exp(-np.sum(scores**2, axis=2) / 2) / totals
        return np.column_stack([np.full(len(places), 1 / self.plane.sides.prod()), blobs])

    def rows(self, at: Any) -> Float[np.ndarray, "n k"]:
        in_time = np.asarray(self.term.rows(at))
        if at.places is None:
            return np.tile(in_time, 1 + len(self.shares))
        return (self.densities(at.places)[:, :, None] * in_time[:, None]).reshape(-1, self.size)

    def integral(self, at: Any) -> Float[np.ndarray, "n k"]:
        return np.tile(np.asarray(self.term.integral(at)), 1 + len(self.shares))

    def factor(self, in_time: np.ndarray | None = None) -> Float[np.ndarray, "k q"]:
        in_time = np.asarray(self.term.factor()) if in_time is None else in_time
        return np.kron(np.diag(np.sqrt(np.append(1, self.shares))), in_time)

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Brood:
        from scipy.special import ndtri

        brood = self.term._draw(rates.reshape(len(rates), -1, self.term.size), run)
        types, density = np.divmod(brood.types, 1 + len(self.shares))
        shares, sides = run.rng.random((len(types), 2)), self.plane.sides
        places, blob, (lower, upper) = shares * sides, density[density > 0] - 1, self._ends()
        scores = ndtri(lower[blob] + shares[density > 0] * (upper - lower)[blob])
        places[density > 0] = (self.centres[blob] + self.widths[blob] * scores).clip(0, sides)
        return brood._replace(types=types, places=places)

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        sides = self.plane.sides
        return ndtr(-self.centres / self.widths), ndtr((sides - self.centres) / self.widths)


class Maps(Family):
    """The priors of a family in time, for each density. The crowds' levels learn a variance."""

    terms: list[Map]

    def __init__(self, in_time: Family, plane: Plane, places: Places, blobs: int) -> None:
        self.in_time, self.longest_lag = in_time, in_time.longest_lag
        self.terms = [Map.around(in_time.terms[0], plane, places, blobs)]

    @property
    def axes(self) -> dict[str, range]:
        return self.in_time.axes

    def starts(self) -> list[dict[str, int]]:
        return self.in_time.starts()

    def factor(self, setting: Setting) -> Float[np.ndarray, "k q"]:
        factor = self.in_time.factor(setting)
        if self.axes:  # after the level, only the slowest changes of each blob can be afforded
            changes = leading(factor[:, 1:], np.ones(len(factor)), _RANK_IN_TIME)
            factor = np.column_stack([factor[:, 0], changes])
        return self.terms[0].factor(factor)

    def groups(self, weights: int) -> Float[np.ndarray, "groups q"]:
        densities = 1 + len(self.terms[0].shares)
        levels = np.arange(weights) % (weights // densities) == 0
        levels[: (1 + len(_CORNERS)) * weights // densities] = False
        return np.vstack([levels, np.tile(self.in_time.groups(weights // densities), densities)])

    def surprise(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return self.in_time.surprise(setting, rates)

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return self.in_time.describe(setting, variance)
