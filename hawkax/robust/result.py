"""A robust regression."""

from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from hawkax.core.blocks import in_blocks
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.estimate import Estimate, Normal
from hawkax.core.precision import in_float64
from hawkax.core.summary import hyperparameters, tabulate
from hawkax.core.tabular import Scaling
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import times_gram
from hawkax.robust.losses import Loss

_diagonal = eqx.filter_jit(Kernel.diagonal)


@dataclass(frozen=True, eq=False)
class Curves:
    """Weights on kernel functions. `mode` is on its own points; the rest are on `landmarks`.

    `whiten` gives the features, and `spread` a root of the posterior covariance.
    """

    points: Float[np.ndarray, "k d"]
    mode: Float[np.ndarray, " k"]
    landmarks: Float[np.ndarray, "m d"]
    mean: Float[np.ndarray, " m"] | None
    whiten: Float[np.ndarray, "m r"]
    spread: Float[np.ndarray, "m r"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`.

    Attributes:
        kernel: on standardised features. The prior's covariance is `scale` times it.
        regularization, duality_gap: of the problem that `mode` solves.
        outlier_scores: each fitted row's residual, in robust standard deviations.
        far_rows: the positions of the rows whose x is far from all the rest.
    """

    loss: Loss
    kernel: Kernel
    regularization: float
    duality_gap: float
    outlier_scores: Float[np.ndarray, " n"]
    diagnostics: Diagnostics
    _scaling: Scaling
    _centre: float
    _curves: Curves
    _scales: Float[np.ndarray, " draws"]
    _noises: Float[np.ndarray, " draws"]
    far_rows: Int[np.ndarray, " few"] = field(default_factory=lambda: np.zeros(0, int))

    @property
    def rows(self) -> int:
        """How many were fitted."""
        return len(self.outlier_scores)

    @property
    def scale(self) -> Estimate:
        """The kernel's scale: its posterior for a sampled fit, and else the one value chosen."""
        return Estimate.scalar(self._scales.mean(), self._scales)

    @property
    def noise(self) -> Estimate:
        """The noise's standard deviation, likewise."""
        return Estimate.scalar(self._noises.mean(), self._noises)

    @in_float64
    def predict(self, x: Any) -> Float[np.ndarray, " n"]:
        """The posterior mean for a sampled fit, and else the `mode`."""
        if self._curves.mean is None:
            return self.mode(x)
        rows = self._scaling.apply("x", x)
        return self._centre + times_gram(
            self.kernel, rows, self._curves.landmarks, self._curves.mean
        )

    @in_float64
    def mode(self, x: Any) -> Float[np.ndarray, " n"]:
        """The minimiser of the loss plus the penalty."""
        rows = self._scaling.apply("x", x)
        return self._centre + times_gram(self.kernel, rows, self._curves.points, self._curves.mode)

    @in_float64
    def interval(self, x: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The pointwise (lower, upper) band of the function, without the noise."""
        rows, curves = self._scaling.apply("x", x), self._curves
        known, spread = (
            np.sum(times_gram(self.kernel, rows, curves.landmarks, right) ** 2, axis=1)
            for right in (curves.whiten, curves.spread)
        )
        unseen = np.maximum(in_blocks(lambda block: _diagonal(self.kernel, block), rows) - known, 0)
        return Normal(self.predict(x), spread + np.median(self._scales) * unseen).interval(level)

    def summary(self) -> str:
        """What was chosen, as text."""
        rows = hyperparameters(self.loss) | {"kernel": type(self.kernel).__name__}
        rows["lengthscale"] = hyperparameters(self.kernel).get("lengthscale")
        periods = [v for k, v in hyperparameters(self.kernel).items() if k.endswith("period")]
        rows["periods"] = periods or None
        for name, value in (("scale", self.scale), ("noise", self.noise)):
            rows[name] = value if np.ptp(value.draws) else float(value.mean)
        rows |= {"regularization": self.regularization, "duality gap": self.duality_gap}
        rows["outliers"] = f"{np.sum(self.outlier_scores > 3):,} rows score above 3"
        rows["rows far in x"] = self.far_rows[:10].tolist() or None
        return tabulate(repr(self)[1:-1], rows, self.diagnostics)

    def __repr__(self) -> str:
        return f"<Robust regression, {type(self.loss).__name__} loss: {self.rows:,} rows>"
