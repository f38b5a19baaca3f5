"""Likelihoods of rows that differ in size: in exposure, in trials, or in the scale of their noise.

Each takes y with a last axis of two, the value and then the row's size.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from hawkax.core.errors import InputError
from hawkax.gp.likelihoods import Counts, Likelihood, Noise, PoissonSquare, Scalar, Values

Pair = Float[Array, "... 2"]


class Sized(Likelihood):
    """The likelihood `one` of a row of size 1, for a row of any size. y is (value, size).

    For counts the size is an exposure, by which the rate is multiplied. For labels it is a number
    of trials, and the value counts the successes. For noise it multiplies the scale.
    """

    columns: ClassVar[int] = 2
    one: Likelihood

    def __check_init__(self) -> None:
        if not (isinstance(self.one, Counts | Noise) or self.one.targets == "labels"):
            raise InputError(f"the rows of a {type(self.one).__name__} likelihood have no size")

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.one.log_concave

    def log_density(self, y: Pair, f: Values) -> Values:
        if self.one.targets == "labels":
            hits, misses, yes = y[0], y[1] - y[0], jnp.ones_like(y[0])
            ways = gammaln(y[1] + 1) - gammaln(hits + 1) - gammaln(misses + 1)
            return (
                ways + hits * self.one.log_density(yes, f) + misses * self.one.log_density(-yes, f)
            )
        value, slope, shift, log_jacobian = self._as_one(y)
        return self.one.log_density(value, slope * f + shift) + log_jacobian

    def breakpoints(self, y: Pair, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        if self.one.targets == "labels":
            return self.guess(y)[0][None]
        value, slope, shift, _ = self._as_one(y)
        return (
            self.one.breakpoints(value, slope * mean + shift, slope**2 * variance) - shift
        ) / slope

    def guess(self, y: Pair) -> tuple[Values, Values]:
        if self.one.targets == "labels":
            # A chance's log odds are about this many times its f.
            one = jnp.ones((), y.dtype)
            unit = self.one.log_density(one, one) - self.one.log_density(-one, one)
            hits, misses = y[..., 0] + 0.5, y[..., 1] - y[..., 0] + 0.5
            return jnp.log(hits / misses) / unit, unit**2 / (1 / hits + 1 / misses)
        value, slope, shift, _ = self._as_one(y)
        location, precision = self.one.guess(value)
        return (location - shift) / slope, precision * slope**2

    def expected_log_density(self, y: Pair, mean: Scalar, variance: Scalar) -> Scalar:
        if self.one.targets == "labels":
            return Likelihood.expected_log_density(self, y, mean, variance)
        value, slope, shift, log_jacobian = self._as_one(y)
        found = self.one.expected_log_density(value, slope * mean + shift, slope**2 * variance)
        return found + log_jacobian

    def closed_form(
        self, y: Pair, mean: Scalar, variance: Scalar
    ) -> tuple[Scalar, Scalar, Scalar, Scalar] | None:
        if self.one.targets == "labels":
            return None
        value, slope, shift, log_jacobian = self._as_one(y)
        known = self.one.closed_form(value, slope * mean + shift, slope**2 * variance)
        if known is None:
            return None
        return (
            known[0] + log_jacobian,
            (known[1] - shift) / slope,
            known[2] / slope**2,
            known[3] / slope**2,
        )

    @property
    def has_closed_form(self) -> bool:
        return self.one.targets != "labels" and self.one.has_closed_form

    def _as_one(self, y: Pair) -> tuple[Values, Values, Values, Values]:
        """The value, and the slope and shift of f, for a row of size 1; and the log Jacobian."""
        value, size, zero = y[..., 0], y[..., 1], jnp.zeros_like(y[..., 0])
        if isinstance(self.one, Noise):
            return value / size, 1 / size, zero, -jnp.log(size)
        if isinstance(self.one, PoissonSquare):
            return value, jnp.sqrt(size), zero, zero
        return value, 1 + zero, jnp.log(size), zero
