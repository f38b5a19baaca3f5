"""MMD and HSIC, for one arrangement of the rows and for many at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hawkax.kernels import host
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import Rows

# From orderings of the rows, one to a row, to the statistic under each.
Permuted = Callable[[Int[np.ndarray, "b n"]], Float[Array, " b"]]
_PROJECTED_ROWS = 500


def mmd(x: Float[ArrayLike, "n ..."], y: Float[ArrayLike, "m ..."], kernel: Kernel) -> Array:
    """The unbiased estimate of the squared maximum mean discrepancy (Gretton et al., 2012)."""
    within = [(g.sum() - jnp.trace(g)) / (len(g) * (len(g) - 1.0)) for g in (kernel(x), kernel(y))]
    return within[0] + within[1] - 2 * kernel(x, y).mean()


def hsic(
    x: Float[ArrayLike, "n ..."], y: Float[ArrayLike, "n ..."], kernel_x: Kernel, kernel_y: Kernel
) -> Array:
    """tr(K H L H) / n^2, the Hilbert-Schmidt independence criterion (Gretton et al., 2005)."""
    return jnp.mean(_centred(kernel_x(x)) * kernel_y(y))


def permuted_mmd(pooled: Rows, first: int, kernel: Kernel, rank: int | None, seed: int) -> Permuted:
    """A row is in the first sample when its entry in an ordering is below `first`."""
    if rank is None:
        gram = host.device_gram(kernel, pooled)
        return lambda orders: _dense_mmd(gram, orders < first)
    features = jax.device_put(host.leading_features(kernel, pooled, rank, seed))
    return lambda orders: _feature_mmd(features, orders < first)


def permuted_hsic(
    x: Rows, y: Rows, kernels: tuple[Kernel, Kernel], rank: int | None, seed: int
) -> Permuted:
    """An ordering is applied to the rows of `y`."""
    sides = list(zip(kernels, (x, y), strict=True))
    if rank is None:
        # Where incomplete Cholesky ends early it is exact, and much faster than moving n^2 entries.
        width = 1 << (4 * int(len(x) ** 0.5)).bit_length()
        factors = [host.factor(*side, width) for side in sides]
        if any(f.shape[1] == width and f[:, -1].any() for f in factors):
            grams = [host.device_gram(*side) for side in sides]
            return lambda orders: _dense_hsic(*grams, orders)
        features = jax.device_put([f - f.mean(axis=0) for f in factors])
    else:
        features = [jax.device_put(host.leading_features(*side, rank, seed)) for side in sides]
    return lambda orders: _feature_hsic(*features, orders)


def permuted_pairs(
    x: Rows, y: Rows, of_x: list[Kernel], of_y: list[Kernel], rank: int, seed: int
) -> Callable[[Int[np.ndarray, "b n"]], Float[Array, "b pairs"]]:
    """HSIC for every pair of kernels. A side's share one basis, so one product serves them all."""
    sides = jax.device_put((*_in_basis(x, of_x, rank, seed), *_in_basis(y, of_y, rank, seed)))
    return lambda orders: _shared_hsic(*sides, orders)


def _in_basis(points: Rows, kernels: list[Kernel], rank: int, seed: int) -> tuple[Rows, np.ndarray]:
    """Orthonormal functions, and each kernel as a matrix on them, whatever the rows' order."""
    order = np.lexsort(points.T)
    features = host.leading_features(sum(kernels[1:], kernels[0]), points[order], rank, seed)
    sizes = features.std(axis=0)
    basis = features / np.where(sizes > 1e-6 * sizes.max(), sizes, np.inf)
    some = slice(None, None, 1 + len(points) // _PROJECTED_ROWS)
    sample, rows = basis[some] - basis[some].mean(axis=0), points[order][some]
    dual = sample @ np.linalg.inv(sample.T @ sample + 1e-3 * len(rows) * np.eye(len(sizes)))
    matrices = [dual.T @ host.times_gram(kernel, rows, rows, dual) for kernel in kernels]
    return basis[np.argsort(order)], np.array(matrices)


def _centred(gram: Array) -> Array:
    means = gram.mean(axis=0)
    return gram - jnp.add.outer(means, means) + means.mean()


def _mmd_from_sums(first: Array, within: Array, totals: Array, own: Array) -> Array:
    """`within` sums the Gram matrix over the first sample, and `totals` sums each of its rows."""
    n, touching, diagonal = first.sum(axis=1), first @ totals, first @ own
    m, others = first.shape[1] - n, totals.sum() - 2 * touching + within
    apart = (within - diagonal) / (n * (n - 1)) + (others - own.sum() + diagonal) / (m * (m - 1))
    return apart - 2 * (touching - within) / (n * m)


@jax.jit
def _dense_mmd(gram: Array, members: Array) -> Array:
    first = members.astype(gram.dtype)
    within = jnp.sum(first @ gram * first, axis=1)
    return _mmd_from_sums(first, within, gram.sum(axis=1), jnp.diag(gram))


@jax.jit
def _feature_mmd(features: Array, members: Array) -> Array:
    first, own = members.astype(features.dtype), jnp.einsum("nr,nr->n", features, features)
    within = jnp.sum((first @ features) ** 2, axis=1)
    return _mmd_from_sums(first, within, jnp.zeros_like(own), own)  # the features are centred


@jax.jit
def _dense_hsic(gram_x: Array, gram_y: Array, orders: Array) -> Array:
    centred = _centred(gram_x)

    def one(order: Array) -> Array:
        # Whole rows move quickly, and K's by the inverse ordering stand in for L's columns.
        return jnp.mean(centred[jnp.argsort(order)].T * gram_y[order])

    return jax.lax.map(one, orders)


@jax.jit
def _feature_hsic(features_x: Array, features_y: Array, orders: Array) -> Array:
    columns = features_x.T / len(features_x)
    return jax.lax.map(lambda order: jnp.sum((columns @ features_y[order]) ** 2), orders)


@jax.jit
def _shared_hsic(x: Array, of_x: Array, y: Array, of_y: Array, orders: Array) -> Array:
    columns, flat = x.T / len(x), of_y.reshape(len(of_y), -1)

    def one(order: Array) -> Array:
        cross = columns @ y[order]
        return (((of_x @ cross).mT @ cross).reshape(len(of_x), -1) @ flat.T).ravel()

    return jax.lax.map(one, orders)
