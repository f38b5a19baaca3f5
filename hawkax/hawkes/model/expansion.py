"""The log-likelihood as a quadratic model, whose size does not depend on the events.

Throughout, `rates` has an entry for each column of the design, so that the intensity at event i is
`x_i @ rates` for row `x_i`.
"""

from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Float, Real

AnyArray: TypeAlias = Any  # NumPy on the host, JAX under jit: the same formulas serve both


class Roots(NamedTuple):
    """A Gaussian distribution of the signed square roots of the rates."""

    mean: Float[AnyArray, " p"]
    covariance: Float[AnyArray, "p p"]

    def rates(self) -> tuple[Float[AnyArray, " p"], Float[AnyArray, "p p"]]:
        """The mean and covariance of the squares."""
        mean, covariance = self
        outer = mean[:, None] * (4 * mean)[None, :]
        return mean**2 + covariance.diagonal(), (outer + 2 * covariance) * covariance


class Expansion(NamedTuple):
    """E[sum_i log(x_i @ rates)] near a distribution of `rates`, to second order.

    With intensities of mean L_i and variance V_i, the expectation is taken as
    `sum_i log L_i - V_i / (2 L_i^2)`. `value` and `gradient` are that sum's at `centre`, less
    the term `-trace(information @ covariance) / 2` in the value, which `expected` adds back.
    A `stiffness` above 1 overstates the curvature in the mean, to shorten steps.
    """

    centre: Float[AnyArray, " p"]
    value: Float[AnyArray, ""]
    gradient: Float[AnyArray, " p"]
    information: Float[AnyArray, "p p"]
    exposure: Float[AnyArray, " p"]
    stiffness: Float[AnyArray, ""]

    def data_term(self, rates: Float[AnyArray, " p"]) -> Float[AnyArray, ""]:
        """The model of `sum_i log(x_i @ rates)`."""
        change = rates - self.centre
        bend = self.stiffness / 2 * (self.information @ change)
        return self.value + change @ (self.gradient - bend)

    def expected(self, mean: Float[AnyArray, " p"], covariance: Float[AnyArray, "p p"]) -> AnyArray:
        """The expected log-likelihood of rates with this mean and covariance."""
        spread = self.information.ravel() @ covariance.ravel() / 2
        return self.data_term(mean) - spread - self.exposure @ mean

    def slope(self, mean: Float[AnyArray, " p"]) -> Float[AnyArray, " p"]:
        """The gradient of `expected` in the mean."""
        bend = self.stiffness * (self.information @ (mean - self.centre))
        return self.gradient - bend - self.exposure


def row_sums(
    x: Float[AnyArray, "events p"],
    mask: Real[AnyArray, " events"],
    mean: Float[AnyArray, " p"],
    covariance: Float[AnyArray, "p p"],
    parts: int = 4,
) -> list[AnyArray]:
    """An expansion's value, its gradient for known rates, its information, and what the
    covariance adds to the gradient. All but the first `parts` are left at zero. `mask` says
    how many times each row counts.
    """
    xp = x.__array_namespace__()
    intensity, roots = xp.where(mask, x @ mean, 1), mask if mask.dtype == bool else mask**0.5
    shares = x * (roots / intensity)[:, None]
    information = shares.T @ shares if parts > 2 else 0 * covariance
    added = (xp.vecdot(shares @ covariance, shares) / intensity) @ x if parts > 3 else 0 * mean
    return [xp.sum(mask * xp.log(intensity)), (mask / intensity) @ x, information, added]
