"""A mixture of Gaussian-process posteriors, given noisy linear moments of the function."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.iv.instruments import Basis
from hawkax.iv.problem import MANY_TREATMENTS, Column, Rows
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import paired, times_gram

_PLAIN_DEVIATION = 3.0  # the prior's, for the coefficient of a standardised column
_BLOCK = 65536


@dataclass(frozen=True, eq=False)
class Component:
    """One kernel at several `variances`, with the posterior `chances` of each.

    `kernel(x, points) @ projection` is the covariance of f(x) with the moments. Along `axes`
    the moments are independent, with values `scores` and variances `1 + variance * gains`.
    """

    kernel: Kernel
    points: Float[np.ndarray, "m d"]
    projection: Float[np.ndarray, "m k"]
    axes: Float[np.ndarray, "k a"]
    variances: Float[np.ndarray, " t"]
    chances: Float[np.ndarray, " t"]
    gains: Float[np.ndarray, " a"]
    scores: Float[np.ndarray, " a"]

    def precisions(self) -> Float[np.ndarray, "t a"]:
        """Of the moments along `axes`, at each variance."""
        return 1 / (1 + np.outer(self.variances, self.gains))

    def against(self, inputs: Rows, right: np.ndarray) -> np.ndarray:
        """The covariance of f at `inputs` with the moments, times `right`."""
        return times_gram(self.kernel, self.seen(inputs), self.points, self.projection @ right)

    def seen(self, inputs: Rows) -> Rows:
        """The columns that the kernel takes."""
        return inputs[:, : self.points.shape[1]]


def plain_terms(controls: Basis, treatments: int, inputs: Rows) -> Rows:
    """The terms that every prior shares: the treatment, a constant, and those of the controls."""
    # Pixels far outnumber the moments, so together they get only the variance of y.
    deviation = treatments**-0.5 if treatments > MANY_TREATMENTS else _PLAIN_DEVIATION
    others = _PLAIN_DEVIATION * controls(inputs[:, treatments:])
    return np.hstack([deviation * inputs[:, :treatments], others])


@dataclass(frozen=True, eq=False)
class Mixture:
    """f = plain terms + a draw from one of the components. `loadings` are those terms' moments."""

    controls: Basis
    treatments: int
    loadings: Float[np.ndarray, "k terms"]
    components: list[Component]

    def mean(self, inputs: Rows) -> Column:
        """The posterior mean."""
        total, shared = np.zeros(len(inputs)), np.zeros(len(self.loadings))
        for part in self.components:
            solved = part.axes @ (part.precisions() * part.scores).T
            total += part.against(inputs, solved @ (part.chances * part.variances))
            shared += solved @ part.chances
        return total + plain_terms(self.controls, self.treatments, inputs) @ (
            shared @ self.loadings
        )

    def variance(self, inputs: Rows, baseline: Rows | None) -> Column:
        """The posterior variance of f, or of its rise from `baseline`."""
        blocks = (slice(k, k + _BLOCK) for k in range(0, len(inputs), _BLOCK))
        return np.concatenate(
            [self._variance(inputs[k], None if baseline is None else baseline[k]) for k in blocks]
        )

    def variance_of_mean(self, inputs: Rows, baseline: Rows) -> float:
        """The posterior variance of the mean rise from `baseline`."""
        return float(self._variance(inputs, baseline, is_averaged=True)[0])

    def _variance(self, inputs: Rows, baseline: Rows | None, is_averaged: bool = False) -> Column:
        def reduced(rows: Any) -> Rows:
            return rows.mean(axis=0, keepdims=True) if is_averaged else rows

        def covariance(kernel: Kernel, a: Rows, b: Rows) -> Column:
            if not is_averaged:
                return paired(kernel, a, b)
            (a, own), (b, other) = (np.unique(v, axis=0, return_counts=True) for v in (a, b))
            return own @ times_gram(kernel, a, b, other[:, None] / len(inputs) ** 2)

        ends = [(1, inputs)] if baseline is None else [(1, inputs), (-1, baseline)]
        plain = reduced(sum(s * plain_terms(self.controls, self.treatments, at) for s, at in ends))
        first, second = np.zeros(len(plain)), np.sum(np.square(plain), axis=1)
        for part in self.components:
            shared = plain @ (self.loadings.T @ part.axes)
            own = reduced(sum(sign * part.against(at, part.axes) for sign, at in ends))
            seen = [(sign, part.seen(at)) for sign, at in ends]
            prior = sum(s * t * covariance(part.kernel, a, b) for s, a in seen for t, b in seen)
            for chance, variance, precision in zip(
                part.chances, part.variances, part.precisions(), strict=True
            ):
                cross = shared + variance * own
                mean = cross @ (precision * part.scores)
                first += chance * mean
                second += chance * (variance * prior - cross**2 @ precision + mean**2)
        return np.maximum(second - first**2, 0)
