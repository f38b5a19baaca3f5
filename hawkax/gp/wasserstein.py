"""The Wasserstein distance between two distributions on the line."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core import validate
from hawkax.core.errors import InputError

Distribution = Callable[[Float[Array, " k"]], Float[Array, " k"]] | Float[ArrayLike, " n"]


def wasserstein_distance(first: Distribution, second: Distribution, *, p: float = 2) -> Array:
    """W_p = (int_0^1 |Q_first(u) - Q_second(u)|^p du)^(1/p), for quantile functions Q.

    Each side is a sample, or its quantile function, which is called on a 1-d array. The result
    is exact for two samples. Tails beyond what the dtype can tell from 1 are left out.
    """
    if validate.positive("p", p) < 1:
        raise InputError(f"p must be at least 1, not {p}")
    sides = [
        side if callable(side) else jnp.sort(jnp.ravel(jnp.asarray(side)))
        for side in (first, second)
    ]
    sizes = [len(side) for side in sides if not callable(side)]
    if 0 in sizes:
        raise InputError("a sample must hold at least one value")
    dtype = jnp.result_type(*(side for side in sides if not callable(side)), float)
    edges = [np.arange(size + 1) / size for size in sizes]
    if len(sizes) < 2:
        tail = np.geomspace(4 * float(jnp.finfo(dtype).eps), 0.01, 60)
        edges += [tail, np.linspace(0.01, 0.99, 197), 1 - tail]
    cuts = np.unique(np.concatenate(edges))
    roots, weights = np.polynomial.legendre.leggauss(1 if len(sizes) == 2 else 6)
    levels = (cuts[:-1, None] + np.outer(np.diff(cuts), (roots + 1) / 2)).ravel()
    one, other = (
        side(jnp.asarray(np.minimum(levels, 1 - jnp.finfo(dtype).eps), dtype))
        if callable(side)
        else side[np.minimum(levels * len(side), len(side) - 1).astype(int)].astype(dtype)
        for side in sides
    )
    cost = jnp.abs(one - other) ** p @ np.outer(np.diff(cuts), weights / 2).ravel().astype(dtype)
    # The root has no derivative at 0, where the distance is least: report 0 there, not NaN.
    return jnp.where(cost == 0, 0, jnp.where(cost == 0, 1, cost) ** (1 / p))
