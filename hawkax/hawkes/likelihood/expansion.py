"""The expected log-likelihood of a design, and its quadratic expansion.

With a link g, a row x_i that stands for n_i events and has the quadrature weight w_i adds
`l_i = n_i log g(x_i @ c) - w_i g(x_i @ c)` to the log-likelihood of the coefficients c. Under the
identity link the integral is exact, as `exposure @ c`, and no row has a weight.

A row with a dispersion a_i is a bin, whose count is negative binomial about m_i = w_i g(x_i @ c).
There `(n_i + 1 / a_i) log(1 + a_i m_i)` stands in place of m_i, and the exposure is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from hawkax.hawkes.likelihood.counts import loss_to_variance, negative_binomial
from hawkax.hawkes.likelihood.links import AnyArray, LinkFunction, Moments


class Rows(NamedTuple):
    """Some rows of a design, each with its count of events and any quadrature weight."""

    values: Float[AnyArray, "n p"]
    counts: Real[AnyArray, " n"]
    weights: Float[AnyArray, " n"] | None = None
    dispersion: Float[AnyArray, " n"] | None = None

    def log_likelihood(self, link: LinkFunction, mean: Float[Array, " p"]) -> Float[Array, ""]:
        """sum_i l_i, at these coefficients."""
        z, unit = self._standardised(link, mean)
        return jnp.sum(self._each(link, z, unit))

    def variance_term(self, link: LinkFunction, coefficients: Moments) -> Float[Array, ""]:
        """What the predictors' variances add to that, to make E[sum_i l_i]."""
        z, unit = self._standardised(link, coefficients.mean)
        shares = self.values / unit[:, None]
        variances = jnp.vecdot(shares @ coefficients.covariance, shares)
        if self.dispersion is not None:
            due = unit * z * self.weights  # type: ignore[operator]
            return -jnp.sum(loss_to_variance(self.counts, due, self.dispersion, variances, z))
        return jnp.sum(link._variance_term(lambda z: self._each(link, z, unit), z, variances))

    def _standardised(self, link: LinkFunction, mean: Array) -> tuple[Array, Array]:
        used = self.counts > 0 if self.weights is None else self.counts + self.weights > 0
        predictor = jnp.where(used, self.values @ mean, 1)
        # A rate of zero keeps a unit of 1, so that its logarithm is -inf and not NaN.
        unit = link._unit(jnp.where(predictor > 0, predictor, 1))
        return predictor / unit, unit

    def _each(self, link: LinkFunction, z: Array, unit: Array) -> Float[Array, " n"]:
        if self.dispersion is not None:
            return negative_binomial(self.counts, unit * z, self.weights, self.dispersion)
        rate, log_rate = link._standard(z)
        found = self.counts * (log_rate + jnp.log(unit))
        return found if self.weights is None else found - self.weights * unit * rate


class Likelihood(NamedTuple):
    """The whole design of one type of event."""

    rows: Rows
    exposure: Float[AnyArray, " p"]

    def expected(self, link: LinkFunction, coefficients: Moments) -> Float[Array, ""]:
        """The expected log-likelihood of coefficients with these moments."""
        at_mean = self.rows.log_likelihood(link, coefficients.mean)
        spread = self.rows.variance_term(link, coefficients)
        return at_mean + spread - self.exposure @ coefficients.mean


class Expansion(NamedTuple):
    """A `Likelihood` near some coefficients, as a quadratic that does not grow with the events.

    It has the likelihood's own expectation and gradient at the moments where it was taken, whose
    mean is `centre`. A `stiffness` above 1 overstates the curvature in the mean, to shorten steps.
    """

    centre: Float[AnyArray, " p"]
    value: Float[AnyArray, ""]
    gradient: Float[AnyArray, " p"]
    information: Float[AnyArray, "p p"]
    exposure: Float[AnyArray, " p"]
    stiffness: Float[AnyArray, ""]

    @classmethod
    def of(cls, centre: AnyArray, sums: list[AnyArray], exposure: AnyArray) -> "Expansion":
        """From the totals of `row_sums`."""
        value, gradient, information, added, rest = sums
        return cls(centre, value + rest, gradient + added, information, exposure, np.float64(1))

    def data_term(self, mean: Float[AnyArray, " p"]) -> Float[AnyArray, ""]:
        """The quadratic that stands for `Rows.log_likelihood`."""
        change = mean - self.centre
        bend = self.stiffness / 2 * (self.information @ change)
        return self.value + change @ (self.gradient - bend)

    def expected(self, _: Any, coefficients: Moments) -> AnyArray:
        """As `Likelihood.expected`. The link was allowed for when the expansion was taken."""
        spread = (self.information * coefficients.covariance).sum() / 2
        return self.data_term(coefficients.mean) - spread - self.exposure @ coefficients.mean

    def restricted(self, kept: Any) -> "Expansion":
        """The same quadratic in some columns, with the coefficients of the others at zero."""
        centre = self.centre * kept
        gradient = self.gradient + self.stiffness * (self.information @ (self.centre - centre))
        parts = centre[kept], self.data_term(centre), gradient[kept]
        information = self.information[kept][:, kept]
        return Expansion(*parts, information, self.exposure[kept], self.stiffness)


def row_sums(rows: Rows, link: LinkFunction, coefficients: Moments) -> list[Array]:
    """What some rows add to an expansion, by automatic differentiation.

    The parts are the log-likelihood at the mean, its gradient, the information, and what the
    covariance adds to that gradient and, beyond the information's share, to that value. Under
    `jit`, a part that is not used costs nothing.
    """
    value, gradient = jax.value_and_grad(rows.log_likelihood, 1)(link, coefficients.mean)
    spread, (added, slope) = jax.value_and_grad(rows.variance_term, 1)(link, coefficients)
    return [value, gradient, -2 * slope, added, spread - jnp.sum(slope * coefficients.covariance)]
