"""Gram matrices for NumPy code: small ones in NumPy, and the rest on the device, in blocks."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from hawkax.core.blocks import in_blocks, sum_blocks
from hawkax.core.compiling import namespace
from hawkax.core.team import SOLO, Team
from hawkax.kernels.base import Kernel, Product, Sum
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.low_rank import incomplete_cholesky
from hawkax.kernels.stationary import RBF, InverseMultiquadric, Laplacian, Matern, at_difference

Rows = Float[np.ndarray, "n d"]

_SMALL = 2**18  # differences, which NumPy gets through in far less time than compiling takes


def gram(kernel: Kernel, x: Float[Any, "n d"]) -> Float[Any, "n n"]:
    """`kernel(x)`, in NumPy unless it is being traced."""
    found = _in_numpy(kernel, x[:, None], x[None])
    found = device_gram(kernel, x) if found is None else found
    return found if isinstance(found, jax.core.Tracer) else np.asarray(found)


def paired(kernel: Kernel, x: Rows, y: Rows) -> Float[np.ndarray, " n"]:
    """The kernel between each row of `x` and that of `y`."""
    found = _in_numpy(kernel, x, y)
    return in_blocks(Partial(_paired, kernel), x, y) if found is None else found


def gram_loadings(kernel: Kernel, values: Rows, x: Rows, points: Rows, team: Team) -> np.ndarray:
    """`values.T @ kernel(x, points)`, over this process's rows."""
    if team.mesh is None and (found := _in_numpy(kernel, x[:, None], points[None])) is not None:
        return values.T @ found
    return sum_blocks(Partial(_loadings, kernel, points), values, x, team=team)


def times_gram(
    kernel: Kernel, x: Rows, points: Rows, right: np.ndarray, team: Team = SOLO
) -> np.ndarray:
    """`kernel(x, points) @ right`, in blocks."""
    if team.mesh is None and (found := _in_numpy(kernel, x[:, None], points[None])) is not None:
        return found @ right
    return in_blocks(Partial(_product, kernel, points, right), x, team=team)


def times_small_gram(kernel: Kernel, x: Rows, points: Rows, right: np.ndarray) -> np.ndarray:
    """`times_gram` in blocks that need no compiling, for some thousands of rows."""
    blocks = np.array_split(x, 1 + len(x) // max(_SMALL // points.size - 1, 1))
    return np.concatenate([times_gram(kernel, block, points, right) for block in blocks])


def whitening(kernel: Kernel, points: Rows) -> Float[np.ndarray, "m m"]:
    """W such that `kernel(x, points) @ W` are Nyström features. Null directions get zeros."""
    values, vectors = np.linalg.eigh(gram(kernel, points))
    return vectors / np.sqrt(np.where(values > 1e-10 * values[-1], values, np.inf))


def factor(kernel: Kernel, x: Rows, rank: int) -> Rows:
    """The incomplete Cholesky factor, cut to a power of two in width if it ends early."""
    columns = np.asarray(incomplete_cholesky(kernel, jax.device_put(x), min(rank, len(x))))
    used = int(columns.any(axis=0).sum())
    return columns[:, : max(16, 1 << (used - 1).bit_length())]


def leading_features(kernel: Kernel, x: Rows, rank: int, seed: int) -> Rows:
    """Up to `rank` centred features that hold most of the kernel, in time linear in the rows."""
    points = cluster_centres(x, max(rank, 200), seed)
    whiten = whitening(kernel, points)
    sample = times_gram(kernel, x[:: 1 + len(x) // 8192], points, whiten)
    axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))[1][:, -rank:]
    features = times_gram(kernel, x, points, whiten @ axes)
    features -= features.mean(axis=0)
    return features


def _in_numpy(kernel: Kernel, x: Any, y: Any) -> Any:
    """The kernel between points that broadcast, or None if that is work for the device."""
    plain = namespace(x, y, *vars(kernel).values()) is np and x.shape[-1] == y.shape[-1]
    if not plain or np.broadcast(x, y).size > _SMALL:
        return None
    if type(kernel) in (RBF, Matern, Laplacian, InverseMultiquadric):  # a subclass is JAX code
        return at_difference(kernel, np.subtract(x, y, dtype=float))  # type: ignore[arg-type]
    if type(kernel) is Sum or type(kernel) is Product:
        left, right = (_in_numpy(part, x, y) for part in (kernel.left, kernel.right))
        if left is not None and right is not None:
            return left + right if type(kernel) is Sum else left * right
    return None


@eqx.filter_jit
def _paired(kernel: Kernel, x: Array, y: Array) -> Array:
    return jax.vmap(kernel.evaluate)(x, y)


@eqx.filter_jit
def _loadings(kernel: Kernel, points: Array, values: Array, x: Array) -> Array:
    return values.T @ kernel(x, points)


@eqx.filter_jit
def _product(kernel: Kernel, points: Rows, right: np.ndarray, x: Array) -> Array:
    return kernel(x, points) @ right


device_gram = eqx.filter_jit(Kernel.__call__)
