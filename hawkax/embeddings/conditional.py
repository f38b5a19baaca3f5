"""Independence given other variables, from what regressions on those leave unexplained."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hawkax.core import validate
from hawkax.core.grouping import group_codes, group_sums
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.tabular import Scaling, as_matrix, same_length
from hawkax.embeddings.arrangements import blocks, warn_if_series
from hawkax.embeddings.choices import choose
from hawkax.embeddings.permutation import (
    TestResult,
    as_pair,
    conclude,
    hsic_test,
    permutation_count,
)
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import Rows, factor, leading_features
from hawkax.kernels.relevance import learn_scales
from hawkax.kernels.smoothing import lengthscale_ladder, smooth
from hawkax.kernels.stationary import RBF, Matern

METHODS = ("covariance", "residuals")
_RANK, _LEARNING_ROWS, _FEATURES, _BLOCK = 256, 300, 3, 2**22
_FEWEST_BLOCKS = 12
_SLACK = 10.0  # two regressions that smooth away the same detail would leave it as dependence
_WEIGHTS = np.array([0.7, 0.2, 0.1])  # of linear dependence, of any, and of one that varies


class Side(NamedTuple):
    """Functions of a variable less their means given the others. The first `linear` are itself."""

    features: Rows
    linear: int
    spent: float  # the regression's degrees of freedom, as a share of the rows
    kernel: Kernel
    how: str


@in_float64
def residuals(values: Any, given: Any) -> Rows:
    """What a Gaussian-process regression on `given` leaves of each column of `values`.

    With the time as `given`, this pre-whitens series (Flaxman, Neill and Smola, 2015).
    """
    values, points = as_matrix("values", values), Scaling.learn("given", given)[1]
    same_length(values=values, given=points)
    ladder = lengthscale_ladder(points, 2)
    with one_blas_thread():
        widths = [4 * ladder[0], 2 * ladder[0], *ladder]
        return _left(values, (factor(RBF(width), points, _RANK) for width in widths))[0]


@in_float64
def conditional_test(
    x: Any,
    y: Any,
    given: Any,
    *,
    time: Any = None,
    groups: Any = None,
    method: str = "covariance",
    **options: Any,
) -> TestResult:
    """Test whether x and y are independent given other columns. The level is approximate.

    Args:
        time: when each row was seen. Everything is then pre-whitened first, and neighbouring rows
            are moved together.
        groups: each row's subject or cluster, whose rows are moved together.
        method: "covariance" asks whether functions of x and of y covary once their means given
            the others are taken out (Shah and Peters, 2020), with random signs for permutations.
            "residuals" is HSIC between the residuals of x and y (Flaxman, Neill and Smola, 2015),
            which assumes additive noise.
        options: those of `hsic_test`. For "covariance", `rank` counts each side's curved functions.
    """
    validate.options("conditional_test", options, hsic_test)
    x, y, given = as_matrix("x", x), as_matrix("y", y), as_matrix("given", given)
    same_length(x=x, y=y, given=given)
    if time is not None and groups is None:
        x, y, given = (residuals(part, as_numbers(time, len(x))) for part in (x, y, given))
    if validate.choice("method", method, METHODS) == "residuals":
        left = np.split(residuals(np.hstack([x, y]), given), [x.shape[1]], axis=1)
        found = hsic_test(*left, time=time, groups=groups, **options)
        return dataclasses.replace(found, test="Conditional HSIC")
    points, seed = Scaling.learn("given", given)[1], validate.seed(options.get("seed", 0))
    kernel, rank = options.get("kernel", "median"), options.get("rank", "auto")
    rank = _FEATURES if rank in ("auto", None) else min(validate.integer("rank", rank), 32)
    with one_blas_thread():
        pairs = zip((x, y), as_pair(kernel), strict=True)
        one, other = (side(values, points, own, seed, rank) for values, own in pairs)
        if time is None and groups is None:
            warn_if_series(*(own.features[:, : own.linear] for own in (one, other)), needs=all)
        count = options.get("permutations", 1000)
        return covariance_test(one, other, points, count, seed, groups=groups, time=time)


def as_numbers(time: Any, rows: int) -> Rows:
    """Times that may be dates, as a column of numbers."""
    values = np.asarray(time)
    if values.dtype.kind in "Mm":
        group_codes("time", values, rows)
        values = (values - values.min()) / np.timedelta64(1, "s")
    same_length(x=np.zeros(rows), time=(found := as_matrix("time", values)))
    return found


def side(values: Rows, points: Rows, kernel: Any, seed: int, rank: int = _FEATURES) -> Side:
    """One variable's part of a test, given standardised `points`, which may have no column."""
    rows = np.random.default_rng(seed).permutation(len(points))[:_LEARNING_ROWS]
    bases: list[Rows] = []

    def left(targets: Rows, teachers: Rows) -> tuple[Rows, float]:
        for teacher in teachers.T if points.size else ():
            scales = learn_scales(points[rows], teacher[rows])
            kernels = RBF(scales), Matern(4 * scales, nu=0.5)  # the second can follow a jump
            bases.extend(factor(own, points, _RANK) for own in kernels)
        return _left(targets, (np.hstack([points, basis]) for basis in bases), _SLACK)

    values = Scaling.learn("values", values)[1]
    plain, spent = left(values, values[:, :3])
    (chosen, *_), _, how = choose(kernel, plain, seed)
    if len(np.unique(values, axis=0)) <= 2:  # every function of two values is linear
        return Side(plain, plain.shape[1], spent, chosen, how)
    curved = leading_features(chosen, plain, rank + plain.shape[1], seed)[:, ::-1]
    curved = curved[:, plain.shape[1] :] / np.maximum(curved[:, :1].std(), 1e-300)
    curved = curved[:, curved.std(axis=0) > 1e-6]
    curved = left(curved, curved[:, :1])[0]
    curved -= plain @ np.linalg.lstsq(plain, curved)[0]
    return Side(np.hstack([plain, curved]), plain.shape[1], spent, chosen, how)


