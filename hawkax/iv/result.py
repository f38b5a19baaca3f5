"""A fitted structural function."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal, in_words
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.summary import tabulate
from hawkax.core.tabular import Scaling, flattened, same_length
from hawkax.iv.baselines import Polynomial
from hawkax.iv.neural import Network
from hawkax.iv.problem import Column, Curve, Rows


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Controls that are left out of a call are held at their means.

    Attributes:
        first_stage_f: the instrument's strength; below 10 is weak. None for "direct".
        hyperparameters: what the method chose, on standardised columns.
    """

    method: str
    rows: int
    first_stage_f: float | None
    hyperparameters: dict[str, float | str]
    diagnostics: Diagnostics
    _scaling: Scaling
    _controls: Scaling | None
    _outcome: Scaling
    _curve: Curve

    @in_float64
    def predict(self, x: Any, controls: Any = None) -> Column:
        """f at each row: the mean of y if the treatment were set to x."""
        with one_blas_thread():
            return self._outcome.restore(self._curve.mean(self._inputs(x, controls)))

    def interval(
        self, x: Any, level: float = 0.9, *, controls: Any = None
    ) -> tuple[Column, Column]:
        """The pointwise (lower, upper) interval of f."""
        return self._normal(self._inputs(x, controls), None).interval(level)

    def effect(self, x: Any, baseline: Any, *, controls: Any = None) -> Normal:
        """f(x) - f(baseline), with `.mean`, `.variance` and `.interval(level)`.

        `baseline` is one row, or one for each row of `x`.
        """
        inputs = self._inputs(x, controls)
        start = self._scaling.apply("baseline", flattened(baseline)[0])
        if len(start) > 1:
            same_length(x=inputs, baseline=start)
        reference = inputs.copy()
        reference[:, : start.shape[1]] = start
        return self._normal(inputs, reference)

    @property
    def has_intervals(self) -> bool:
        """False for a neural fit."""
        return not isinstance(self._curve, Network)

    @property
    def coefficients(self) -> dict[str, Normal]:
        """For "2sls", the slope of each treatment and each control, in the columns' own units."""
        if not isinstance(self._curve, Polynomial) or self._curve.degree > 1:
            raise InputError("only a 2sls fit has coefficients; use effect(x, baseline)")
        parts = {"x": self._scaling} | ({"control": self._controls} if self._controls else {})
        names = [name for kind, part in parts.items() for name in part.names(kind)]
        units = self._outcome.scale / np.concatenate([part.scale for part in parts.values()])
        means, variances = self._curve.coefficients[1:], np.diag(self._curve.covariance)[1:]
        return {
            name: Normal(float(mean * unit), float(variance * unit**2))
            for name, mean, variance, unit in zip(names, means, variances, units, strict=True)
        }

    def summary(self) -> str:
        """What was fitted and chosen, and the effect of a typical change, as text."""
        rows: dict[str, Any] = {"first-stage F": self.first_stage_f}
        if self.method == "2sls":
            rows |= {
                f"slope of {name}": in_words(slope) for name, slope in self.coefficients.items()
            }
        elif len(self._scaling.centre) == 1 and self.has_intervals:
            lower, upper = self._scaling.restore(np.array([-1, 1]))
            rise = Normal(*(float(part[0]) for part in self.effect([upper], [lower])))
            rows["effect"] = f"{in_words(rise)} as x goes from {lower:.4g} to {upper:.4g}"
        title = f"Instrumental-variable regression, {self.method} fit: {self.rows:,} rows"
        return tabulate(title, rows | self.hyperparameters, self.diagnostics)

    def __repr__(self) -> str:
        return f"<Instrumental-variable regression, {self.method} fit: {self.rows:,} rows>"

    def _inputs(self, x: Any, controls: Any) -> Rows:
        points = self._scaling.apply("x", flattened(x)[0])
        if self._controls is None:
            if controls is not None:
                raise InputError("controls are given, but the fit had none")
            return points
        others = np.zeros((len(points), len(self._controls.centre)))
        if controls is not None:
            given = self._controls.apply("controls", controls)
            if len(given) > 1:
                same_length(x=points, controls=given)
            others += given
        return np.hstack([points, others])

    @in_float64
    def _normal(self, inputs: Rows, baseline: Rows | None) -> Normal:
        curve, unit = self._curve, self._outcome.scale
        with one_blas_thread():
            variance = curve.variance(inputs, baseline) * unit**2
            origin = self._outcome.centre if baseline is None else -unit * curve.mean(baseline)
            return Normal(origin + unit * curve.mean(inputs), variance)
