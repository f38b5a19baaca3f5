"""The epidemic-type aftershock sequence model (Ogata, 1998), by maximum likelihood.

The form is that of Mizrahi, Nandan and Wiemer (2021): Omori's law with an exponential taper, and a
power of the squared distance plus an area that grows with the magnitude.
"""

from typing import Any

import numpy as np

from hawkax.hawkes.inference.maximum_likelihood import Baseline, maximize
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.rows.graded import Graded
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.radial import Radial
from hawkax.hawkes.terms.radial_priors import RadialKernels
from hawkax.hawkes.terms.trigger import Trigger

_NODES, _SPLITS, _NODES_IN_TIME = 32, 2, 128
_NAMES = "offset", "exponent", "taper", "core", "spatial_exponent"


def fit_etas(refinement: Refinement) -> FittedPosterior:
    """(lag + offset)^-exponent exp(-lag / taper) (distance^2 + core^2)^-spatial_exponent."""
    return maximize(problem := refinement.problem, _Etas(problem))


class _Etas(Baseline):
    """The point is the logarithm of each of `_NAMES`, or of the first three with no places."""

    def __init__(self, problem: Problem) -> None:
        kernels, census = problem.kernels, problem.census
        support = kernels.support or census.longest
        finest = float(np.clip(kernels._short_lags[1] / 4, support * 1e-12, support / 100))
        ranges = [(finest / 4, support), (0.05, 3), (4 * finest, 10 * support)]
        self._start = [min(np.quantile(census.gaps, 0.03), support / 100), 1, support / 4]
        self.terms: list[Any]
        if isinstance(kernels, RadialKernels):
            self.nodes = LagAxis(support, finest).nodes(_NODES)
            self.areas = LagAxis(
                kernels.area * (4 if kernels.learns_area else 1), kernels.finest / 4
            ).nodes(_NODES)
            shared: dict[str, Any] = {
                "areas": self.areas,
                "plane": kernels.plane,
                "splits": (_SPLITS, _SPLITS),
            }
            self.terms = [Radial(self.nodes, **shared, **source) for source in kernels.sources]
            radii = np.sqrt(self.areas[[1, -1]] / np.pi)
            ranges += [(radii[0] / 2, radii[1]), (0.5, 6)]
            self._start += [np.exp(kernels.spacing[0]) / 2, 1.5]
        else:
            self.nodes = LagAxis(support, finest).nodes(_NODES_IN_TIME)
            self.terms = [Trigger(self.nodes, **source) for source in kernels.sources]
        self.lower, self.upper = np.log(ranges).T
        self.spreads = np.array([3, 0.5, 3, 3, 0.5])[: len(ranges)]

    def start(self, problem: Problem) -> np.ndarray:
        return np.log(self._start).clip(self.lower, self.upper)

    def columns(self, points: np.ndarray) -> np.ndarray:
        offset, exponent, taper, *space = np.moveaxis(np.exp(points)[..., None], -2, 0)
        lags = np.exp(-exponent * np.log1p(self.nodes / offset) - self.nodes / taper)
        lags /= (lags @ Graded.of(self.nodes, _SPLITS if space else 1).masses)[..., None]
        if not space:
            return lags
        rings = (1 + self.areas / (np.pi * space[0] ** 2)) ** -space[1]
        rings /= (rings @ Graded.of(self.areas, _SPLITS).masses)[..., None]
        return (rings[..., None] * lags[..., None, :]).reshape(*points.shape[:-1], -1)

    def parameters(self, points: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(_NAMES, np.exp(points).T, strict=False))
