"""Permutation tests for equal distributions and for independence."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.summary import hyperparameters, tabulate
from hawkax.core.tabular import Scaling, as_matrix, same_length
from hawkax.embeddings import arrangements, statistics
from hawkax.embeddings.choices import choose, in_own_units
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import Rows

# For each test: the most rows that "auto" treats exactly, and its rank beyond that.
_AUTO = {"MMD": (6000, 200), "HSIC": (2000, 48)}
_BLOCK, _SHARED_RANK, _FLOATS_EACH = 2**22, 32, 100


@dataclass(frozen=True, eq=False, repr=False)
class TestResult:
    """A permutation test. `p_value` counts the observed arrangement too, so it is never 0.

    Attributes:
        statistic: the squared MMD or the HSIC; for combined kernels, minus the log of a weighted
            harmonic mean of their p-values (Wilson, 2019).
        null: the statistic under each permutation.
        kernels: the one that gave the most evidence; for HSIC, one for x and one for y.
        selection: "learned", "median", "combined" or "given", for each of `kernels`.
        rank: of the low-rank form, or None if the statistic is exact.
    """

    __test__ = False  # for pytest, which would collect a class of this name

    test: str
    statistic: float
    p_value: float
    null: Float[np.ndarray, " permutations"]
    kernels: list[Kernel]
    selection: list[str]
    rank: int | None
    diagnostics: Diagnostics

    def summary(self) -> str:
        """The result as text."""
        rows: dict[str, Any] = {"statistic": self.statistic, "p-value": self.p_value}
        names = ["kernel"] if len(self.kernels) == 1 else ["kernel of x", "kernel of y"]
        for name, kernel, how in zip(names, self.kernels, self.selection, strict=True):
            width = hyperparameters(kernel).get("lengthscale")
            shown = f", lengthscale {width:.4g}" if isinstance(width, float) else ""
            rows[name] = f"{type(kernel).__name__}{shown} ({how})"
        title = f"{self.test} test, {len(self.null):,} permutations"
        return tabulate(title, rows | {"rank": self.rank})

    def __repr__(self) -> str:
        return f"<{self.test} test: p = {self.p_value:.3g}>"


@in_float64
def mmd_test(
    x: Any,
    y: Any,
    *,
    kernel: Any = "combined",
    permutations: int = 1000,
    rank: Any = "auto",
    seed: int = 0,
    groups: Any = None,
    time: Any = None,
    standardize: bool | None = None,
) -> TestResult:
    """Test whether two samples come from one distribution.

    Args:
        kernel: "combined" (four bandwidths and the learned one, at once), "learned" (by
            `learn_kernel` on the pooled rows, or by the median where that cannot be done),
            "median", or a kernel.
        rank: a number of features, for time linear in the rows; None for the exact statistic;
            or "auto", which is exact up to 6,000 rows in all. The p-value is valid either way.
        groups: each row's subject or cluster, as a pair with one array for each sample, or as one
            for the rows of both. Whole groups are then permuted.
        time: when each row was seen, in the same forms, if each sample is a series of its own.
            Blocks of rows are then permuted, and the level is approximate.
        standardize: whether to give each column unit variance, so that units do not matter. By
            default "combined" and "median" do.
    """
    pooled, count = pool(x, y)
    orders = arrangements.of_samples(pooled, count, groups, time)
    pooled, units = in_own_units(pooled, kernel, standardize)
    rank, seed = _rank(rank, "MMD", len(pooled)), validate.seed(seed)
    with one_blas_thread():
        kernels, weights, how = choose(kernel, pooled, seed)
        each = (statistics.permuted_mmd(pooled, count, k, rank, seed) for k in kernels)
        table = [_permute(statistic, orders, permutations, seed) for statistic in each]
    return conclude("MMD", np.array(table), weights, [[units(k)] for k in kernels], [how], rank)


@in_float64
def hsic_test(
    x: Any,
    y: Any,
    *,
    kernel: Any = "combined",
    permutations: int = 1000,
    rank: Any = "auto",
    seed: int = 0,
    groups: Any = None,
    time: Any = None,
    standardize: bool | None = None,
) -> TestResult:
    """Test whether paired rows are independent.

    Args:
        kernel: as for `mmd_test`, on each side alone; or a pair of such choices.
        rank: as for `mmd_test`; "auto" is 32 for combined kernels, which then share their
            features, and else exact up to 2,000 rows.
        groups: each row's subject or cluster. Groups of like size then change places whole, and
            the longer of them lose their last rows.
        time: when each row was seen, if x and y are series. What an autoregression leaves of one
            is then shifted in a circle against the other's (Chwialkowski and Gretton, 2014).
        standardize: as for `mmd_test`.
    """
    x, y, seed = as_matrix("x", x), as_matrix("y", y), validate.seed(seed)
    same_length(x=x, y=y)
    if len(x) < 2:
        raise InputError("a test of independence needs at least two rows")
    x, y, orders = arrangements.of_pairs(x, y, groups, time)
    (x, x_units), (y, y_units) = (
        in_own_units(v, own, standardize) for v, own in zip((x, y), as_pair(kernel), strict=True)
    )
    with one_blas_thread():
        of_x, of_y = (
            choose(own, v, seed, paired=True)
            for own, v in zip(as_pair(kernel), (x, y), strict=True)
        )
        pairs = list(itertools.product(of_x.kernels, of_y.kernels))
        weights = np.outer(of_x.weights, of_y.weights).ravel()
        rank = _rank(_SHARED_RANK if rank == "auto" and len(pairs) > 1 else rank, "HSIC", len(x))
        if rank is not None and len(pairs) > 1:
            shared = statistics.permuted_pairs(x, y, of_x.kernels, of_y.kernels, rank, seed)
            table = _permute(shared, orders, permutations, seed).T
        else:
            each = (statistics.permuted_hsic(x, y, pair, rank, seed) for pair in pairs)
            table = np.array([_permute(one, orders, permutations, seed) for one in each])
    kernels = [[x_units(one), y_units(other)] for one, other in pairs]
    return conclude("HSIC", table, weights, kernels, [of_x.how, of_y.how], rank)


def as_pair(kernel: Any) -> Any:
    """A choice of kernel for each side."""
    pair = kernel if isinstance(kernel, tuple | list) else (kernel, kernel)
    if len(pair) != 2:
        raise InputError(f"kernel must be one choice or a pair, not {len(pair)}")
    return pair


def pool(x: Any, y: Any) -> tuple[Rows, int]:
    """Two samples with the same columns as one array, and the size of the first."""
    columns, first = Scaling.learn("x", x, standardize=False)
    if first.shape[1] != (width := as_matrix("y", y).shape[1]):
        raise InputError(f"x has {first.shape[1]} columns but y has {width}")
    second = columns.apply("y", y)
    if min(len(first), len(second)) < 2:
        raise InputError("each sample needs at least two rows")
    return np.vstack([first, second]), len(first)


def _rank(rank: Any, test: str, rows: int) -> int | None:
    if rank == "auto":
        rank = None if rows <= _AUTO[test][0] else _AUTO[test][1]
    if rank is None:
        remedy = "give a rank, such as rank=200, for the low-rank form"
        require_memory(5 * rows**2, f"an exact test of {rows:,} rows", remedy)
        return None
    rank = min(validate.integer("rank", rank), rows)
    require_memory(
        3 * rank * (rows + rank), f"a test of {rows:,} rows at rank {rank:,}", "lower the rank"
    )
    return rank


def permutation_count(count: Any) -> int:
    """`count`, if there is room to keep and rank that many values of each statistic."""
    count = validate.integer("permutations", count)
    require_memory(_FLOATS_EACH * count, f"a test with {count:,} permutations", "use fewer")
    return count


def _permute(
    statistic: statistics.Permuted, orders: arrangements.Arrangements, count: int, seed: int
) -> np.ndarray:
    """The statistic as observed, and then under `count` arrangements that the seed fixes."""
    total, rng = permutation_count(count) + 1, np.random.default_rng([seed, 1])
    blocks = -(-total * len(orders.observed) // _BLOCK)
    size, values = -(-total // blocks), []
    for start in range(0, total, size):
        drawn = orders.draw(rng, size - (not start))
        values.append(
            np.asarray(statistic(drawn if start else np.vstack([orders.observed, drawn])))
        )
    return np.concatenate(values)[:total]


def conclude(
    test: str,
    table: Float[np.ndarray, "statistics arrangements"],
    weights: Float[np.ndarray, " statistics"],
    kernels: list[list[Kernel]],
    how: list[str],
    rank: int | None,
) -> TestResult:
    """From each statistic, as observed and then under each permutation."""
    # Every arrangement is scored by one rule that treats them all alike, so the test stays exact.
    rounding = 1e-13 * max(1, np.abs(table).max())
    shares = np.array([_share_as_large(row, rounding) for row in table])
    values = table[0] if len(table) == 1 else np.log(weights @ (1 / shares))
    diagnostics = Diagnostics(True, len(values) - 1, "statistic", values[:1])
    diagnostics.check()
    p_value = float(_share_as_large(values, rounding)[0])
    best = kernels[int(np.argmax(weights**1e-6 / shares[:, 0]))]
    return TestResult(test, float(values[0]), p_value, values[1:], best, how, rank, diagnostics)


def _share_as_large(values: Float[np.ndarray, " n"], rounding: float) -> Float[np.ndarray, " n"]:
    below = np.searchsorted(np.sort(values), values - rounding - 1e-9 * values.std())
    return (len(values) - below) / len(values)
