"""The ellipse over which a parent's children spread, and derivatives in what shapes it.

A shape is a dict of the parameters that `Radial` documents: "strength", "reach", "crowding" and
"alignment". One that is absent has no effect.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hawkax.core.compiling import in_chunks, namespace
from hawkax.hawkes.records.polygons import Metrics, Outlook
from hawkax.hawkes.rows.graded import Graded
from hawkax.hawkes.terms.productivity import TypicalMarks, productivity

_PARENTS_AT_ONCE, _EDGES_AT_ONCE, _PAIRS_AT_ONCE = 2**11, 2**12, 2**15
Shape = dict[str, Any]


class Lagged(NamedTuple):
    """What no shape changes of some pairs: a slot by [query, node], and two weights from there."""

    slot: Int[np.ndarray, " p"]
    parent: Int[np.ndarray, " p"]
    weights: Float[np.ndarray, "2 p"]
    apart: Float[np.ndarray, "2 p"]

    def measured(self, table: Float[np.ndarray, "5 events"]) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's pi r^2 in its parent's ellipse, and its two weights times the parent's."""
        (x, y), parent = self.apart, self.parent.astype(np.intp)
        a, b, c, d, weights = (row[parent] for row in table)
        return (a * x + b * y) ** 2 + (c * x + d * y) ** 2, self.weights * weights

    def corners(self, table: Any, rings: Graded, nodes: int) -> Iterator[Any]:
        """For the four basis functions that are not zero at each pair, their slots and values."""
        areas, lagged = self.measured(table)
        ring, *shares = rings.at(areas)
        slots = self.slot + ring * nodes
        for i, j in np.ndindex(2, 2):
            yield slots + (i * nodes + j), shares[i] * lagged[j]


class Sources(NamedTuple):
    """What is known of each parent: its mark or else NaN, its surroundings, and its metric."""

    marks: Float[Any, " n"]
    surroundings: Float[Any, "n 3"]
    metrics: Metrics

    def ellipses(self, shape: Shape, typical: TypicalMarks) -> tuple[Metrics, Float[Any, " n"]]:
        """Each parent's metric, which keeps areas, and its scale."""
        xp, (crowded, x, y) = namespace(self.metrics), self.surroundings.T
        excess = xp.nan_to_num(self.marks - typical.values @ typical.shares)
        logs = shape.get("crowding", 0) * crowded + shape.get("reach", 0) * excess
        x, y = (shape.get("alignment", 0) * part for part in (x, y))
        half = xp.sqrt(x**2 + y**2 + 1e-24) / 2
        slant = xp.moveaxis(xp.array([[x, y], [y, -x]]) * xp.sinh(half) / (2 * half), -1, 0)
        metrics = xp.cosh(half)[:, None, None] * xp.eye(2) - slant
        return metrics @ self.metrics, xp.exp(logs.clip(-10, 10))

    def weights(self, shape: Shape, typical: TypicalMarks) -> Any:
        """Each parent's productivity."""
        return productivity(shape["strength"], self.marks, typical) if "strength" in shape else 1.0

    def table(self, shape: Shape, typical: TypicalMarks) -> Float[Any, "5 n"]:
        """For each parent, the matrix that maps a step to a root of its area, and a weight."""
        metrics, scales = self.ellipses(shape, typical)
        entries = metrics.reshape(-1, 4).T * np.pi**0.5 / scales
        return namespace(entries).vstack([entries, self.weights(shape, typical) / scales**2])

    def table_slopes(self, shape: Shape, typical: TypicalMarks) -> dict[str, np.ndarray]:
        """The derivative of `table` in each parameter."""
        found = in_chunks(_table_slopes, _PARENTS_AT_ONCE, (shape, typical.padded()), self)
        return {name: slopes.T for name, slopes in found.items()}


class Rings(NamedTuple):
    """A quadrature over circles: their radii, their weights in each ring, and the region."""

    radii: Float[Any, " r"]
    weights: Float[Any, "rings r"]
    corners: Float[Any, "k 2"]

    def masses(self, places: Any, metrics: Metrics, scales: Any) -> Float[Any, "rings n"]:
        """The integral over the region of each ring, about each parent."""
        return self.weights @ Outlook.of(self.corners, places, metrics).circles(self.radii, scales)

    def mass_slopes(
        self, places: Any, sources: Sources, shape: Shape, typical: TypicalMarks
    ) -> dict[str, Float[np.ndarray, "n rings"]]:
        """The derivative in each parameter of those masses times each parent's productivity."""
        height = max(_EDGES_AT_ONCE // len(self.corners), 1)
        return in_chunks(_mass_slopes, height, (self, shape, typical.padded()), (places, sources))


def pair_slopes(
    pairs: Lagged, table: Any, slopes: Any, rings: Graded, rates: Float[np.ndarray, "rings nodes"]
) -> Float[np.ndarray, "p s"]:
    """The derivative of each pair's kernel, given the table's by [parameter, 5, event]."""
    each = pairs.slot % rates.size, pairs.parent, pairs.weights.T, pairs.apart.T
    return in_chunks(_pair_slopes, _PAIRS_AT_ONCE, (table, slopes, rings, rates), each)


def _table_slopes(shared: Any, sources: Sources) -> Any:
    return jax.jacfwd(lambda shape: sources.table(shape, shared[1]).T)(shared[0])


def _mass_slopes(shared: Any, each: Any) -> Any:
    (rings, shape, typical), (places, sources) = shared, each

    def weighted(shape: Shape) -> Any:
        masses = rings.masses(places, *sources.ellipses(shape, typical))
        return (masses * sources.weights(shape, typical)).T

    return jax.jacfwd(weighted)(shape)


def _pair_slopes(shared: Any, each: Any) -> Any:
    (table, slopes, rings, rates), (cell, parent, weights, apart) = shared, each
    pairs = Lagged(cell, parent, weights.T, apart.T)

    def kernel(table: Any) -> Any:
        corners = pairs.corners(table, rings, rates.shape[1])
        return sum(rates.ravel()[slots] * values for slots, values in corners)

    return jax.vmap(lambda own: jax.jvp(kernel, (table,), (own,))[1], out_axes=1)(slopes)
