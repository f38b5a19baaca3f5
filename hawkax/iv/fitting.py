"""`fit`: check the input and the instrument's strength, then hand over to a method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.categories import text_columns
from hawkax.core.diagnostics import Progress, silent
from hawkax.core.errors import InputError, warn
from hawkax.core.grouping import group_codes
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.tabular import (
    Scaling,
    as_matrix,
    as_vector,
    column_names,
    flattened,
    is_text,
    named_columns,
    same_length,
)
from hawkax.core.team import Team
from hawkax.iv import baselines, instruments
from hawkax.iv.averaging import fit_by_evidence
from hawkax.iv.first_stage import check_strength
from hawkax.iv.fixed_effects import Levels, absorbed, codes_of, split_text, warn_of_codes
from hawkax.iv.neural import fit_neural
from hawkax.iv.problem import Curve, Outcome, Problem, Rows
from hawkax.iv.result import Fit
from hawkax.iv.ridge import fit_ridge
from hawkax.kernels.base import Kernel, require_kernel

_FEWEST_ROWS, _FEW_CLUSTERS, _TYPICAL = 10, 20, 1000


@in_float64
def fit(
    x: Any,
    y: Any,
    z: Any,
    *,
    controls: Any = None,
    clusters: Any = None,
    weights: Any = None,
    method: str = "auto",
    seed: int = 0,
    progress: Progress | None = None,
    devices: Any = None,
    **options: Any,
) -> Fit:
    """Estimate f in `y = f(x, controls) + error`, given that E[error | z, controls] = 0.

    Args:
        x, z, controls: arrays or data frames with a row per case. x and z may be images.
            Text in x or z gives an indicator for each label but the first, as for a treatment with
            several arms. Text in the controls gives fixed effects.
        clusters: each row's cluster, within which the errors may be correlated.
        weights: each row's, for sampling or for precision.
        method: "rkhs" (exact), "nystrom" (linear in the rows) or "neural"; "auto" takes "neural"
            for images or a given `model`, and else "nystrom". The baselines are "2sls",
            "polynomial", "kernel_iv", and "direct", which ignores z.
        progress: called with a line of text at each stage.
        devices: JAX devices among which the default shards its features. If they belong to
            several processes, each makes this call, with all the rows or its own.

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
        rank: for "kernel_iv"; 300. "direct" takes the options of "nystrom".
    """
    team = Team.of(devices)
    with team.processes.together():
        (x, row_shape), (z, z_shape) = flattened(x), flattened(z)
        if validate.choice("method", method, ["auto", *METHODS]) == "auto":
            options = {k: v for k, v in options.items() if (k, v is None) != ("model", True)}
            method = "neural" if len(row_shape) > 1 or "model" in options else "nystrom"
        validate.options(f"method {method!r}", options, METHODS[method])
        if devices is not None:
            _check_sharded(method, options)
        is_default = options.get("selection", "evidence") == "evidence"
        is_default &= options.get("regularization") is None and devices is None
        is_linear = is_default and method not in ("neural", "kernel_iv")
        if not is_linear and (clusters is not None or weights is not None):
            raise InputError(
                "clusters and weights need the default selection in one process, or '2sls' or "
                "'polynomial'; leave them out, or change the method"
            )
        controls, text = split_text(controls) if is_linear else (controls, {})
        given = {"x": x, "y": as_vector("y", y), "z": z}
        given |= {} if controls is None else {"controls": controls}
        given = {name: {name: own} if is_text(own) else own for name, own in given.items()}
        arrays = {name: _as_numbers(name, data, devices) for name, data in given.items()}
        same_length(**arrays)
        rows = _row_options(len(given["y"]), clusters, weights, text)
        if controls is not None and not text_columns(named_columns(given["controls"])):
            warn_of_codes(controls, arrays["controls"], given["y"], arrays["z"])
        seed = validate.seed(seed)
    columns = {name: (column_names(given[name]), a.shape[1]) for name, a in arrays.items()}
    team = team.given(arrays, (method, seed, options, columns))
    images = {"x": len(row_shape) > 1, "z": len(z_shape) > 1}
    scalings = {}
    for name, data in given.items():
        scalings[name], arrays[name] = Scaling.learn(
            name,
            data,
            jointly=images.get(name, False),
            text=True,
            contrasts=True,
            holders=team.holders,
        )
    count, others = int(team.holders.sum(len(given["y"]))), arrays.get("controls")
    others = arrays["x"][:, :0] if others is None else others
    if count < (least := max(_FEWEST_ROWS + others.shape[1], team.processes.count)):
        raise InputError(f"there are {count} rows, and a fit needs at least {least}")
    if not team.holders.sum(np.count_nonzero(arrays["x"])):
        raise InputError("x is constant, so it has no effect to estimate")
    own = slice(None) if team.apart else team.processes.share(count)
    points, values, exogenous = (arrays[name][own] for name in "xyz")
    problem = Problem(
        points,
        values[:, 0],
        exogenous,
        others[own],
        row_shape,
        seed,
        progress or silent,
        team,
        **rows,
    )
    if text and np.ptp(problem.within(problem.z), axis=0).max() < 1e-8:
        raise InputError(
            "the instrument does not vary within the fixed effects; use clusters= instead"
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
        levels = _levels(problem, curve, text)
    if problem.clusters is not None:
        chosen["clusters"] = int(problem.clusters.max() + 1)
    diagnostics.check()
    units = scalings["x"], scalings.get("controls"), scalings["y"]
    return Fit(
        method, count, strength, chosen, diagnostics, *units, curve, levels, _typical(problem)
    )


def _as_numbers(name: str, data: Any, devices: Any) -> np.ndarray:
    """Checked, with indicators for text. Processes that share a fit could not agree on those."""
    if devices is None and text_columns(named_columns(data)):
        return Scaling.learn(name, data, standardize=False, text=True, contrasts=True)[1]
    return as_matrix(name, data)


def _row_options(count: int, clusters: Any, weights: Any, text: dict[str, Any]) -> dict[str, Any]:
    """The last fields of a `Problem`."""
    found: dict[str, Any] = {"effects": tuple(codes_of(text, count))}
    if clusters is not None:
        found["clusters"] = group_codes("clusters", clusters, count)
        if (number := found["clusters"].max() + 1) < 2:
            raise InputError("clusters has one label only; leave it out")
        if number < _FEW_CLUSTERS:
            warn(f"with only {number} clusters, the intervals are likely to be too narrow")
    if weights is not None:
        same_length(y=np.zeros(count), weights=(weights := as_vector("weights", weights)))
        if (bad := np.flatnonzero(weights <= 0)).size:
            raise InputError(
                f"weights has {weights[bad[0]]:g} in row {bad[0]}; each must be above 0, so drop "
                "a row that is not to count"
            )
        found["weights"] = weights / weights.mean()
    return found


def _levels(problem: Problem, curve: Curve, text: dict[str, np.ndarray]) -> list[Levels]:
    """The fixed effects, from what the curve leaves of the outcome."""
    if not text:
        return []
    residuals, weights = problem.y - curve.mean(problem.inputs), problem.row_weights
    left, levels = absorbed(residuals[:, None], list(problem.effects), weights)
    return [
        Levels(
            name,
            np.unique(cells).tolist(),
            own[:, 0],
            left.var() * np.bincount(codes, weights**2) / np.bincount(codes, weights) ** 2,
        )
        for (name, cells), own, codes in zip(text.items(), levels, problem.effects, strict=True)
    ]


def _typical(problem: Problem) -> Rows:
    """The controls of some rows that stand for all, each drawn in proportion to its weight."""
    if problem.weights is None:
        return problem.take(problem.controls, _TYPICAL)
    order = problem.sample(problem.count)
    shares = np.cumsum(problem.weights[order]) / problem.weights.sum()
    return problem.controls[order[np.searchsorted(shares, (np.arange(_TYPICAL) + 0.5) / _TYPICAL)]]


def _check_sharded(method: str, options: dict[str, Any]) -> None:
    by_evidence = options.get("selection", "evidence") == "evidence"
    fixed = options.get("regularization") is not None or options.get("rank", 1) is None
    if method not in ("nystrom", "direct") or fixed or not by_evidence:
        raise InputError("devices needs method 'nystrom' or 'direct', with the default selection")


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
    kernel, instrument_kernel = (
        None if given is None else require_kernel(given, name)
        for name, given in (("kernel", kernel), ("instrument_kernel", instrument_kernel))
    )
    rank = None if rank is None else validate.integer("rank", rank, least=2)
    if rank is not None:
        size = min(rank, problem.count)
        require_memory(6 * size**2, f"a fit at rank {size:,}", "use a lower rank")
    validate.choice("selection", selection, ("evidence", "leave_out"))
    if selection == "evidence" and regularization is None:
        if instrument_kernel is not None:
            basis = instruments.build(problem, instrument_kernel)
        return fit_by_evidence(problem, basis, kernel, rank, pool_first_stage)
    if regularization is not None:
        regularization = validate.positive("regularization", regularization)
    work = f"this selection on {len(problem.y):,} rows"
    require_memory(8 * len(problem.y) * (rank or 0), work, "use the default, or a lower rank")
    posterior = fit_by_evidence(problem, basis, None, 300, pool_first_stage).curve
    return fit_ridge(problem, kernel, instrument_kernel, regularization, rank, posterior)


METHODS: dict[str, Callable[..., Outcome]] = {
    "rkhs": _fit_kernel,
    "nystrom": functools.partial(_fit_kernel, rank=300),
    "neural": fit_neural,
    "2sls": baselines.fit_2sls,
    "polynomial": baselines.fit_polynomial,
    "kernel_iv": baselines.fit_kernel_iv,
    "direct": functools.partial(_fit_kernel, rank=300, pool_first_stage=False),
}
