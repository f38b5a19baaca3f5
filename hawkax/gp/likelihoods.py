"""Likelihoods p(y | f) of one observation, given the latent value there."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr, xlogy
from jaxtyping import Array, Float

from hawkax.core.constraints import hyperparameter, require_positive
from hawkax.core.errors import InputError
from hawkax.core.special import expected_log_square
from hawkax.gp import probit, quadrature

Scalar = Float[Array, ""]
Values = Float[Array, "..."]


class Likelihood(eqx.Module):
    """A subclass defines `log_density`. Its float arrays are positive hyperparameters.

    Attributes:
        targets: "labels" (y is -1 or 1), "counts", "real", or "other" for unchecked numbers.
        log_concave: whether the log density is concave in f. Sites then keep positive
            precisions, which allows faster linear algebra.
        columns: of each row's y. With more than one, y has a last axis of that length.
    """

    targets: ClassVar[str] = "other"
    log_concave: ClassVar[bool] = False
    columns: ClassVar[int] = 1

    @abc.abstractmethod
    def log_density(self, y: Scalar, f: Values) -> Values:
        """log p(y | f), elementwise in f."""

    def breakpoints(self, y: Scalar, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        """Values of f that quadrature must visit: kinks, and narrow modes if there are several."""
        return jnp.zeros(0, mean.dtype)

    def guess(self, y: Values) -> tuple[Values, Values]:
        """The f that each y suggests, and the precision of that guess. Iterations start there."""
        return jnp.zeros_like(y), jnp.zeros_like(y)

    def predictive_mean(self, mean: Values, variance: Values) -> Values:
        """E[y] when f ~ N(mean, variance)."""
        raise InputError(
            "this likelihood does not say what mean y has; use latent() or log_predictive(), "
            "or subclass Likelihood and define predictive_mean"
        )

    def expected_log_density(self, y: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        """E[log p(y | f)] when f ~ N(mean, variance)."""
        marks = self.breakpoints(y, mean, variance)
        return quadrature.expectation(lambda f: self.log_density(y, f), mean, variance, marks)

    def closed_form(
        self, y: Scalar, mean: Scalar, variance: Scalar
    ) -> tuple[Scalar, Scalar, Scalar, Scalar] | None:
        """The tilted log normaliser, mean and variance, and QP's variance, if they are known."""
        return None

    @property
    def has_closed_form(self) -> bool:
        """Whether `closed_form` gives them."""
        return type(self).closed_form is not Likelihood.closed_form


