"""A zero-mean Gaussian prior times Gaussian sites exp(shift f - precision f^2 / 2).

Sites are an array with one row per point: its precision, then its shift. `Dense` is the faster
form, and needs precisions of at least zero. `LowRank` takes any sign, and inducing points.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkax.core.linalg import inverse_root, invert_lower, log_determinant, stable_cholesky
from hawkax.core.precision import exact_products
from hawkax.kernels.base import Kernel

Sites = Float[Array, "n 2"]


class Marginals(NamedTuple):
    """The posterior at the data. With K the prior covariance and T the sites' precisions:

    `weights` is K^-1 mean; `kept` is 1 - T variance, the share of each marginal precision that
    its own site did not bring; `log_det` is log det(I + T K).
    """

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    weights: Float[Array, " n"]
    kept: Float[Array, " n"]
    log_det: Float[Array, ""]

    def cavity(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The mean and variance of each marginal with its site divided out."""
        variance = self.variance / self.kept
        return self.mean - variance * self.weights, variance


class Conditional(eqx.Module):
    """The posterior anywhere: with k = kernel(points, x), the mean is `weights @ k` and the
    variance `kernel(x, x) - |explained @ k|^2 + |restored @ k|^2`."""

    points: Float[Array, "m d"]
    weights: Float[Array, " m"]
    explained: Float[Array, "m m"]
    restored: Float[Array, "k m"]

    def leading(self, count: int) -> "Conditional":
        """The same posterior, if the points after these first ones have no sites."""
        explained, restored = self.explained[:count, :count], self.restored[:count, :count]
        return Conditional(self.points[:count], self.weights[:count], explained, restored)

    def __call__(self, kernel: Kernel, x: Float[Array, "n d"]) -> tuple[Array, Array]:
        cross, prior = kernel(self.points, x), kernel.diagonal(x)
        lost, back = (jnp.sum((a @ cross) ** 2, axis=0) for a in (self.explained, self.restored))
        floor = jnp.finfo(cross.dtype).eps * prior
        return self.weights @ cross, jnp.maximum(prior - lost, 0) + jnp.maximum(back, floor)


class Dense(eqx.Module):
    """The exact prior at `points`, worked through B = I + T^(1/2) K T^(1/2)."""

    points: Float[Array, "n d"]
    covariance: Float[Array, "n n"]

    def __init__(self, kernel: Kernel, x: Float[Array, "n d"]) -> None:
        self.points, self.covariance = x, kernel(x, x)

    def marginals(self, sites: Sites) -> Marginals:
        """The posterior at the points."""
        return _dense_marginals(self.covariance, sites[:, 0], sites[:, 1])

    def conditional(self, sites: Sites) -> Conditional:
        """The posterior anywhere."""
        root, inverse, _ = _factorise(self.covariance, sites[:, 0])
        weights = root * (inverse @ (sites[:, 1] / root) @ inverse)
        return Conditional(self.points, weights, inverse * root[None], inverse[:0])


def _factorise(covariance: Array, precision: Array) -> tuple[Array, Array, Array]:
    """T^(1/2), and what `inverse_root` gives for B."""
    # Cholesky keeps the relative accuracy of a row scaled by a tiny root, so that root can be
    # divided out again. The floor only keeps it off zero.
    floor = jnp.finfo(covariance.dtype).eps ** 2 / jnp.mean(jnp.diag(covariance))
    root = jnp.sqrt(jnp.maximum(precision, floor))
    return root, *inverse_root(jnp.outer(root, root) * covariance)


def _summarise(
    covariance: Array, shift: Array, root: Array, inverse: Array, gains: Array
) -> Marginals:
    weights = root * (inverse @ (shift / root) @ inverse)
    below = jnp.ones_like(root) @ jnp.tril(inverse, -1) ** 2
    kept = 1 / (1 + gains) + below
    # This is 1 - kept, without the subtraction that would lose a weak site altogether.
    variance = (gains / (1 + gains) - below) / root**2
    mean = jnp.where(kept < 0.5, (shift - weights) / root**2, covariance @ weights)
    return Marginals(mean, variance, weights, kept, jnp.sum(jnp.log1p(gains)))


