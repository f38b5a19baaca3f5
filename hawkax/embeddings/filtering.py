"""A filter for a state-space model that is known only through a training run."""

import itertools
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.precision import exact_products, in_float64, one_blas_thread
from hawkax.core.summary import hyperparameters, tabulate
from hawkax.core.tabular import Scaling, flattened, same_length
from hawkax.embeddings import rule
from hawkax.embeddings.bayes import checked_rank
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.host import Rows
from hawkax.kernels.low_rank import incomplete_cholesky
from hawkax.kernels.nonstationary import Trace
from hawkax.kernels.stationary import RBF

_WIDTHS, _EPSILONS, _MOST_SCORED = (0.25, 0.5, 1.0, 2.0), (1e-5, 1e-4, 1e-3, 1e-2), 300


class FilterModel(eqx.Module):
    """The pure filter. A belief is a vector of weights on the training states but the last."""

    kernel_y: Kernel
    observations: Float[Array, "t e"]
    seen: Float[Array, "t r"]
    features: Float[Array, "t r"]
    forward: Float[Array, "t r"]
    delta: Float[Array, ""]

    @classmethod
    @exact_products
    def create(
        cls,
        kernel_x: Kernel,
        kernel_y: Kernel,
        states: Any,
        observations: Any,
        epsilon: Any,
        rank: int,
    ) -> "FilterModel":
        """From one run, with a row per step. The conditioning's penalty is `2 epsilon`."""
        features = incomplete_cholesky(kernel_x, states, rank)
        before = features[:-1]
        ridge = (len(states) - 1) * epsilon * jnp.eye(rank, dtype=features.dtype)
        weigh = jnp.linalg.solve(before.T @ before + ridge, before.T).T
        # An embedding becomes weights on the states, which move to their successors, whose
        # embedding becomes weights on the states again.
        forward = weigh @ (features[1:].T @ weigh)
        seen = incomplete_cholesky(kernel_y, observations[:-1], rank)
        return cls(kernel_y, observations[:-1], seen, before, forward, 2 * jnp.asarray(epsilon))

    @exact_products
    def init(self) -> Float[Array, " t"]:
        """The belief before any observation: the training run's own distribution."""
        return jnp.full(len(self.seen), 1 / len(self.seen), self.seen.dtype)

    @exact_products
    def step(
        self, belief: Float[Array, " t"], observation: Float[Array, " e"]
    ) -> Float[Array, " t"]:
        """Predict one step, then condition. It costs t rank^2."""
        # Negative prior weights would feed back and grow, so they are cut to zero.
        prior = _normalised(jnp.maximum(self.forward @ (belief @ self.features), 0), self.init())
        right = prior[:, None] * self.seen
        moment = self.seen.T @ right
        asked = self.kernel_y(self.observations, observation[None])[:, 0]
        system = moment @ moment + self.delta * jnp.eye(len(moment), dtype=moment.dtype)
        return _normalised(right @ jnp.linalg.solve(system, asked @ right), prior)


def _normalised(weights: Array, fallback: Array) -> Array:
    """Weights that sum to 1; or the fallback, if an observation is like none in the training."""
    usable = weights.sum() > 1e-3 * jnp.abs(weights).sum() + jnp.finfo(weights.dtype).tiny ** 0.5
    return jnp.where(usable, weights / jnp.where(usable, weights.sum(), 1), fallback)


@dataclass(frozen=True, eq=False, repr=False)
class KernelFilter:
    """The result of `kernel_filter`."""

    kernel_x: Kernel
    kernel_y: Kernel
    epsilon: float
    rank: int
    diagnostics: Diagnostics
    _scaling_x: Scaling
    _scaling_y: Scaling
    _states: Float[np.ndarray, "t d"]
    _observations: Float[np.ndarray, "t e"]
    _shape: list[int]

    @in_float64
    def filter(self, observations: Any, *, estimate: str = "mean") -> Float[np.ndarray, "k ..."]:
        """The state at each step of a new run, given the observations up to that step.

        Args:
            estimate: "mean", or "preimage" for the one state that best stands for the belief.
                With the trace kernel on square matrices, that is the nearest rotation.
        """
        validate.choice("estimate", estimate, ("mean", "preimage"))
        new = self._scaling_y.apply("observations", flattened(observations)[0])
        square = len(self._shape) == 2 and self._shape[0] == self._shape[1]
        rotations = estimate == "preimage" and isinstance(self.kernel_x, Trace) and square
        if estimate == "preimage" and not rotations and not isinstance(self.kernel_x, RBF):
            raise InputError("a preimage needs an RBF kernel_x, or the trace kernel on rotations")
        training = (self.kernel_x, self.kernel_y, self._states, self._observations)
        with one_blas_thread():
            found = _run(
                *training,
                np.asarray(self.epsilon),
                self.rank,
                new,
                estimate == "preimage" and not rotations,
            )
            states = self._scaling_x.restore(np.asarray(found)).reshape(-1, *self._shape)
        return nearest_rotations(states) if rotations else states

    def summary(self) -> str:
        """What was chosen, as text."""
        kernels = {"states": self.kernel_x, "observations": self.kernel_y}
        rows = {
            f"{name} width": hyperparameters(k).get("lengthscale") for name, k in kernels.items()
        }
        rows |= {"epsilon": self.epsilon, "rank": self.rank}
        return tabulate(f"Kernel Bayes filter: {len(self._states):,} steps", rows, self.diagnostics)

    def __repr__(self) -> str:
        return f"<Kernel Bayes filter: {len(self._states):,} steps>"