class LogDensity(Likelihood):
    """Any `function(y, f)` that gives log p(y | f) in JAX, for scalars."""

    function: Callable[[Scalar, Scalar], Scalar]

    def log_density(self, y: Scalar, f: Values) -> Values:
        return jax.vmap(self.function, (None, 0))(y, f.ravel()).reshape(f.shape)

    def breakpoints(self, y: Scalar, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        return y[None]  # where a noise model has its peak; harmless otherwise


class _Binary(Likelihood):
    targets: ClassVar[str] = "labels"
    log_concave: ClassVar[bool] = True

    def breakpoints(self, y: Scalar, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        return jnp.zeros(1, mean.dtype)


class Probit(_Binary):
    """p(y | f) = Phi(y f). A y above zero counts as 1, and any other as -1."""

    def log_density(self, y: Scalar, f: Values) -> Values:
        return log_ndtr(jnp.where(y > 0, f, -f), series_order=6)

    def closed_form(
        self, y: Scalar, mean: Scalar, variance: Scalar
    ) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        return probit.tilted(jnp.where(y > 0, 1, -1), mean, variance)


class Logit(_Binary):
    """p(y | f) = 1 / (1 + exp(-y f)). A y above zero counts as 1, and any other as -1."""

    def log_density(self, y: Scalar, f: Values) -> Values:
        return jax.nn.log_sigmoid(jnp.where(y > 0, f, -f))


class Counts(Likelihood):
    """A Poisson likelihood, whose rate is a function of f or is drawn about one."""

    targets: ClassVar[str] = "counts"

    @abc.abstractmethod
    def rate_variance(self, mean: Values, variance: Values) -> Values:
        """The variance of the rate when f ~ N(mean, variance)."""


class PoissonSquare(Counts):
    """y ~ Poisson(f^2). The tilted distribution can have a mode on each side of zero."""

    def log_density(self, y: Scalar, f: Values) -> Values:
        square = jnp.maximum(f**2, jnp.finfo(f.dtype).tiny ** 0.25)
        return xlogy(y, square) - f**2 - gammaln(y + 1)

    def breakpoints(self, y: Scalar, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        centre, spread = mean / (1 + 2 * variance), variance / (1 + 2 * variance)
        gap = jnp.sqrt(centre**2 / 4 + 2 * y * spread + spread / 100)
        return jnp.stack([centre / 2 - gap, centre / 2 + gap])

    def guess(self, y: Values) -> tuple[Values, Values]:
        return jnp.sqrt(y + 0.25), jnp.full_like(y, 4)

    def predictive_mean(self, mean: Values, variance: Values) -> Values:
        return mean**2 + variance

    def rate_variance(self, mean: Values, variance: Values) -> Values:
        return 2 * variance * (2 * mean**2 + variance)

    def expected_log_density(self, y: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        return y * expected_log_square(mean, variance) - mean**2 - variance - gammaln(y + 1)


class PoissonExp(Counts):
    """y ~ Poisson(exp f)."""

    log_concave: ClassVar[bool] = True

    def log_density(self, y: Scalar, f: Values) -> Values:
        return y * f - jnp.exp(f) - gammaln(y + 1)

    def breakpoints(self, y: Scalar, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        return jnp.log(y + 0.5)[None]

    def guess(self, y: Values) -> tuple[Values, Values]:
        return jnp.log(y + 0.5), y + 0.5

    def predictive_mean(self, mean: Values, variance: Values) -> Values:
        return jnp.exp(mean + variance / 2)

    def rate_variance(self, mean: Values, variance: Values) -> Values:
        return jnp.expm1(variance) * jnp.exp(2 * mean + variance)

    def expected_log_density(self, y: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        return y * mean - jnp.exp(mean + variance / 2) - gammaln(y + 1)


class NegativeBinomial(Counts):
    """Counts of mean m = exp f, and of variance m + `dispersion` m^2."""

    log_concave: ClassVar[bool] = True
    dispersion: Any = eqx.field(default=0.3, converter=hyperparameter)

    def __check_init__(self) -> None:
        require_positive(self)

    def log_density(self, y: Scalar, f: Values) -> Values:
        size = 1 / jnp.asarray(self.dispersion, f.dtype)
        odds, ways = f - jnp.log(size), gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return ways - y * jax.nn.softplus(-odds) - size * jax.nn.softplus(odds)

    def breakpoints(self, y: Scalar, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        return jnp.log(y + 0.5)[None]

    def guess(self, y: Values) -> tuple[Values, Values]:
        return jnp.log(y + 0.5), 1 / (1 / (y + 0.5) + self.dispersion)

    def predictive_mean(self, mean: Values, variance: Values) -> Values:
        return jnp.exp(mean + variance / 2)

    def rate_variance(self, mean: Values, variance: Values) -> Values:
        return jnp.expm1(variance + jnp.log1p(self.dispersion)) * jnp.exp(2 * mean + variance)


class Noise(Likelihood):
    """y = f + `scale` times a symmetric error."""

    targets: ClassVar[str] = "real"
    scale: Any = eqx.field(default=1.0, converter=hyperparameter)

    def __check_init__(self) -> None:
        require_positive(self)

    @abc.abstractmethod
    def standard(self, error: Values) -> Values:
        """The error's log density at unit scale."""

    def log_density(self, y: Scalar, f: Values) -> Values:
        scale = jnp.asarray(self.scale, f.dtype)
        return self.standard((y - f) / scale) - jnp.log(scale)

    def breakpoints(self, y: Scalar, mean: Scalar, variance: Scalar) -> Float[Array, " k"]:
        return y[None]

    def guess(self, y: Values) -> tuple[Values, Values]:
        return y, jnp.full_like(y, 1 / self.scale**2)

    def predictive_mean(self, mean: Values, variance: Values) -> Values:
        return mean


class Gaussian(Noise):
    """Normal noise of standard deviation `scale`. Every method is then exact."""

    log_concave: ClassVar[bool] = True

    def standard(self, error: Values) -> Values:
        return -(error**2 + math.log(2 * math.pi)) / 2

    def expected_log_density(self, y: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
        return self.log_density(y, mean) - variance / (2 * jnp.asarray(self.scale, y.dtype) ** 2)

    def closed_form(
        self, y: Scalar, mean: Scalar, variance: Scalar
    ) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        noise = jnp.asarray(self.scale, mean.dtype) ** 2
        total = variance + noise
        log_z = self.standard((y - mean) / jnp.sqrt(total)) - jnp.log(total) / 2
        narrowed = variance * noise / total
        return log_z, y + (mean - y) * noise / total, narrowed, narrowed


class Laplace(Noise):
    """Noise of density exp(-|y - f| / scale) / (2 scale)."""

    log_concave: ClassVar[bool] = True

    def standard(self, error: Values) -> Values:
        return -jnp.abs(error) - math.log(2)


class StudentT(Noise):
    """Student's t noise. The degrees of freedom are fixed, not learned."""

    degrees: float = eqx.field(default=4.0, static=True, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.degrees < math.inf:
            raise InputError(f"degrees must be finite and positive, not {self.degrees}")

    def standard(self, error: Values) -> Values:
        power = (self.degrees + 1) / 2
        constant = math.lgamma(power) - math.lgamma(power - 0.5)
        constant -= math.log(math.pi * self.degrees) / 2
        return constant - power * jnp.log1p(error**2 / self.degrees)


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "probit": Probit,
    "logit": Logit,
    "poisson_square": PoissonSquare,
    "poisson_exp": PoissonExp,
    "negative_binomial": NegativeBinomial,
    "gaussian": Gaussian,
    "laplace": Laplace,
    "student_t": StudentT,
}
