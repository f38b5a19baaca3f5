"""The priors of kernels for counts whose events have no children in their own bin."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.rows.hats import hat_masses
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.kernel_options import Grid, scale_neg_log_prior
from hawkax.hawkes.terms.kernel_priors import Kernels, Quantile
from hawkax.hawkes.terms.trigger import PriorLayout

_FEWEST_LAGS = 8  # that are on offer beside a drift
_NODES = 24, 16  # with one type, and with several


def whole_lags(last: int, count: int) -> Float[np.ndarray, " count"]:
    """Whole numbers from 0 to `last`: every one at first, and then in even ratios."""
    return np.maximum(np.arange(count), np.append(0, np.rint(np.geomspace(1, last, count - 1))))


@dataclass(frozen=True, eq=False)
class WholeLagKernels(Kernels):
    """Their nodes are whole numbers of bins, and they are zero at the first node and the last.

    So a kernel's values at whole lags, times the `step`, add up to its integral.
    """

    step: float = 1.0

    @classmethod
    def like(cls, kernels: Kernels, step: float) -> "WholeLagKernels":
        """For the same record and options."""
        given = kernels.census, kernels.sources, kernels.support, kernels.background
        return cls(*given, max(kernels.longest, _FEWEST_LAGS * step), step=step)

    def given(self, prior: dict[str, Any]) -> "WholeLagKernels":
        found = super().given(prior)
        count, grid = min(found.count, self._last + 1), Grid(self._last * self.step, self.step, 1.0)
        return replace(self, options=found.options, count=count, grid=grid)

    @cached_property
    def nodes(self) -> Float[np.ndarray, " g"]:
        return self.step * whole_lags(self._last, self.count)

    @cached_property
    def axes(self) -> dict[str, range]:  # type: ignore[override]
        found, last = Kernels.axes.func(self), self.count - 2  # type: ignore[attr-defined]
        is_learned = self.background and (self.learns_support or "scale" in found)
        found |= {"scale": found["scale"][1::2]} if "scale" in found else {}
        return found | {"tilt": range(1), "cut": range(1 if is_learned else last, last + 1)}

    def leaps(self, setting: Setting, rates: Float[np.ndarray, "types k"]) -> list[Setting]:
        return []

    def shapes(self) -> tuple[Float[np.ndarray, "s k"], Float[np.ndarray, " s"]]:
        table, priors = super().shapes()
        table[:, [0, -1]] = 0
        return table / (table @ hat_masses(self.nodes))[:, None], priors

    def placed(self, other: Kernels, best: Setting, quantile: Quantile) -> "WholeLagKernels":
        return self

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        """The lengthscale is log-normal, and the chance of an end beyond l bins is 1 / sqrt(l)."""
        beyond = (self.nodes[setting["cut"] :][:2] / self.step) ** -0.5
        total = scale_neg_log_prior(setting["scale"]) if "scale" in setting else 0.0
        return float(total - np.log(beyond[0] - beyond[1]) + np.log1p(setting["start"]))

    def _layout(self, setting: Setting) -> PriorLayout:
        layout = super()._layout(setting)
        return layout._replace(envelope=layout.envelope * (self.nodes > 0))

    @property
    def _last(self) -> int:
        return max(int(self.limit / self.step + 1e-6), 1) + 1

    @property
    def _default_count(self) -> int:
        return _NODES[len(self.sources) > 1]

    @property
    def _short_lags(self) -> tuple[float, float]:
        return min(self.step, self.limit / 2), self.step
