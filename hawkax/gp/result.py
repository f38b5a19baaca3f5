"""A fitted Gaussian process."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.blocks import in_blocks
from hawkax.core.compiling import quick_jit
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal, central
from hawkax.core.precision import in_float64
from hawkax.core.special import square_quantile
from hawkax.core.summary import hyperparameters, tabulate
from hawkax.core.tabular import Scaling, same_length
from hawkax.gp import targets
from hawkax.gp.likelihoods import Counts, Likelihood, Noise, PoissonSquare
from hawkax.gp.priors import Conditional
from hawkax.gp.projections import project
from hawkax.gp.sized import Sized
from hawkax.gp.structure import NoiseCurve
from hawkax.kernels.base import Kernel


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Its methods take rows like those it was fitted on.

    Attributes:
        kernel, likelihood: with their learned values. The kernel is on standardised features.
        mean: the prior's constant mean.
        classes: the negative and the positive label, or None.
        log_evidence: the method's estimate of log p(y); for "vb", the ELBO.
        negative_sites: False if site precisions were held at zero or above.
    """

    method: str
    kernel: Kernel
    likelihood: Likelihood
    mean: float
    classes: np.ndarray | None
    rows: int
    log_evidence: float
    negative_sites: bool
    diagnostics: Diagnostics
    _scaling: Scaling
    _conditional: Conditional
    _size: str | None = None  # "exposure" or "trials", if the rows had either
    _noise: NoiseCurve | None = None

    @in_float64
    def latent(self, x: Any) -> Normal:
        """The posterior `.mean` and `.variance` of f, and its `.interval(level)`."""
        points, conditional = self._scaling.apply("x", x), jax.device_put(self._conditional)
        at_points = quick_jit(Conditional.__call__)
        mean, variance = in_blocks(lambda rows: at_points(conditional, self.kernel, rows), points)
        return Normal(mean + self.mean, variance)

    @in_float64
    def predict(self, x: Any, *, exposure: Any = None, trials: Any = None) -> np.ndarray:
        """The likelier label, or else the predictive mean of y: by default, for a size of 1."""
        latent = self.latent(x)
        sizes = targets.sizes(self.likelihood, len(latent.mean), exposure, trials)
        if self.classes is not None and sizes is None:
            return self.classes[(self._probability(latent) > 0.5).astype(int)]
        is_chance = self.likelihood.targets == "labels"
        mean = self._probability(latent) if is_chance else self.likelihood.predictive_mean(*latent)
        return np.array(mean) * (1 if sizes is None else sizes)

    @in_float64
    def probability(self, x: Any) -> Float[np.ndarray, " n"]:
        """The predictive probability of the positive class, `classes[1]`, or of a success."""
        if self.likelihood.targets != "labels":
            raise InputError("probability is for classifiers; use predict or log_predictive")
        return self._probability(self.latent(x))

    @in_float64
    def noise_scale(self, x: Any) -> Float[np.ndarray, " n"]:
        """The scale of a real y's noise at each row; for normal noise, its standard deviation."""
        if not isinstance(self.likelihood, Noise):
            raise InputError("noise_scale needs a likelihood for real values, such as 'gaussian'")
        points = self._scaling.apply("x", x)
        factors = np.ones(len(points)) if self._noise is None else self._noise(points)
        return float(self.likelihood.scale) * factors

    @in_float64
    def interval(self, x: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The (lower, upper) credible interval of the positive class's probability, of the rate,
        or else of f. It leaves out the noise in y."""
        latent = self.latent(x)
        ends = np.array(latent.interval(level))
        if self.likelihood.targets == "labels":
            ends = np.exp(self.likelihood.log_density(jnp.ones(()), jnp.asarray(ends)))
        elif isinstance(self.likelihood, PoissonSquare):
            ends = np.array([square_quantile(*latent, q) for q in central(level)])
        elif isinstance(self.likelihood, Counts):
            ends = np.array(self.likelihood.predictive_mean(*Normal(ends, 0 * ends)))
        return ends[0], ends[1]

    @in_float64
    def log_predictive(
        self, x: Any, y: Any, *, exposure: Any = None, trials: Any = None
    ) -> Float[np.ndarray, " n"]:
        """log p(y_i | x_i, training data) for each row, with f integrated out."""
        classes = self.classes if trials is None else None
        latent, values = self.latent(x), targets.encode(y, self.likelihood, classes)
        same_length(x=latent.mean, y=values)
        sizes = targets.sizes(self.likelihood, len(values), exposure, trials)
        if sizes is None and self._size is not None:
            raise InputError(f"the fit had {self._size}, so give {self._size}= for these rows too")
        if self._noise is not None:
            sizes = self._noise(self._scaling.apply("x", x))
        return self._log_z(targets.with_sizes(values, sizes, self.likelihood), latent)

    @in_float64
    def count_distribution(self, x: Any, *, exposure: Any = None) -> Any:
        """Each row's count as a frozen SciPy negative binomial: `.pmf`, `.interval`, `.rvs`, ...

        It takes the rate to be Gamma distributed, with the posterior's mean and variance.
        """
        from scipy import stats

        if not isinstance(self.likelihood, Counts):
            raise InputError("count_distribution needs a Poisson or negative binomial likelihood")
        latent = self.latent(x)
        mean = np.asarray(self.likelihood.predictive_mean(*latent))
        scale = np.maximum(self.likelihood.rate_variance(*latent) / mean, 1e-9)
        sizes = targets.sizes(self.likelihood, len(mean), exposure, None)
        return stats.nbinom(mean / scale, 1 / (1 + scale * (1 if sizes is None else sizes)))

    def summary(self) -> str:
        """What was fitted and learned, as text."""
        inducing, features = self._conditional.points.shape
        rows: dict[str, Any] = {"likelihood": type(self.likelihood).__name__}
        if self.classes is not None:
            rows["classes"] = "{} (negative), {} (positive)".format(*self.classes)
        rows |= hyperparameters(self.likelihood) | {"kernel": type(self.kernel).__name__}
        rows |= hyperparameters(self.kernel) | {"prior mean": self.mean}
        rows["rows differ in"] = self._size
        if self._noise is not None:
            scales = float(self.likelihood.scale) * in_float64(self._noise)(self._noise.points)  # type: ignore[attr-defined]
            rows["noise"] = f"varies with x, from {scales.min():.4g} to {scales.max():.4g}"
        if inducing != self.rows:
            rows["inducing points"] = inducing
        if not self.negative_sites:
            rows["sites"] = "precisions held at zero or above"
        title = f"Gaussian process, {self.method} fit: {self.rows:,} rows, {features} features"
        return tabulate(title, rows, self.diagnostics)

    def __repr__(self) -> str:
        return f"<{self.summary().splitlines()[0]}>"

    def _probability(self, latent: Normal) -> Float[np.ndarray, " n"]:
        return np.minimum(np.exp(self._log_z(np.ones_like(latent.mean), latent)), 1)

    def _log_z(self, y: Float[np.ndarray, " n"], latent: Normal) -> Float[np.ndarray, " n"]:
        likelihood = Sized(self.likelihood) if y.ndim > 1 else self.likelihood
        return in_blocks(lambda *row: quick_jit(_log_z)(likelihood, *row), y, *latent)


def _log_z(likelihood: Likelihood, y: Array, mean: Array, variance: Array) -> Array:
    return project(likelihood, y, mean, variance, method="ep").log_z
