"""Gram matrices for NumPy code: each is computed on the device, by one compiled call a block."""

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from hawkax.core.blocks import in_blocks
from hawkax.core.team import SOLO, Team
from hawkax.kernels.base import Kernel
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.low_rank import incomplete_cholesky

Rows = Float[np.ndarray, "n d"]


def times_gram(
    kernel: Kernel, x: Rows, points: Rows, right: np.ndarray, team: Team = SOLO
) -> np.ndarray:
    """`kernel(x, points) @ right`, in blocks."""
    return in_blocks(Partial(_product, kernel, points, right), x, team=team)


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


@eqx.filter_jit
def _product(kernel: Kernel, points: Rows, right: np.ndarray, x: Array) -> Array:
    return kernel(x, points) @ right


gram = eqx.filter_jit(Kernel.__call__)
