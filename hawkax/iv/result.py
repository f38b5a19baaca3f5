"""A fitted structural function."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.estimate import Estimate, Normal, in_words
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.summary import Verbatim, tabulate
from hawkax.core.tabular import Scaling, flattened, is_text, named_columns, same_length
from hawkax.iv.baselines import Polynomial
from hawkax.iv.fixed_effects import Levels
from hawkax.iv.neural import Network
from hawkax.iv.problem import Column, Curve, Rows

_NORMAL_SCORES = np.random.default_rng(0).permutation(
    [NormalDist().inv_cdf((k + 0.5) / 2000) for k in range(2000)]
)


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
    _levels: list[Levels] = field(default_factory=list)
    _typical: Rows | None = None  # the standardised controls of some rows

    @in_float64
    def predict(self, x: Any, controls: Any = None) -> Column:
        """f at each row: the mean of y if the treatment were set to x."""
        with one_blas_thread():
            mean = self._curve.mean(self._inputs(x, controls)) + self._level(controls).mean
            return self._outcome.restore(mean)

    def interval(
        self, x: Any, level: float = 0.9, *, controls: Any = None
    ) -> tuple[Column, Column]:
        """The pointwise (lower, upper) interval of f."""
        curve, own = self._normal(self._inputs(x, controls), None), self._level(controls)
        unit = self._outcome.scale
        return Normal(
            curve.mean + unit * own.mean, curve.variance + unit**2 * own.variance
        ).interval(level)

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

    @in_float64
    def average_effect(self, x: Any, baseline: Any) -> Estimate:
        """f(x) - f(baseline), averaged over the sample's controls, for each row of `x`.

        `baseline` is one row, or one for each row of `x`. A lone number or label gives one number.
        """
        if self._typical is None and self._controls is not None:
            raise InputError("this fit was saved without its sample's controls; fit it again")
        others = self._typical if self._controls and self._typical is not None else np.zeros((1, 0))
        points, starts = (
            self._scaling.apply(n, flattened(v)[0]) for n, v in (("x", x), ("baseline", baseline))
        )
        if len(starts) > 1:
            same_length(x=points, baseline=starts)
        means, variances = np.zeros((2, len(points)))
        with one_blas_thread():
            for k, pair in enumerate(zip(*np.broadcast_arrays(points, starts), strict=True)):
                ends = [np.hstack([np.tile(row, (len(others), 1)), others]) for row in pair]
                means[k] = (rises := self._curve.mean(ends[0]) - self._curve.mean(ends[1])).mean()
                unsampled = rises.var() * max(1 / len(rises) - 1 / self.rows, 0)
                variances[k] = (
                    self.has_intervals and self._curve.variance_of_mean(*ends) + unsampled
                )
        means, deviations = self._outcome.scale * means, self._outcome.scale * np.sqrt(variances)

        def draw(part: slice) -> np.ndarray:
            if not self.has_intervals:
                self._curve.variance(points, None)  # which raises, and says why
            return means[part] + np.outer(_NORMAL_SCORES, deviations[part])

        return Estimate(means.reshape(()) if np.isscalar(x) else means, draw)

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
        elif len(arms := self._scaling.labels or {}) == 1 and self._has_only(arms):
            first, *others = next(iter(arms.values()))
            rises = self.effect(others, [first]) if self.has_intervals else Normal([], [])
            for label, *own in zip(others, *rises, strict=False):
                rows[Verbatim(f"{label} less {first}")] = in_words(Normal(*own))
        elif len(self._scaling.centre) == 1 and self.has_intervals:
            lower, upper = self._scaling.restore(np.array([-1, 1]))
            rise = Normal(*(float(part[0]) for part in self.effect([upper], [lower])))
            rows["effect"] = f"{in_words(rise)} as x goes from {lower:.4g} to {upper:.4g}"
        rows["fixed effects"] = [
            f"{own.name} ({len(own.labels):,})" for own in self._levels
        ] or None
        title = f"Instrumental-variable regression, {self.method} fit: {self.rows:,} rows"
        return tabulate(title, rows | self.hyperparameters, self.diagnostics)

    def __repr__(self) -> str:
        return f"<Instrumental-variable regression, {self.method} fit: {self.rows:,} rows>"

    def _has_only(self, arms: dict[str, list[str]]) -> bool:
        return len(self._scaling.centre) == sum(len(labels) - 1 for labels in arms.values())

    def _level(self, controls: Any) -> Normal:
        """The sum of the fixed effects that are given."""
        columns, mean, variance = self._named(controls), 0.0, 0.0
        for own in (own for own in self._levels if own.name in columns):
            rows = own.positions(columns[own.name])
            mean, variance = mean + own.values[rows], variance + own.variances[rows]
        return Normal(mean, variance)

    def _named(self, controls: Any) -> dict[str, Any]:
        is_lone = len(self._levels) == 1 and is_text(controls)
        return {self._levels[0].name: controls} if is_lone else named_columns(controls)

    def _inputs(self, x: Any, controls: Any) -> Rows:
        points = self._scaling.apply("x", flattened(x)[0])
        if self._levels and (columns := self._named(controls)):
            absorbed = {own.name for own in self._levels}
            controls = {name: own for name, own in columns.items() if name not in absorbed} or None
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