@in_float64
def kernel_filter(
    states: Any,
    observations: Any,
    *,
    kernel_x: Kernel | None = None,
    kernel_y: Kernel | None = None,
    epsilon: float | None = None,
    rank: int | None = 64,
) -> KernelFilter:
    """Learn a filter from one run in which the states were seen (Fukumizu, Song and Gretton, 2011).

    What is not given is chosen by training on the run's first half and filtering its second.

    Args:
        states, observations: a row, a matrix or an image for each step.
        kernel_x, kernel_y: on the columns as they are. By default RBF kernels on standardised
            columns, at one multiple of their median distances.
        rank: of incomplete Cholesky; None for the exact filter.
    """
    (flat_x, shape), (flat_y, frame) = flattened(states), flattened(observations)
    scaling_x, x = Scaling.learn(
        "states", flat_x, standardize=kernel_x is None, jointly=len(shape) > 1
    )
    scaling_y, y = Scaling.learn(
        "observations", flat_y, standardize=kernel_y is None, jointly=len(frame) > 1
    )
    same_length(states=x, observations=y)
    rank, half = checked_rank(rank, len(x), 10), len(x) // 2
    kernel_x, kernel_y = (
        None if given is None else require_kernel(given, name)
        for name, given in (("kernel_x", kernel_x), ("kernel_y", kernel_y))
    )
    size_x, size_y = median_distance(x), median_distance(y)
    widths = _WIDTHS[:1] if kernel_x and kernel_y else _WIDTHS
    pairs = [(kernel_x or RBF(w * size_x), kernel_y or RBF(w * size_y)) for w in widths]
    epsilons = _EPSILONS if epsilon is None else [validate.positive("epsilon", epsilon)]
    grid, scored = list(itertools.product(pairs, epsilons)), slice(half, half + _MOST_SCORED)

    def error(kernels: tuple[Kernel, Kernel], epsilon: float) -> float:
        found = _run(
            *kernels, x[:half], y[:half], np.asarray(epsilon), min(rank, half), y[scored], False
        )
        return float(np.mean((np.asarray(found) - x[scored]) ** 2))

    with one_blas_thread():
        errors = np.nan_to_num([error(*point) for point in grid], nan=np.inf)
    kernels, chosen = grid[errors.argmin()]
    diagnostics = Diagnostics(True, len(grid), "held-out error", errors.min()[None])
    diagnostics.check()
    shape = shape or (() if np.ndim(states) == 1 else x.shape[1:])
    return KernelFilter(
        *kernels, chosen, rank, diagnostics, scaling_x, scaling_y, x, y, list(shape)
    )


def nearest_rotations(matrices: Float[np.ndarray, "k d d"]) -> Float[np.ndarray, "k d d"]:
    """The rotation nearest each matrix in the Frobenius norm."""
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.linalg.det(left @ right)[:, None]
    return left @ right


@eqx.filter_jit
def _run(
    kernel_x: Kernel,
    kernel_y: Kernel,
    x: Rows,
    y: Rows,
    epsilon: Any,
    rank: int,
    new: Rows,
    preimage: bool,
) -> Array:
    model, states = FilterModel.create(kernel_x, kernel_y, x, y, epsilon, rank), jnp.asarray(x[:-1])

    def advance(belief: Array, observation: Any) -> tuple[Array, Array]:
        belief = model.step(belief, observation)
        return belief, rule.preimage(kernel_x, states, belief) if preimage else belief @ states

    return jax.lax.scan(advance, model.init(), new)[1]