@eqx.filter_custom_jvp
def _dense_marginals(covariance: Array, precision: Array, shift: Array) -> Marginals:
    return _summarise(covariance, shift, *_factorise(covariance, precision))


@_dense_marginals.def_jvp
@exact_products
def _response(
    primals: tuple[Array, ...], tangents: tuple[Array | None, ...]
) -> tuple[Marginals, Marginals]:
    """Once B is inverted, the response to the sites costs n^2, so an implicit gradient is cheap."""
    (covariance, precision, shift), d_covariance = primals, tangents[0]
    d_precision, d_shift = (jnp.zeros_like(shift) if t is None else t for t in tangents[1:])
    root, inverse, gains = _factorise(covariance, precision)
    at, solved = _summarise(covariance, shift, root, inverse, gains), inverse.T @ inverse
    posterior = jnp.fill_diagonal(-solved / jnp.outer(root, root), at.variance, inplace=False)
    push = d_shift - at.mean * d_precision
    mean, variance = posterior @ push, -(posterior**2) @ d_precision
    log_det = at.variance @ d_precision
    if d_covariance is not None:
        carry = solved * jnp.outer(1 / root, root)  # (I + K T)^-1
        mean += carry @ (d_covariance @ at.weights)
        variance += jnp.sum((carry @ d_covariance) * carry, axis=1)
        log_det += jnp.sum(solved * jnp.outer(root, root) * d_covariance)
    kept = -d_precision * at.variance - precision * variance
    return at, Marginals(mean, variance, push - precision * mean, kept, log_det)


class LowRank(eqx.Module):
    """f = features @ w + independent noise of variance `residual`, with w ~ N(0, I).

    On inducing points this is the FITC prior (Snelson and Ghahramani, 2006). On the data's own
    points it is the exact prior, but for the jitter of one Cholesky factor.
    """

    points: Float[Array, "m d"]
    factor: Float[Array, "m m"]
    features: Float[Array, "n m"]
    residual: Float[Array, " n"]

    def __init__(
        self, kernel: Kernel, x: Float[Array, "n d"], inducing: Float[Array, "m d"] | None
    ) -> None:
        self.points = x if inducing is None else inducing
        self.factor = stable_cholesky(kernel(self.points, self.points))
        if inducing is None:
            self.features, self.residual = self.factor, jnp.zeros(len(x), x.dtype)
        else:
            self.features = kernel(x, inducing) @ invert_lower(self.factor).T
            self.residual = jnp.maximum(kernel.diagonal(x) - jnp.sum(self.features**2, axis=1), 0)

    def weight_posterior(self, sites: Sites) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """The mean of w, and the lower triangular R for which its covariance is R^T R."""
        precision, shift = (sites / (1 + sites[:, :1] * self.residual[:, None])).T
        hessian = self.features.T @ (precision[:, None] * self.features)
        root = inverse_root(hessian)[0]
        return root @ (shift @ self.features) @ root, root

    def marginals(self, sites: Sites) -> Marginals:
        """The posterior at the data. It is NaN if the sites leave it improper."""
        mean, root = self.weight_posterior(sites)
        variance = jnp.sum((self.features @ root.T) ** 2, axis=1)
        local = with_residual(sites, self.residual, self.features @ mean, variance)
        return local._replace(log_det=local.log_det - log_determinant(root))

    def conditional(self, sites: Sites) -> Conditional:
        """The posterior anywhere."""
        mean, root = self.weight_posterior(sites)
        whiten = invert_lower(self.factor)
        return Conditional(self.points, mean @ whiten, whiten, root @ whiten)


def with_residual(sites: Sites, residual: Array, mean: Array, variance: Array) -> Marginals:
    """Marginals of f from those of `features @ w`. `log_det` holds the residuals' part only."""
    (precision, shift), share = sites.T, 1 / (1 + sites[:, 0] * residual)
    return Marginals(
        share * (mean + residual * shift),
        share * (residual + share * variance),
        share * (shift - precision * mean),
        share * (1 - share * precision * variance),
        -jnp.sum(jnp.log(share)),
    )
