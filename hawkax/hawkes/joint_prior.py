"""The prior on a `Layout`: each kernel and the background are squares of Gaussian processes.

The kernels share a lag axis and lengthscales, and each has a variance of its own, which is what
lets an absent link shrink to nothing. In space the process is on the lag and the distance, with a
lengthscale for each.
"""

import functools
from dataclasses import dataclass, field

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.layout import Layout
from hawkax.hawkes.marginal import prior_factor
from hawkax.hawkes.space import TYPICAL_LENGTHSCALE
from hawkax.kernels import RBF, Kernel

Choice = dict[str, int]
LENGTHSCALES = [2 ** (-k / 2) for k in range(-2, 9)]


@dataclass(frozen=True, eq=False)
class JointPrior:
    """The priors on offer. A choice gives each name in `options` an index into its values.

    The names are "end", "offset" and "lengthscale" for the lag; the same after "area_" for the
    distance; and "drift" for the background's lengthscale.
    """

    layout: Layout
    covariance: Kernel
    options: dict[str, list[float]]
    rate: float
    _made: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)

    def values(self, choice: Choice) -> dict[str, float]:
        """The hyperparameters of a choice."""
        return {name: self.options[name][k] for name, k in choice.items()}

    def surprise(self, choice: Choice) -> float:
        """Minus the log prior: as in the plain fit, long ends and extreme lengthscales cost."""
        chosen = self.values(choice)
        scales = [value for name, value in chosen.items() if name.endswith("lengthscale")]
        total = np.sum(np.log(np.array(scales) / TYPICAL_LENGTHSCALE) ** 2) / 2
        return float(
            total + np.log1p(chosen["end"] * self.rate) * (1 if "drift" in chosen else 0.5)
        )

    def factor(self, choice: Choice, level: float) -> Float[np.ndarray, "1+p q"]:
        """From weights to the roots of one type's rates, whose mean rate is `level`.

        The first row is zero, for the design's column of ones.
        """
        from scipy.linalg import block_diag

        if (key := tuple(choice.values())) not in self._made:
            blocks = [self._background(choice), *self.layout.types * [self._kernel(choice)]]
            self._made.clear()
            self._made[key] = np.pad(block_diag(*blocks), ((1, 0), (0, 0)))
        factor = self._made[key].copy()
        factor[: 1 + int(np.prod(self.layout.background_shape))] *= np.sqrt(level)
        return factor

    @functools.cached_property
    def groups(self) -> Float[np.ndarray, "types+2 q"]:
        """Which weights share a learned variance: each source's; the blobs' levels; the drifts."""
        first, types = dict.fromkeys(self.options, 0), self.layout.types
        densities, each = self.layout.background_shape[0], self._kernel(first).shape[1]
        background = np.full((densities, self._background(first).shape[1] // densities), types + 1)
        background[:, 0], background[0, 0] = types, -1
        labels = np.append(background, np.repeat(np.arange(types), each))
        return (labels == np.arange(types + 2)[:, None]).astype(float)

    def _kernel(self, choice: Choice) -> np.ndarray:
        chosen, layout, covariance = self.values(choice), self.layout, self.covariance
        if "lengthscale" in chosen:
            covariance = eqx.tree_at(
                lambda k: k.lengthscale, covariance, np.asarray(chosen["lengthscale"])
            )
        rank = 8 if layout.areas is not None else min(len(layout.nodes) // 2, 24)
        factor = _leading(covariance, LagAxis(chosen["end"], chosen["offset"]), layout.nodes, rank)
        if layout.areas is not None:
            axis = LagAxis(chosen["area_end"], chosen["area_offset"])
            factor = np.kron(
                _leading(RBF(chosen["area_lengthscale"]), axis, layout.areas, 7), factor
            )
        return factor / np.sqrt(layout.types)

    def _background(self, choice: Choice) -> np.ndarray:
        drift, plane = self.layout.drift, self.layout.plane
        in_time = np.ones((drift.size, 1))
        if "drift" in choice:
            apart = np.sqrt(5) * drift.distances() / self.values(choice)["drift"]
            gains, axes = np.linalg.eigh((1 + apart + apart**2 / 3) * np.exp(-apart))
            roots = (axes * np.sqrt(gains.clip(0)))[:, 0 if plane is None else -5 :]
            in_time = np.hstack([in_time, roots])
        return np.kron(
            np.diag(np.sqrt(np.append(1, [] if plane is None else plane.shares))), in_time
        )


def _leading(covariance: Kernel, axis: LagAxis, nodes: np.ndarray, rank: int) -> np.ndarray:
    """The `rank` directions that hold most of the prior's mass on these nodes."""
    factor = np.asarray(prior_factor(covariance, axis, nodes, 0.0))[1:, 1:]
    axes = np.linalg.svd(factor * np.sqrt(np.gradient(nodes))[:, None])[2]
    return factor @ axes[:rank].T
