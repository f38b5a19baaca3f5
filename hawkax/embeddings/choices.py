"""What the `kernel` argument of a test may be."""

from typing import Any

from hawkax.core import validate
from hawkax.embeddings.learning import LearnedKernel, UnlearnableError, best_mode, in_fixed_order
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.host import Rows
from hawkax.kernels.stationary import RBF

_OCTAVES = range(-5, 2)


def choose(kernel: Any, points: Rows, seed: int) -> tuple[list[Kernel], str]:
    """The kernels for a sample, and how they were chosen. Neither depends on the rows' order."""
    if isinstance(kernel, LearnedKernel):
        return [kernel.kernel], "given"
    if not isinstance(kernel, str):
        return [require_kernel(kernel)], "given"
    if validate.choice("kernel", kernel, ("learned", "median", "combined")) == "learned":
        try:
            return [best_mode(points, None, 1.0, seed).kernel], kernel
        except UnlearnableError:
            kernel = "median"
    width = median_distance(in_fixed_order(points))
    return [RBF(width * 2.0**k) for k in (_OCTAVES if kernel == "combined" else [0])], kernel
