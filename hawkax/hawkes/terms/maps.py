"""A background that is spread over a region, as a mixture of maps from coarse to fine."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hawkax.core.compiling import namespace
from hawkax.hawkes.records.polygons import Places
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.blobs import Blobs
from hawkax.hawkes.terms.run import Offspring, Run


class Map(Term):
    """A term in time, times each of some densities: a uniform one, and then each layer of blobs.

    Attributes:
        span: the times of the fitted events, outside which every blob counts.
        directions: the combinations of the term's weights that the prior keeps; by default all.
        count: of the densities.
    """

    term: Term
    plane: Plane = eqx.field(static=True)
    blobs: Blobs
    span: Float[np.ndarray, " 2"]
    directions: Float[np.ndarray, "q kept"] | None = None
    count: int = eqx.field(static=True, init=False)
    _structure = ("blobs", "span", "directions")

    def __post_init__(self) -> None:
        self.count = 1 + self.blobs.depth

    @classmethod
    def uniform(cls, term: Term, plane: Plane) -> "Map":
        """With no blobs."""
        return cls(term, plane, Blobs.layer(np.zeros((0, 2)), np.zeros((0, 2))), np.zeros(2))

    @property
    def size(self) -> int:
        return self.count * self.term.size

    def densities(self, places: Places, times: np.ndarray) -> Float[np.ndarray, "n densities"]:
        """Each density at each place and time."""
        even = np.full((len(places), 1), 1 / self.plane.area)
        times = np.where((self.span[0] <= times) & (times <= self.span[1]), times, np.nan)
        return np.hstack([even, self.blobs.densities(self.plane, places, times)])

    def rows(self, at: Any) -> Float[np.ndarray, "n k"]:
        in_time = np.asarray(self.term.rows(at))
        if at.places is None:
            return np.tile(in_time, self.count)
        version = self.blobs.centres.tobytes(), self.blobs.shares.tobytes()
        densities = at.kept(
            ("map", self.count), version, lambda: self.densities(at.places, at.times)
        )
        return (densities[:, :, None] * in_time[:, None]).reshape(-1, self.size)

    def integral(self, at: Any) -> Float[np.ndarray, "n k"]:
        return np.tile(np.asarray(self.term.integral(at)), self.count)

    def factor(self) -> Float[np.ndarray, "k q"]:
        in_time: Any = self.term.factor()
        in_time = in_time if self.directions is None else in_time @ self.directions
        return namespace(in_time).kron(np.diag([1] + [0.5] * (self.count - 1)), in_time)

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Offspring:
        offspring = self.term._draw(rates.reshape(len(rates), -1, self.term.size), run)
        types, density = np.divmod(offspring.types, self.count)
        places, on = self.plane.uniform(len(types), run.rng), density > 0
        if on.any():
            places[on] = self.blobs.draw(self.plane, density[on] - 1, run)
        return offspring._replace(
            types=types, places=places, surroundings=np.zeros((len(types), 3))
        )
