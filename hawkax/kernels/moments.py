"""The maximum moment restriction, as a test that residuals have mean zero given some variables."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.kernels.base import Kernel
from hawkax.kernels.host import gram, times_small_gram

_NULL_DRAWS = 4000


def moment_norm(features: Float[Any, "n m"], residuals: Float[Any, "n q"]) -> Any:
    """The sum of r_i . r_j kernel(z_i, z_j), for a kernel that these features of z give."""
    return ((features.T @ residuals) ** 2).sum()


def moment_test(
    residuals: Float[np.ndarray, "n q"],
    z: Float[np.ndarray, "n d"],
    kernel: Kernel,
    landmarks: Float[np.ndarray, "m d"],
    rng: np.random.Generator,
    fitted: Float[np.ndarray, "n k"] | None = None,
) -> float:
    """The p-value of E[residuals | z] = 0 (Muandet, Jitkrittum and Kübler, 2020).

    The rows may be a series in which each residual has mean zero given all that came before. The
    null is that of the wild bootstrap, with normal weights.

    Args:
        fitted: orthonormal directions in which a fit has already made the residuals small. They are
            taken out of the features, as in Neyman's C(alpha) test, which would otherwise be blind.
    """
    sizes, axes = np.linalg.eigh(gram(kernel, landmarks))
    kept = sizes > 1e-6 * sizes[-1]
    features = times_small_gram(kernel, z, landmarks, axes[:, kept] / np.sqrt(sizes[kept]))
    if fitted is not None:
        features = features - fitted @ (fitted.T @ features)
    scores = (features[:, :, None] * residuals[:, None]).reshape(len(z), -1)
    variances = np.linalg.eigvalsh(scores.T @ scores)
    null = rng.chisquare(1, (_NULL_DRAWS, len(variances))) @ variances
    return float((1 + np.sum(null >= moment_norm(features, residuals))) / (1 + _NULL_DRAWS))
