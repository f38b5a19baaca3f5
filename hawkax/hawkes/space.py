"""The lattice of priors: lag axes, supports and lengthscales, all on one set of nodes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from hawkax.hawkes import marginal
from hawkax.hawkes.axis import LagAxis
from hawkax.kernels import Kernel

SCALES = range(-2, 11)  # lengthscale 2^(-scale / 2): from 2 down to 1.5 node spacings
TYPICAL_LENGTHSCALE = 0.5
_ABRUPT_END = 4.0  # nats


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
        """The lengthscale of a setting, where it is learned."""
        return 2 ** (-setting.scale / 2)

    def covariance_at(self, setting: Setting) -> Kernel:
        """The covariance of a setting, before its variance is learned."""
        if not self.learn_lengthscale:
            return self.covariance
        value = np.asarray(self.lengthscale(setting))
        return eqx.tree_at(lambda kernel: kernel.lengthscale, self.covariance, value)

    def surprise(self, setting: Setting, roots: marginal.Roots) -> float:
        """Minus the log prior of a setting, up to a constant.

        The lengthscale is log-normal. The log of the kernel's end is flat up to the mean gap and
        then falls off, because the data can never rule out a long, faint tail in place of the
        background. Kernels seldom end abruptly, so one that does pays a bounded price, unless it
        ends where the user said.
        """
        before, end = self.nodes[setting.cut - 1 : setting.cut + 1]
        total = np.log1p(end * self.background) / 2 - np.log(np.log(end / before))
        if self.learn_lengthscale:
            total += np.log(self.lengthscale(setting) / TYPICAL_LENGTHSCALE) ** 2 / 2
        if self.steady_lag is not None:
            total += 2 * max(np.log(end / self.steady_lag), 0) ** 2
        if self.steady_lag is not None or end < self.nodes[-1]:
            values = roots.mean[1:] ** 2
            edge, mass = end * values[setting.cut], np.trapezoid(values, self.nodes)
            total += _ABRUPT_END * edge / (edge + 0.1 * mass + 1e-300)
        return float(total)

    def factor(self, setting: Setting) -> Array:
        """The prior factor of a setting."""
        if (key := setting[:3]) not in self._factors:
            prior = self.covariance_at(setting), self.axis(setting)
            self._factors[key] = marginal.prior_factor(*prior, self.nodes, self.background)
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

    def corners(self) -> list[Setting]:
        """Starts far apart: linear and log axes, ending early and late, smooth and rough."""
        warps = sorted({0, len(self.offsets) // 2, max(len(self.offsets) - 2, 0)})
        scales = (3, 7) if self.learn_lengthscale else (0,)
        early = min(self.cuts, key=lambda cut: abs(self.nodes[cut] - 0.4 * self.nodes[-1]))
        cuts = sorted({early, self.cuts[-1]})
        return [Setting(*point) for point in itertools.product(warps, cuts, scales)]
