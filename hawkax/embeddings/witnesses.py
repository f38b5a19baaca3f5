"""Where two samples differ: the posterior of the difference between their embeddings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.summary import tabulate
from hawkax.core.tabular import Scaling, column_names
from hawkax.embeddings.choices import choose
from hawkax.embeddings.learning import KernelPosterior
from hawkax.embeddings.permutation import pool
from hawkax.kernels.host import Rows, gram, times_gram
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.stationary import RBF

_POINTS, _LENGTHSCALES = 200, 16


@dataclass(frozen=True, eq=False, repr=False)
class Witness:
    """The result of `witness`. Call it on points; it is positive where x is the denser."""

    lengthscales: Float[np.ndarray, " k"]
    diagnostics: Diagnostics
    _scaling: Scaling
    _points: Float[np.ndarray, "m d"]
    _variances: Float[np.ndarray, " k"]
    _roots: Float[np.ndarray, "k m m"]
    _scores: Float[np.ndarray, "k m"]

    @in_float64
    def __call__(self, at: Any) -> Normal:
        """The posterior `.mean`, `.variance` and `.interval(level)` at each row."""
        rows, means, variances = self._scaling.apply("at", at), [], []
        for width, prior, root, scores in zip(
            self.lengthscales, self._variances, self._roots, self._scores, strict=True
        ):
            cross = times_gram(RBF(2**0.5 * width, prior), rows, self._points, root.T)
            means.append(cross @ scores)
            variances.append(np.maximum(prior - np.sum(cross**2, axis=1), 0))
        return Normal(np.mean(means, axis=0), np.mean(variances, axis=0) + np.var(means, axis=0))

    def summary(self) -> str:
        """The lengthscale, and where the samples differ most, as text."""
        found = self(self._points)
        k = int(np.argmax(np.abs(found.mean) / (found.std + 1e-300)))
        rows = {
            "lengthscale": float(self.lengthscales.mean()),
            "clearest at": self._points[k].tolist(),
            "value there": f"{found.mean[k]:.3g}, standard deviation {found.std[k]:.2g}",
        }
        return tabulate("Witness function", rows)

    def __repr__(self) -> str:
        return f"<Witness function: lengthscale {self.lengthscales.mean():.4g}>"


@in_float64
def witness(x: Any, y: Any, *, kernel: Any = "learned", seed: int = 0) -> Witness:
    """The posterior of x's embedding less y's.

    Args:
        kernel: "learned", "median", an RBF kernel, or the result of `sample_kernel` on the
            pooled rows, over whose lengthscales the posterior is then averaged.
    """
    (pooled, count), seed = pool(x, y), validate.seed(seed)
    with one_blas_thread():
        widths, points = _lengthscales(kernel, pooled, seed), cluster_centres(pooled, _POINTS, seed)
        parts = [_condition(np.split(pooled, [count]), points, width) for width in widths]
    variances, roots, scores = map(np.array, zip(*parts, strict=True))
    spread, width = np.quantile(pooled, [0, 0.5, 1], axis=0), pooled.shape[1]
    scaling = Scaling(np.zeros(width), np.ones(width), spread, column_names(x))
    diagnostics = Diagnostics(True, 1, "squared score", np.sum(scores**2, axis=1))
    return Witness(widths, diagnostics, scaling, points, variances, roots, scores)


def _lengthscales(kernel: Any, pooled: Rows, seed: int) -> Float[np.ndarray, " k"]:
    if isinstance(kernel, KernelPosterior):
        return kernel.lengthscale.quantile((np.arange(_LENGTHSCALES) + 0.5) / _LENGTHSCALES)
    chosen, *others = choose(kernel, pooled, seed)[0]
    if others or type(chosen) is not RBF or np.size(chosen.lengthscale) > 1:
        raise InputError("a witness needs one RBF kernel with one lengthscale")
    return np.ravel(chosen.lengthscale)


def _condition(samples: list[Rows], points: Rows, width: float) -> tuple[Any, ...]:
    """The prior's variance, the inverse root of the observations' covariance, and their scores.

    The noise has the covariance that the central limit theorem gives the sample embeddings.
    """
    means, noise = [], np.zeros((len(points),) * 2)
    # A region that one sample never reached is uncertain by about one row's worth.
    unreached = gram(RBF(2**0.5 * width), points) + 1e-3 * np.eye(len(points))
    for sample in samples:
        values = times_gram(RBF(width), sample, points, np.eye(len(points)))
        means.append(values.mean(axis=0))
        noise += np.atleast_2d(np.cov(values.T)) / len(sample)
        noise += unreached / len(sample) ** 2
    variance = float(np.mean(means[0] ** 2 + means[1] ** 2)) + 1e-12
    prior = gram(RBF(2**0.5 * width, variance), points)
    root = np.linalg.inv(np.linalg.cholesky(prior + noise + 1e-12 * np.eye(len(points))))
    return variance, root, root @ (means[0] - means[1])
