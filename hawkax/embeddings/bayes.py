"""Bayes' rule from samples alone, with its kernels and penalties chosen from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.blocks import in_blocks
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.summary import hyperparameters, tabulate
from hawkax.core.tabular import Scaling, as_matrix, same_length
from hawkax.embeddings import rule
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.host import Rows, factor, times_gram
from hawkax.kernels.stationary import RBF

_WIDTHS, _DELTAS, _FOLDS = (0.125, 0.25, 0.5, 1, 2, 4), 10.0 ** np.arange(-13, 0), 5
_REGION = 0.2  # of the volume within the median distance
_FAINT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class KernelBayes:
    """The result of `kernel_bayes`. Its methods take observations of y, one to a row.

    A result has one row per observation, and loses its column axis if x had none.

    `kernel_y` and `delta` give the posterior mean. The rest of the posterior, such as its spread
    and its modes, may have a kernel and a penalty of its own.
    """

    x: Float[np.ndarray, "n ..."]
    kernel_x: Kernel
    kernel_y: Kernel
    epsilon: float
    delta: float
    diagnostics: Diagnostics
    _scaling_x: Scaling
    _scaling_y: Scaling
    _y: Float[np.ndarray, "n e"]
    _prior: Float[np.ndarray, " n"]
    _left: Float[np.ndarray, "n r+s"]
    _right: Float[np.ndarray, "n r"]
    _narrows: bool = False
    _rest_kernel: Kernel | None = None
    _rest_right: Float[np.ndarray, "n s"] | None = None

    def weights(self, observed: Any) -> Float[np.ndarray, "k n"]:
        """On the rows of `x`. They may be negative; any shortfall from 1 goes to the prior."""
        raw = self._loadings(observed) @ self._left.T
        return raw + np.outer(1 - raw.sum(axis=1), self._prior)

    def mean(self, observed: Any) -> Float[np.ndarray, "k ..."]:
        """The posterior mean of x."""
        return self.expectation(lambda x: x, observed)

    def expectation(self, function: Callable[[np.ndarray], Any], observed: Any) -> np.ndarray:
        """The posterior mean of `function(x)`, which is called once on all the rows of `x`."""
        given = function(self.x)
        values = as_matrix("function(x)", given)
        same_length(**{"x": self.x, "function(x)": values})
        centre = self._prior @ values
        found = centre + self._loadings(observed) @ (self._left.T @ (values - centre))
        return found if np.ndim(given) > 1 else found[:, 0]

    @in_float64
    def preimage(self, observed: Any) -> Float[np.ndarray, "k ..."]:
        """The single x that best stands for the posterior: near its main mode.

        A default kernel is narrowed to half of each posterior's spread, lest it join two modes.
        """
        if not isinstance(self.kernel_x, RBF):
            raise InputError("a preimage needs an RBF kernel_x; use mean")
        points = jax.device_put(self._scaling_x.apply("x", self.x))
        weights, ratios = self.weights(observed), np.ones(1)
        if self._narrows:
            squares = np.sum(points**2, axis=1) / self.kernel_x.lengthscale**2
            means = weights @ points / self.kernel_x.lengthscale
            ratios = np.sqrt(np.clip((weights @ squares - np.sum(means**2, axis=1)) / 4, 0.01, 1))
        each = weights, np.broadcast_to(ratios, len(weights))
        found = in_blocks(lambda *own: _preimages(self.kernel_x, points, *own), *each, rows=64)
        return self._scaling_x.restore(found).reshape(-1, *self.x.shape[1:])

    def summary(self) -> str:
        """What was chosen, as text."""
        rows = {
            f"{k} of x": v for k, v in hyperparameters(self.kernel_x).items() if k != "variance"
        }
        rows |= {
            f"{k} of y": v for k, v in hyperparameters(self.kernel_y).items() if k != "variance"
        }
        rows |= {"epsilon": self.epsilon, "delta": self.delta, "rank": self._right.shape[1]}
        rows["effective rows"] = float(1 / (self._prior @ self._prior))
        return tabulate(f"Kernel Bayes' rule: {len(self.x):,} rows", rows, self.diagnostics)

    def __repr__(self) -> str:
        return f"<Kernel Bayes' rule: {len(self.x):,} rows>"

    @in_float64
    def _loadings(self, observed: Any) -> Float[np.ndarray, "k r+s"]:
        rows = self._scaling_y.apply("observed", observed)
        found = times_gram(
            self.kernel_y, rows, self._y, np.column_stack([self._right, self._prior])
        )
        if far := np.count_nonzero(np.abs(found[:, -1]) < _FAINT / len(self._y)):
            warn(f"{far} observations lie far from every y, so their posterior is just the prior")
        if self._rest_kernel is None or self._rest_right is None:
            return found[:, :-1]
        rest = times_gram(self._rest_kernel, rows, self._y, self._rest_right)
        return np.hstack([found[:, :-1], rest])


@eqx.filter_jit
def _preimages(kernel: Kernel, points: Any, weights: Any, ratios: Any) -> Any:
    return jax.vmap(lambda w, r: r * rule.preimage(kernel, points / r, w))(weights, ratios)


_prior_weights, _update = jax.jit(rule.prior_weights), jax.jit(rule.update)


@in_float64
def kernel_bayes(
    x: Any,
    y: Any,
    *,
    prior: Any = None,
    kernel_x: Kernel | None = None,
    kernel_y: Kernel | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    selection: str = "prediction",
    rank: int | None = 512,
    seed: int = 0,
) -> KernelBayes:
    """The posterior of x given y, from pairs that show the likelihood and a sample of the prior.

    Args:
        prior: rows like those of `x`; by default, `x` itself.
        kernel_x, kernel_y: on the columns as they are. By default RBF kernels, on standardised
            columns.
        epsilon, delta: the penalties of the prior's step (0.2 / n) and of the conditioning.
        selection: how cross-validation picks `delta` and the lengthscale for y. "prediction"
            scores the posterior mean of x; and, for the rest of the posterior, features that tell
            the regions of x apart. "marginal" asks that the posteriors average to the
            distribution of x (Fukumizu, Song and Gretton, 2011).
        rank: the limit of incomplete Cholesky, which stops early once it is exact; or None.
    """
    validate.choice("selection", selection, ("prediction", "marginal"))
    scaling_x, points = Scaling.learn("x", x, standardize=kernel_x is None)
    scaling_y, seen = Scaling.learn("y", y, standardize=kernel_y is None)
    same_length(x=points, y=seen)
    count, rank = len(points), checked_rank(rank, len(points), 2 * _FOLDS)
    epsilon = validate.positive("epsilon", 0.2 / count if epsilon is None else epsilon)
    deltas = _DELTAS if delta is None else np.array([validate.positive("delta", delta)])
    narrows = kernel_x is None
    kernel_x = require_kernel(kernel_x or RBF(median_distance(points)), "kernel_x")
    widths = median_distance(seen) * np.array(_WIDTHS)
    kernels = (
        [RBF(w) for w in widths] if kernel_y is None else [require_kernel(kernel_y, "kernel_y")]
    )
    folds = np.random.default_rng(validate.seed(seed)).permutation(count) % _FOLDS

    with one_blas_thread():
        features, even = factor(kernel_x, points, rank), np.full(count, 1 / count)
        weights = even
        if prior is not None:
            sample = scaling_x.apply("prior", prior)
            embedding = times_gram(kernel_x, points, sample, np.full(len(sample), 1 / len(sample)))
            weights = np.maximum(np.asarray(_prior_weights(features, embedding, epsilon)), 0)
            if weights.sum() < _FAINT:
                raise InputError(
                    "the prior lies far from every row of x, so the pairs say nothing there"
                )
            weights = weights / weights.sum()
        marginal = selection == "marginal"
        scored = (even, [features]) if marginal else (weights, _targets(points, rank))
        errors = np.array(
            [_validate(factor(k, seen, rank), *scored, folds, deltas, marginal) for k in kernels]
        )

        def best(errors: np.ndarray) -> tuple[int, int]:
            return divmod(int(errors.argmin()), len(deltas))

        def solved(row: int, column: int) -> Any:
            gram_factor = factor(kernels[row], seen, rank)
            return jax.device_get(_update(gram_factor, weights, deltas[column]))

        (row, column), for_rest = best(errors[:, 0]), best(errors.sum(axis=1))
        left, right = solved(row, column)
        rest_kernel, rest_right = None, None
        if for_rest != (row, column):
            rest_kernel, (rest_left, rest_right) = kernels[for_rest[0]], solved(*for_rest)
            rest_left = rest_left - _linear_part(rest_left, points, weights)
            left = np.hstack([_linear_part(left, points, weights), rest_left])
    tried, error = len(kernels) * len(deltas), errors[row, 0, column]
    diagnostics = Diagnostics(True, tried, "held-out error", error[None])
    diagnostics.check()
    values = as_matrix("x", x)[:, 0 if np.ndim(x) == 1 else slice(None)]
    return KernelBayes(
        values,
        kernel_x,
        kernels[row],
        epsilon,
        float(deltas[column]),
        diagnostics,
        scaling_x,
        scaling_y,
        seen,
        weights,
        left,
        right,
        narrows,
        rest_kernel,
        rest_right,
    )


def likelihood_free(
    simulator: Callable[[np.ndarray, np.random.Generator], Any],
    prior: Any,
    *,
    seed: int = 0,
    **options: Any,
) -> KernelBayes:
    """`kernel_bayes` on one call of `simulator(parameters, rng)` for each row of `prior`."""
    validate.options("likelihood_free", options, kernel_bayes)
    rows, rng = as_matrix("prior", prior), np.random.default_rng([validate.seed(seed), 1])
    outputs = [np.ravel(simulator(row if np.ndim(prior) != 1 else row[0], rng)) for row in rows]
    return kernel_bayes(prior, as_matrix("the simulator's output", outputs), seed=seed, **options)


def checked_rank(rank: int | None, count: int, fewest: int) -> int:
    """The rank to work at, if there are enough rows for it and enough memory."""
    if count < fewest:
        raise InputError(f"there are {count} rows, and at least {fewest} are needed")
    rank = count if rank is None else min(validate.integer("rank", rank), count)
    require_memory(
        8 * count * rank, f"{count:,} rows at rank {rank:,}", "give a lower rank, such as 200"
    )
    return rank


def _targets(points: Rows, rank: int) -> list[Rows]:
    """x, and features that tell its regions apart. A mean says nothing of modes to either side."""
    narrow = RBF(median_distance(points) * _REGION ** (1 / points.shape[1]))
    return [points / np.sqrt(points.var(axis=0).sum() or 1), factor(narrow, points, min(rank, 64))]


def _linear_part(weights: Rows, points: Rows, prior: np.ndarray) -> Rows:
    """For each column of weights on the points, the least change to the prior with that mean.

    These are the calibration weights of Deville and Särndal (1992). They give nothing to a function
    that is uncorrelated with x under the prior, and what they leave gives nothing to x.
    """
    centred = points - prior @ points
    centred = centred / np.where((spread := np.sqrt(prior @ centred**2)) > 0, spread, 1)
    weighted = prior[:, None] * centred
    precision = np.linalg.pinv(centred.T @ weighted, rtol=1e-12, hermitian=True)
    return weighted @ (precision @ (centred.T @ weights))


def _validate(
    seen: Rows,
    weights: np.ndarray,
    targets: list[Rows],
    folds: np.ndarray,
    deltas: np.ndarray,
    pooled: bool,
) -> Float[np.ndarray, "targets deltas"]:
    """The held-out error of each row's posterior mean, or of a fold's average."""
    errors = np.zeros((len(targets), len(deltas)))
    targets = [own if pooled else own - weights @ own for own in targets]
    for held in (folds == fold for fold in range(_FOLDS)):
        right = seen[~held] * weights[~held, None] / max(weights[~held].sum(), 1e-300)
        gains, axes = np.linalg.eigh(seen[~held].T @ right)
        asked, shares = seen[held] @ axes * gains, weights[held]
        if pooled:
            asked, shares = asked.mean(0, keepdims=True), shares.sum()[None]
        for total, own in zip(errors, targets, strict=True):
            wanted = own[held].mean(0) if pooled else own[held]
            loadings = axes.T @ (right.T @ own[~held])
            total += [
                shares @ np.sum((asked / (gains**2 + d) @ loadings - wanted) ** 2, axis=1)
                for d in deltas
            ]
    return errors
