"""A kernel whose shape is known, such as a serial interval, so that only its size is learned."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.hawkes.rows.hats import hat_integrals, hat_masses
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.curves import PiecewiseLinear, evaluated
from hawkax.hawkes.terms.kernel_options import Grid
from hawkax.hawkes.terms.kernel_priors import Kernels, Quantile
from hawkax.hawkes.terms.trigger import PriorLayout, Trigger
from hawkax.hawkes.terms.whole_lags import whole_lags
from hawkax.kernels import RBF

_NODES, _MOST_LAGS = 48, 96
_LEFT_OUT = 1e-4  # of a function's mass, beyond the support that is found for it


class KnownShape(NamedTuple):
    """A kernel of unit mass: in continuous time, and as weights at whole lags of `step` from 0."""

    curve: PiecewiseLinear
    weights: Float[np.ndarray, " lags"]
    step: float

    @classmethod
    def of(cls, kernel: Any, step: float, longest: float) -> "KnownShape":
        """From a function of the lag or from weights, either of which is cut off at `longest`."""
        if callable(kernel):
            return cls._of_function(kernel, step, longest)
        try:
            weights = np.asarray(kernel, float)
        except (TypeError, ValueError):
            weights = np.zeros(0)
        if weights.ndim != 1 or not len(weights):
            raise InputError(
                f"kernel must be a function of the lag or weights by bin from lag 0, not {kernel!r}"
            )
        if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
            raise InputError(
                f"kernel is {weights[bad[0]]:g} at lag {bad[0]}; it must be finite and not negative"
            )
        weights = np.append(np.trim_zeros(weights[: int(longest / step + 1e-6) + 1], "b"), 0)
        weights, nodes = weights / _positive(weights.sum(), longest), step * np.arange(len(weights))
        return cls(PiecewiseLinear(nodes, weights / hat_masses(nodes)), weights, step)

    @classmethod
    def _of_function(
        cls, kernel: Callable[[Any], Any], step: float, longest: float
    ) -> "KnownShape":
        grid = np.union1d(np.linspace(0, longest, 8192), np.geomspace(longest / 1e9, longest, 8192))
        masses = evaluated(kernel, (grid[1:] + grid[:-1]) / 2) * np.diff(grid)
        running = np.cumulative_sum(masses, include_initial=True) / _positive(masses.sum(), longest)
        last = np.searchsorted(running, 1 - _LEFT_OUT)
        # Half the nodes are spaced by the root of the density, and the rest evenly.
        spacing = np.cumulative_sum(np.sqrt(masses * np.diff(grid))[:last], include_initial=True)
        places = spacing / spacing[-1] + grid[: last + 1] / grid[last] / 4
        nodes = np.interp(np.linspace(0, places[-1], _NODES), places, grid[: last + 1])
        shares = (
            np.diff(hat_integrals(grid[: last + 1], nodes), axis=0).T
            @ (masses / np.diff(grid))[:last]
        )
        curve = PiecewiseLinear(nodes, shares / shares.sum() / hat_masses(nodes))
        # A parent may lie anywhere in its bin, so each lag is shared between two whole ones.
        whole, part = np.divmod((grid[1:] + grid[:-1])[:last] / 2 / step, 1)
        lags = np.append(whole, whole + 1).astype(int)
        weights = np.append(
            np.bincount(lags, np.append(1 - part, part) * np.tile(masses[:last], 2)), 0
        )
        return cls(curve, weights / weights.sum(), step)

    @property
    def by_whole_lags(self) -> PiecewiseLinear:
        """For counts with no children in their own bin. Any weight there goes to the next."""
        weights = np.append(self.weights, np.zeros(max(3 - len(self.weights), 0)))
        weights[:2] = 0, weights[:2].sum()
        lags = whole_lags(len(weights) - 1, min(len(weights), _MOST_LAGS))
        values = np.interp(lags, np.arange(len(weights)), weights)
        return PiecewiseLinear(self.step * lags, values / (values @ hat_masses(self.step * lags)))


@dataclass(frozen=True, eq=False)
class KnownKernels(Kernels):
    """A kernel from each source, as a multiple of one `curve` of unit mass."""

    curve: Any = field(default=None, kw_only=True)

    @classmethod
    def like(cls, kernels: Kernels, curve: PiecewiseLinear) -> "KnownKernels":
        """For the same record."""
        end, count = float(curve.nodes[-1]), len(curve.nodes)
        own: dict[str, Any] = {"count": count, "grid": Grid(end, end, 1.0), "curve": curve}
        return cls(kernels.census, kernels.sources, end, kernels.background, **own)

    def given(self, prior: dict[str, Any]) -> "KnownKernels":
        return self

    @cached_property
    def nodes(self) -> Float[np.ndarray, " g"]:
        return self.curve.nodes

    @cached_property
    def offsets(self) -> list[float]:
        return [np.inf]

    @cached_property
    def axes(self) -> dict[str, range]:  # type: ignore[override]
        fixed = dict.fromkeys(("warp", "tilt", "start"), range(1))
        return fixed | {"cut": range(self.count - 1, self.count)}

    def leaps(self, setting: Setting, rates: Float[np.ndarray, "types k"]) -> list[Setting]:
        return []

    def shapes(self) -> tuple[Float[np.ndarray, "1 k"], Float[np.ndarray, " 1"]]:
        return self.curve.values[None], np.zeros(1)

    def placed(self, other: Kernels, best: Setting, quantile: Quantile) -> "KnownKernels":
        return self

    def with_prior(self, setting: Setting) -> Iterator[Trigger]:
        """The roots at all the nodes move as one."""
        layout = PriorLayout(0 * self.nodes, np.sqrt(self.curve.values), np.eye(self.count, 1))
        return (replace(term, covariance=RBF(1.0, 1.0), layout=layout) for term in self.terms)

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return 0.0

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return {"kernel": "given", "variance": variance}


def _positive(total: float, longest: float) -> float:
    if not total > 0:
        raise InputError(
            f"kernel is zero at every lag up to {longest:g}; give it some weight there"
        )
    return total
