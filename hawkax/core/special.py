"""Special functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_RATES, _WEIGHTS = 1 - _ROOTS[24:] ** 2, _WEIGHTS[24:]  # the integrand is even in t
_ORDERS = np.arange(1, 15)
_SERIES = np.append((np.cumprod(2.0 * _ORDERS - 1) / _ORDERS)[::-1], 0.0)
_SWITCH = 36.0  # both forms are good to about 1e-13 here


@jax.jit
def expected_log_square(
    mean: Float[ArrayLike, "..."], variance: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """E[log f^2] for f ~ N(mean, variance), elementwise.

    With z = mean^2 / (2 variance), this is `log(variance / 2) - euler_gamma` plus four times the
    integral of Dawson's function up to sqrt(z). Swapping the order of integration gives
    `2 int_0^1 (1 - exp(-z (1 - t^2))) / (1 - t^2) dt`, which Gauss-Legendre quadrature resolves.
    Large z takes the series `log mean^2 - sum_k (2k - 1)!! / k (variance / mean^2)^k`.
    """
    dtype = jnp.result_type(mean, variance, float)
    mean, variance = jnp.broadcast_arrays(jnp.asarray(mean, dtype), jnp.asarray(variance, dtype))
    square = mean**2
    far = square > 2 * _SWITCH * variance
    # Each branch gets harmless inputs where it is unused, or its gradient would be NaN.
    far_square, near_variance = jnp.where(far, square, 1), jnp.where(far, 1, variance)
    ratio = jnp.where(far, variance, 0) / far_square
    series = jnp.log(far_square) - jnp.polyval(_SERIES.astype(dtype), ratio)
    z = jnp.where(far, 0, square) / (2 * near_variance)
    decayed = jnp.expm1(-jnp.tensordot(z, _RATES.astype(dtype), axes=0))
    integral = -2 * decayed @ (_WEIGHTS / _RATES).astype(dtype)
    return jnp.where(far, series, jnp.log(near_variance / 2) - float(np.euler_gamma) + integral)


def square_quantile(mean: ArrayLike, variance: ArrayLike, q: ArrayLike) -> Float[np.ndarray, "..."]:
    """The q-quantile of f^2 for f ~ N(mean, variance), a scaled non-central chi-square."""
    from scipy import stats

    size, deviation = np.abs(np.asarray(mean, float)), np.sqrt(np.asarray(variance, float))
    far = size > 40 * deviation  # f keeps its sign, and SciPy's series would crawl
    near = stats.ncx2.ppf(q, 1, np.where(far, 0, size / deviation) ** 2) * deviation**2
    return np.where(far, np.maximum(size + deviation * stats.norm.ppf(q), 0) ** 2, near)
