"""Independence given other variables, by testing the residuals of Gaussian-process regressions."""

import dataclasses
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.tabular import Scaling, as_matrix, same_length
from hawkax.embeddings.permutation import TestResult, hsic_test
from hawkax.kernels.host import Rows, factor
from hawkax.kernels.smoothing import lengthscale_ladder, smooth
from hawkax.kernels.stationary import RBF

_RANK = 256


@in_float64
def residuals(values: Any, given: Any) -> Rows:
    """What a Gaussian-process regression on `given` leaves of each column of `values`.

    With the time as `given`, this pre-whitens series (Flaxman, Neill and Smola, 2015).
    """
    values, points = as_matrix("values", values), Scaling.learn("given", given)[1]
    same_length(values=values, given=points)
    values, ladder = values - values.mean(axis=0), lengthscale_ladder(points, 2)
    with one_blas_thread():
        bases = (
            factor(RBF(width), points, _RANK) for width in [4 * ladder[0], 2 * ladder[0], *ladder]
        )
        fits = [[smooth(basis, column) for column in values.T] for basis in bases]
    best = (max(column, key=lambda fit: fit.log_evidence) for column in zip(*fits, strict=True))
    return values - np.column_stack([fit.fitted for fit in best])


def conditional_test(x: Any, y: Any, given: Any, *, time: Any = None, **options: Any) -> TestResult:
    """Test whether x and y are independent given other columns, if those act additively.

    Args:
        time: when each row was seen. Everything is then pre-whitened first.
        options: those of `hsic_test`.
    """
    validate.options("conditional_test", options, hsic_test)
    x, y, given = as_matrix("x", x), as_matrix("y", y), as_matrix("given", given)
    same_length(x=x, y=y, given=given)
    if time is not None:
        same_length(x=x, time=as_matrix("time", time))
        x, y, given = (residuals(part, time) for part in (x, y, given))
    left = np.split(residuals(np.hstack([x, y]), given), [x.shape[1]], axis=1)
    return dataclasses.replace(hsic_test(*left, **options), test="Conditional HSIC")
