"""Two-stage least squares, on powers too, and its kernel form."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.grouping import group_sums
from hawkax.core.memory import require_memory
from hawkax.iv.problem import Column, Outcome, Problem, Rows, solved_directly
from hawkax.iv.ridge import Expansion, resampled
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import times_gram, whitening
from hawkax.kernels.stationary import RBF

_PENALTIES = 10 ** np.arange(-10, 0.1, 0.5)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Terms in the order: a constant, the inputs, then the treatments' higher powers."""

    treatments: int
    degree: int
    coefficients: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]

    def mean(self, inputs: Rows) -> Column:
        """The estimate."""
        return _powers(inputs, self.treatments, self.degree) @ self.coefficients

    def variance(self, inputs: Rows, baseline: Rows | None) -> Column:
        """The sampling variance."""
        terms = _powers(inputs, self.treatments, self.degree)
        if baseline is not None:
            terms -= _powers(baseline, self.treatments, self.degree)
        return np.sum(terms @ self.covariance * terms, axis=1)

    def variance_of_mean(self, inputs: Rows, baseline: Rows) -> float:
        """That of any one rise, as the controls do not change it."""
        return float(self.variance(inputs[:1], baseline[:1])[0])


def fit_2sls(problem: Problem, *, covariance: str = "robust") -> Outcome:
    """Two-stage least squares."""
    return fit_polynomial(problem, degree=1, covariance=covariance)


def fit_polynomial(problem: Problem, *, degree: int = 3, covariance: str = "robust") -> Outcome:
    """Two-stage least squares on the powers of each treatment and each instrument."""
    degree, treatments = validate.integer("degree", degree), problem.x.shape[1]
    validate.choice("covariance", covariance, ("robust", "unadjusted"))
    width = degree * max(treatments, problem.z.shape[1]) + problem.controls.shape[1]
    require_memory(6 * width * (len(problem.y) + width), f"a degree of {degree:,}", "lower it")
    root = np.sqrt(problem.row_weights)[:, None]
    terms, instruments, known, y = (
        root * problem.within(own)
        for own in (
            _powers(problem.inputs, treatments, degree),
            _powers(problem.exogenous, problem.z.shape[1], degree),
            _powers(problem.controls, 0, 1),
            problem.y[:, None],
        )
    )
    fitted = instruments @ np.linalg.lstsq(instruments, terms, 1e-10)[0]
    rank, others = (np.linalg.matrix_rank(a, rtol=1e-10) for a in (fitted, known))
    if rank < others + degree * treatments:
        raise InputError(
            f"the instruments identify only {rank - others} of the {degree * treatments} terms in "
            "x; add instruments, drop a redundant column of x, or lower the degree"
        )
    influence = np.linalg.pinv(fitted, 1e-10)
    coefficients = influence @ y[:, 0]
    squares = (residuals := y[:, 0] - terms @ coefficients) ** 2
    if problem.clusters is None:
        spread = influence * (squares if covariance == "robust" else squares.mean()) @ influence.T
    elif covariance == "robust":
        scores, covariance = group_sums(problem.clusters, (influence * residuals).T), "clustered"
        spread = scores.T @ scores
    else:
        raise InputError('clusters need the robust covariance; leave out covariance="unadjusted"')
    chosen: dict[str, float | str] = {"degree": degree, "covariance": covariance}
    curve = Polynomial(treatments, degree, coefficients, spread)
    return Outcome(curve, chosen, solved_directly("mean square", squares.mean()))


def fit_kernel_iv(problem: Problem, *, rank: int = 300) -> Outcome:
    """KernelIV (Singh, Sahani and Gretton, 2019), on Nyström features at median lengthscales.

    Each stage is fitted on one half of the rows, and its penalty is chosen on the other.
    """
    order, rank = problem.sample(len(problem.y)), validate.integer("rank", rank)
    work = f"KernelIV on {len(order):,} rows"
    require_memory(8 * len(order) * min(rank, len(order)), work, "use the default, or a lower rank")
    y, one, two = problem.y[order], slice(len(order) // 2), slice(len(order) // 2, None)
    kernel, points, whiten, x = _features(problem.inputs[order], rank)
    z = _features(problem.exogenous[order], rank)[3]

    def ridge(inputs: Rows, targets: np.ndarray, penalty: float) -> np.ndarray:
        system = inputs.T @ inputs + penalty * len(inputs) * np.eye(inputs.shape[1])
        return np.linalg.solve(system, inputs.T @ targets)

    first = min(_PENALTIES, key=lambda p: np.sum((x[two] - z[two] @ ridge(z[one], x[one], p)) ** 2))
    means = z @ ridge(z[one], x[one], first)

    def error(penalty: float) -> float:
        return float(np.mean((y[one] - means[one] @ ridge(means[two], y[two], penalty)) ** 2))

    # That error hardly sees a wild fit, so take the largest penalty that it cannot tell apart.
    losses = np.array([error(penalty) for penalty in _PENALTIES])
    second = _PENALTIES[losses <= losses.min() * (1 + 8 / len(y))].max()
    weights = ridge(means[two], y[two], second)
    errors = ridge(means[two], resampled(y[two] - x[two] @ weights, problem.seed), second)
    chosen: dict[str, float | str] = {
        "first_penalty": float(first),
        "second_penalty": float(second),
    }
    curve = Expansion(kernel, points, whiten @ weights, whiten @ errors)
    return Outcome(curve, chosen, solved_directly("held-out error", error(second)))


def _powers(columns: Rows, leading: int, degree: int) -> Rows:
    higher = [columns[:, :leading] ** power for power in range(2, degree + 1)]
    return np.hstack([np.ones((len(columns), 1)), columns, *higher])


def _features(rows: Rows, rank: int) -> tuple[Kernel, Rows, np.ndarray, Rows]:
    kernel, points = RBF(median_distance(rows)), rows[:rank]
    whiten = whitening(kernel, points)
    return kernel, points, whiten, times_gram(kernel, rows, points, whiten)
