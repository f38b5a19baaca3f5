"""`fit`: check the input and the instrument's strength, then hand over to a method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from hawkax.core import validate
from hawkax.core.diagnostics import Progress
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.tabular import Scaling, as_vector, flattened, same_length
from hawkax.iv import baselines, instruments
from hawkax.iv.averaging import fit_by_evidence
from hawkax.iv.first_stage import check_strength
from hawkax.iv.neural import fit_neural
from hawkax.iv.problem import Outcome, Problem
from hawkax.iv.result import Fit
from hawkax.iv.ridge import fit_ridge
from hawkax.kernels.base import Kernel, require_kernel

_FEWEST_ROWS = 10


@in_float64
def fit(
    x: Any,
    y: Any,
    z: Any,
    *,
    controls: Any = None,
    method: str = "auto",
    seed: int = 0,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Estimate f in `y = f(x, controls) + error`, given that E[error | z, controls] = 0.

    Args:
        x, z, controls: arrays or data frames with a row per case. x and z may be images.
        method: "rkhs" (exact), "nystrom" (linear in the rows) or "neural"; "auto" takes "neural"
            for images or a given `model`, and else "nystrom". The baselines are "2sls",
            "polynomial", "kernel_iv", and "direct", which ignores z.
        progress: called with a line of text at each stage.

    Options of "rkhs" and "nystrom". Kernels act on standardised columns.
        selection: "evidence" averages over kernels and penalties, on whitened moments.
            "leave_out" is the estimator of Zhang, Imaizumi, Schölkopf and Muandet (2021).
        regularization: fix that estimator's penalty, and select nothing.
        kernel, instrument_kernel: fix the kernel of f, or the one that tests the moments.
        pool_first_stage: with "evidence", False takes no prior on how z moves x.
        rank: for "nystrom", the number of landmarks: 300, or a third of that on one column.

    Options of "neural":
        model: "mlp", "cnn", or an Equinox module from one standardised row to one number.
        instrument_kernel, learning_rate, regularization, batch_size, patience, max_steps.

    Options of the baselines:
        covariance: "robust" or "unadjusted", for "2sls" and "polynomial".
        degree: for "polynomial"; 3.
    """
    validate.choice("method", method, ["auto", *METHODS])
    (flat, row_shape), flat_z = flattened(x), flattened(z)
    if method == "auto":
        method = "neural" if len(row_shape) > 1 or "model" in options else "nystrom"
    validate.options(f"method {method!r}", options, METHODS[method])
    treatment, points = Scaling.learn("x", flat, jointly=len(row_shape) > 1)
    outcome, values = Scaling.learn("y", as_vector("y", y))
    exogenous = Scaling.learn("z", flat_z[0], jointly=len(flat_z[1]) > 1)[1]
    adjusted, others = (
        (None, points[:, :0]) if controls is None else Scaling.learn("controls", controls)
    )
    same_length(x=points, y=values, z=exogenous, controls=others)
    if len(points) < (least := _FEWEST_ROWS + others.shape[1]):
        raise InputError(f"there are {len(points)} rows, and a fit needs at least {least}")
    if not points.any():
        raise InputError("x is constant, so it has no effect to estimate")
    problem = Problem(
        points,
        values[:, 0],
        exogenous,
        others,
        row_shape,
        validate.seed(seed),
        progress or (lambda _: None),
    )
    if method == "rkhs":
        remedy = "use method='nystrom', which is linear in the rows"
        require_memory(8 * len(points) ** 2, f"an exact fit of {len(points):,} rows", remedy)
    if method == "direct":
        problem = dataclasses.replace(problem, z=points)

    with one_blas_thread():
        basis, strength = instruments.build(problem), None
        if method != "direct":
            strength = check_strength(problem, basis, linear=method == "2sls")
        shared = [basis] if method in ("rkhs", "nystrom", "direct") else []
        curve, chosen, diagnostics = METHODS[method](problem, *shared, **options)
    diagnostics.check()
    return Fit(
        method, len(points), strength, chosen, diagnostics, treatment, adjusted, outcome, curve
    )


def _fit_kernel(
    problem: Problem,
    basis: instruments.Instruments,
    *,
    selection: str = "evidence",
    regularization: float | None = None,
    kernel: Kernel | None = None,
    instrument_kernel: Kernel | None = None,
    pool_first_stage: bool = True,
    rank: int | None = None,
) -> Outcome:
    for name, given in (("kernel", kernel), ("instrument_kernel", instrument_kernel)):
        if given is not None:
            require_kernel(given, name)
    rank = None if rank is None else validate.integer("rank", rank, least=2)
    validate.choice("selection", selection, ("evidence", "leave_out"))
    if selection == "evidence" and regularization is None:
        if instrument_kernel is not None:
            basis = instruments.build(problem, instrument_kernel)
        return fit_by_evidence(problem, basis, kernel, rank, pool_first_stage)
    if regularization is not None:
        regularization = validate.positive("regularization", regularization)
    work = f"this selection on {len(problem.y):,} rows"
    require_memory(8 * len(problem.y) * (rank or 0), work, "use the default, or a lower rank")
    return fit_ridge(problem, kernel, instrument_kernel, regularization, rank)


METHODS: dict[str, Callable[..., Outcome]] = {
    "rkhs": _fit_kernel,
    "nystrom": functools.partial(_fit_kernel, rank=300),
    "neural": fit_neural,
    "2sls": baselines.fit_2sls,
    "polynomial": baselines.fit_polynomial,
    "kernel_iv": baselines.fit_kernel_iv,
    "direct": functools.partial(_fit_kernel, rank=300, pool_first_stage=False),
}