def covariance_test(
    x: Side, y: Side, points: Rows, count: int, seed: int, *, groups: Any = None, time: Any = None
) -> TestResult:
    """Each product of two features has mean zero under the null, whatever its variance.

    The rows of a group, or of a block of a series, take one sign.
    """
    count, rng = permutation_count(count), np.random.default_rng([seed, 1])
    products = x.features[:, :, None] * y.features[:, None]
    linear = products[:, : x.linear, : y.linear].reshape(len(products), -1)
    varying = linear[:, :1] * np.tanh(np.hstack([points, points**2 - 1]))
    parts = [linear, products.reshape(len(products), -1), varying]
    both = np.hstack(parts)
    if groups is not None:
        both = group_sums(group_codes("groups", groups, len(both)), both)
    elif time is not None:
        order = np.lexsort(as_numbers(time, len(both)).T[::-1])
        both = group_sums(blocks(both, order, _FEWEST_BLOCKS), both)
    both /= np.maximum(np.linalg.norm(both, axis=0), 1e-8)
    # Residuals on like functions are correlated between rows, which random signs leave out.
    shrink = np.sqrt(max(1 - min(x.spent, y.spent), 0))
    ends, size = np.cumsum([g.shape[1] for g in parts[:2]]), 1 + _BLOCK // max(both.shape)

    def scores(sums: Rows) -> list[np.ndarray]:
        return [part.sum(axis=1) for part in np.split(sums**2, ends, axis=1)]

    sizes = (min(size, count - start) for start in range(0, count, size))
    flipped = [scores(rng.choice([-1.0, 1.0], (k, len(both))) @ both) for k in sizes]
    table = np.hstack([scores(shrink * both.sum(axis=0, keepdims=True)), *flipped])
    kernels = [[x.kernel, y.kernel]] * len(table)
    return conclude("Conditional covariance", table, _WEIGHTS, kernels, [x.how, y.how], None)


def _left(values: Rows, bases: Any, slack: float = 1.0) -> tuple[Rows, float]:
    """Each column's residuals on the basis with most evidence, and the share of rows used up."""
    values = values - values.mean(axis=0)
    fits = [[smooth(basis, column, slack=slack) for column in values.T] for basis in bases]
    best = [max(column, key=lambda fit: fit.log_evidence) for column in zip(*fits, strict=True)]
    if not best:
        return values, 0.0
    spent = np.mean([fit.variances / fit.noise_variance for fit in best])
    return values - np.column_stack([fit.fitted for fit in best]), float(spent)
