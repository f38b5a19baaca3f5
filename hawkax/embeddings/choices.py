"""What the `kernel` argument of a test may be."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.tabular import Scaling
from hawkax.embeddings.learning import LearnedKernel, UnlearnableError, best_mode, in_fixed_order
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.host import Rows
from hawkax.kernels.stationary import RBF

# Multiples of the median distance, and their weights. Most differences are broad.
_WEIGHTS = {1.0: 0.46, 0.42: 0.38, 0.15: 0.05, 0.04: 0.02}
_STRAIGHT = {3.0: 0.5}  # nearly a linear kernel, since a correlation is the commonest dependence
_LEARNED_WEIGHT, _WITHIN_CLUSTERS = 0.09, 100


class Choice(NamedTuple):
    """Kernels for a sample, each one's share of the test's level, and how they were chosen."""

    kernels: list[Kernel]
    weights: Float[np.ndarray, " k"]
    how: str


def in_own_units(
    points: Rows, kernel: Any, standardize: bool | None
) -> tuple[Rows, Callable[[Kernel], Kernel]]:
    """The columns at unit variance, if they are to be; and what takes a kernel back to their units.

    The learned kernel is the paper's, which has one lengthscale for the columns as they are.
    """
    if not isinstance(standardize, bool | np.bool_ | None):
        raise InputError(f"standardize must be True or False, not {standardize!r}")
    is_named = isinstance(kernel, str)
    if not (is_named and kernel != "learned" if standardize is None else standardize):
        return points, lambda own: own
    scaling, scaled = Scaling.learn("x", points)
    scale = scaling.scale if len(scaling.scale) > 1 else scaling.scale[0]
    # Rounding must not depend on the units either, as it could break a tie the other way.
    return scaled.round(10), lambda own: RBF(own.lengthscale * scale) if is_named else own  # type: ignore[attr-defined]


def choose(kernel: Any, points: Rows, seed: int, *, paired: bool = False) -> Choice:
    """No choice depends on the rows' order."""
    if not isinstance(kernel, str):
        given = kernel.kernel if isinstance(kernel, LearnedKernel) else require_kernel(kernel)
        return Choice([given], np.ones(1), "given")
    learned = None
    if validate.choice("kernel", kernel, ("learned", "median", "combined")) != "median":
        with contextlib.suppress(UnlearnableError):
            learned = best_mode(points, None, 1.0, seed)
    if kernel == "learned" and learned is not None:
        return Choice([learned.kernel], np.ones(1), kernel)
    median = median_distance(in_fixed_order(points))
    if kernel != "combined":
        return Choice([RBF(median)], np.ones(1), "median")
    ladder = _WEIGHTS | (_STRAIGHT if paired else {})
    widths = [median * width for width in ladder] + ([learned.lengthscale] if learned else [])
    weights = np.array([*ladder.values(), _LEARNED_WEIGHT][: len(widths)])
    # A wide kernel sees nothing of tight clusters' shapes, and a narrow one sees them move as well.
    weights[np.less(widths, _cluster_size(points, median))] *= _WITHIN_CLUSTERS
    return Choice([RBF(width) for width in widths], weights / weights.sum(), kernel)


def _cluster_size(points: Rows, median: float) -> float:
    """The least distance whose doubling brings in few more pairs, if there is one; or else 0."""
    from scipy.spatial.distance import pdist

    distances, radii = (
        pdist(in_fixed_order(points)[:: 1 + len(points) // 500]),
        median / 2 ** np.arange(1.5, 7, 0.5),
    )
    within, doubled = np.searchsorted(np.sort(distances[distances > 0]), [radii, 2 * radii])
    level = (doubled < 1.25 * within) & (within > 20 + 0.005 * len(distances))
    return float(radii[level].min()) if level.any() else 0.0
