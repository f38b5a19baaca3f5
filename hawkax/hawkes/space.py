"""The lattice of priors: lag axes, supports and lengthscales, all on one set of nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from hawkax.hawkes import marginal
from hawkax.hawkes.axis import LagAxis
from hawkax.kernels import Kernel

SCALES = range(-2, 11)  # lengthscale 2^(-scale / 2): from 2 down to 1.5 node spacings
TYPICAL_LENGTHSCALE = 0.5


class Setting(NamedTuple):
    """A point of the lattice.

    Attributes:
        warp, cut, scale: indices of the lag axis, the last node and the lengthscale.
        branch: tells apart optima of one prior whose roots change sign differently.
        level: an index of the variance, for the criteria that cannot learn it as they go.
    """

    warp: int
    cut: int
    scale: int
    branch: int = 0
    level: int = 0


@dataclass(frozen=True, eq=False)
class Space:
    """The priors on offer. A hyperparameter that the user fixed has one value.

    Attributes:
        offsets: the lag axes, from linear to the most logarithmic.
        cuts: the nodes at which the kernel may end.
        background: the background's prior mean, which is the mean rate; 0 for cascades.
        steady_lag: supports beyond this need strong backing from the data. None if it is given.
    """

    nodes: Float[np.ndarray, " g"]
    offsets: list[float]
    cuts: range
    covariance: Kernel
    learn_lengthscale: bool
    learn_variance: bool
    background: float
    steady_lag: float | None
    _factors: dict[tuple[int, ...], Array] = field(default_factory=dict)

    def axis(self, setting: Setting) -> LagAxis:
        """The lag axis of a setting."""
        return LagAxis(float(self.nodes[setting.cut]), self.offsets[setting.warp])

    def lengthscale(self, setting: Setting) -> float:
        """What a setting multiplies the covariance's own lengthscale by."""
        return 2 ** (-setting.scale / 2) if self.learn_lengthscale else 1.0

    def surprise(self, setting: Setting) -> float:
        """Minus the log prior of a setting, up to a constant.

        The lengthscale is log-normal. The log support is flat up to the mean gap and then falls
        off, because the data can never rule out a long, faint tail in place of the background.
        """
        total = 0.0
        if self.learn_lengthscale:
            total += np.log(self.lengthscale(setting) / TYPICAL_LENGTHSCALE) ** 2 / 2
        if self.steady_lag is not None:
            before, support = self.nodes[setting.cut - 1 : setting.cut + 1]
            total += np.log1p(support * self.background) / 2 - np.log(np.log(support / before))
            total += 2 * max(np.log(support / self.steady_lag), 0) ** 2
        return float(total)

    def factor(self, setting: Setting) -> Array:
        """The prior factor of a setting."""
        if (key := setting[:3]) not in self._factors:
            stretch, axis = self.lengthscale(setting), self.axis(setting)
            self._factors[key] = marginal.prior_factor(
                self.covariance, stretch, axis, self.nodes, self.background
            )
        return self._factors[key]

    def directions(self) -> dict[str, range]:
        """The values open to each field of a setting."""
        scales = {"scale": SCALES} if self.learn_lengthscale else {}
        return scales | {"cut": self.cuts, "warp": range(len(self.offsets))}

    def neighbours(self, setting: Setting) -> Iterator[Setting]:
        """The settings one move away."""
        for name, allowed in self.directions().items():
            for step in (-allowed.step, allowed.step):
                if (value := getattr(setting, name) + step) in allowed:
                    yield setting._replace(**{name: value})

    def corners(self, setting: Setting) -> list[Setting]:
        """Flexible priors on the linear axis, a log one and the most logarithmic."""
        warps = sorted({0, len(self.offsets) // 2, max(len(self.offsets) - 2, 0)})
        scales = (3, 7) if self.learn_lengthscale else (setting.scale,)
        return [setting._replace(warp=warp, scale=scale) for warp in warps for scale in scales]
