"""The default: Gaussian-process priors on f, averaged by the evidence of the whitened moments.

The moments are m = instruments^T (y - f). At the true f they are normal with mean zero and a
covariance that the residuals give, which makes a likelihood for f.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.compiling import quick_jit
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.grouping import group_sums
from hawkax.core.precision import in_float64
from hawkax.iv import evidence
from hawkax.iv.first_stage import shrink
from hawkax.iv.instruments import Instruments
from hawkax.iv.mixture import Component, Mixture, plain_terms
from hawkax.iv.problem import Outcome, Problem, Rows
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import gram, gram_loadings, whitening
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.stationary import RBF, Matern

_LENGTHSCALES = (0.125, 0.25, 0.5, 1.0, 2.0)
# The variance of f's non-linear part, as a share of y's. Mostly it is log-normal about 0.6, but f
# may be straight or nearly so.
_SHARES = 10 ** np.arange(-6, 1.1, 1 / 3)
_SLIGHT, _CURVED = np.exp(-_SHARES / 2), np.exp(-((np.log(_SHARES / 0.6) / 1.2) ** 2) / 2)
_PRIOR = np.log(0.15 * _SLIGHT / _SLIGHT.sum() + 0.85 * _CURVED / _CURVED.sum())
_PADDING = 32
_ROUNDS, _SAMPLE, _NEGLIGIBLE = 4, 16384, 1e-4


class _Candidate(NamedTuple):
    component: Component  # its `projection` gives the covariance of f with the moments
    covariance: Float[np.ndarray, "k k"]  # of the moments, at unit variance
    odds: float  # the log of its prior weight


def fit_by_evidence(
    problem: Problem, instruments: Instruments, kernel: Kernel | None, rank: int | None, pool: bool
) -> Outcome:
    """Average over kernels and variances. With no `rank`, every row is a kernel centre."""
    # The first stage's prior is for independent rows of equal weight.
    is_plain = problem.clusters is None and problem.weights is None
    values = instruments.values if is_plain else instruments.values * problem.row_weights[:, None]
    first = shrink(problem, instruments) if pool and is_plain else None
    if first is not None:
        # The part of a coefficient that is first-stage noise predicts the noise in its moment.
        squares = problem.total(first.residuals.T @ first.residuals)
        regress = np.linalg.pinv(squares, 1e-10, hermitian=True)
        values = values - first.residuals @ (regress @ first.noise.T)
    is_simple, inputs = is_plain and not problem.effects, problem.inputs
    sample = problem.own_sample(_SAMPLE) if is_simple else np.arange(len(inputs))
    tested = instruments.values[sample] * problem.row_weights[sample, None]
    terms = plain_terms(instruments.controls, problem.x.shape[1], inputs)
    plain, moments = problem.total((values.T @ terms, values.T @ problem.y))
    candidates = _candidates(problem, values, kernel, rank, instruments.scales)
    template = Mixture(instruments.controls, problem.x.shape[1], plain, [])

    noise, trace = np.eye(values.shape[1]), []
    while True:
        curve, score = _average(template, candidates, moments, noise)
        trace.append(score)
        if len(trace) == _ROUNDS:
            break
        residuals = problem.y[sample] - (curve.mean(inputs[sample]) if len(sample) else 0)
        residuals = problem.within(residuals)
        noise = np.zeros_like(noise)
        if first is not None:
            stage = first.residuals[sample]
            normal = problem.total((stage.T @ stage, stage.T @ residuals))
            slopes = np.linalg.lstsq(normal[0], normal[1], 1e-10)[0]
            residuals = residuals - stage @ slopes
            noise = np.tensordot(slopes**2, first.covariance, axes=1)
        noise += (_robust_covariance if is_simple else _design_covariance)(
            problem, tested, residuals
        )

    best = max(curve.components, key=lambda component: component.chances.sum())
    chosen: dict[str, float | str] = {
        "moments": values.shape[1],
        "kernels_averaged": len(curve.components),
    }
    chosen["non-linear"] = float(sum(c.chances[_SHARES > 1e-3].sum() for c in curve.components))
    chosen["likeliest_kernel"] = type(best.kernel).__name__
    return Outcome(curve, chosen, Diagnostics(True, _ROUNDS, "log evidence", np.array(trace)))


def _candidates(
    problem: Problem, values: Rows, kernel: Kernel | None, rank: int | None, learned: Any
) -> list[_Candidate]:
    """Kernels of the treatment alone and, to allow interactions, with the controls too."""
    found: list[_Candidate] = []
    widths = sorted({problem.x.shape[1], problem.inputs.shape[1]})
    for width in widths[-1:] if kernel is not None else widths:
        inputs = problem.inputs[:, :width]
        points, sample = inputs, problem.take(inputs, 256)
        treatments, stretch = problem.x.shape[1], np.ones(width)
        if scaled := learned is not None and width > treatments and kernel is None:
            stretch = np.append(np.full(treatments, 4 * treatments**0.5), learned)
        if rank is not None:
            count = rank if width > 1 else rank // 3 + 1
            points = stretch * cluster_centres(
                inputs / stretch, count, problem.seed, problem.team.processes
            )
        size = np.sqrt(problem.total(np.sum(inputs**2)) / problem.count)  # the columns are centred
        scales = _LENGTHSCALES[min(width - 1, 2) :]
        family = [k for s in scales for k in (RBF(s * size), Matern(s * size, nu=1.5))]
        # The moments hardly see a rough part, so even odds would favour a line with such a part.
        priors = np.log(np.outer(np.minimum(scales, 1) ** 1.5, [1, 1.5])).ravel()
        if scaled:  # from nearly straight in the treatment to curved
            ways = (np.where(np.arange(width) < treatments, s, 1) * stretch for s in (2, 0.5, 0.2))
            family = [k for way in ways for k in (RBF(way), Matern(2 * way))]
            priors = np.zeros(len(family))
        for each, odds in zip(family if kernel is None else [kernel], priors, strict=False):
            problem.progress(f"prior {len(found) + 1}")
            own = gram_loadings(each, values, inputs, points, problem.team)
            loadings = problem.total(own)
            if rank is None:
                projection = values
            else:
                whiten = whitening(each, points)
                projection = whiten @ (loadings @ whiten).T
            variances = _SHARES / _curvature(each, sample)
            empty = np.zeros(0)
            component = Component(each, points, projection, empty, variances, empty, empty, empty)
            found.append(_Candidate(component, loadings @ projection, odds))
    return found


def _curvature(kernel: Kernel, sample: Rows) -> float:
    """The mean square of what a linear fit leaves of a draw from the kernel."""
    linear = np.linalg.qr(np.column_stack([np.ones(len(sample)), sample[:, : len(sample) // 4]]))[0]
    matrix = gram(kernel, sample)
    return float(np.trace(matrix) * (1 + 1e-3) - np.sum(linear * (matrix @ linear))) / len(sample)


@in_float64
def _average(
    template: Mixture, candidates: list[_Candidate], moments: np.ndarray, noise: np.ndarray
) -> tuple[Mixture, float]:
    """The posterior, in which one eigendecomposition serves all of a kernel's variances."""
    from scipy.special import logsumexp

    # Padding with moments that are pure noise lets fits of like sizes share a compiled program.
    size, more = len(moments), -len(moments) % _PADDING
    padded = np.pad(noise, (0, more)) + np.diag(np.arange(size + more) >= size)
    loadings = np.pad(template.loadings, ((0, more), (0, -template.loadings.shape[1] % _PADDING)))
    shared, components = jax.device_put((np.pad(moments, (0, more)), padded, loadings)), []
    for component, covariance, odds in candidates:
        own = np.pad(covariance, (0, more)), component.variances
        logs, axes, gains = jax.device_get(quick_jit(_evidence, light=True)(*shared, *own))
        logs = np.nan_to_num(logs, nan=-np.inf) + more * np.log(2 * np.pi) / 2 + _PRIOR + odds
        axes = axes[:size]
        fields = {"axes": axes, "chances": logs, "gains": gains, "scores": moments @ axes}
        components.append(dataclasses.replace(component, **fields))
    total = logsumexp([component.chances for component in components])
    kept = [c for c in components if logsumexp(c.chances) > total + np.log(_NEGLIGIBLE)]
    norm = logsumexp([component.chances for component in kept])
    kept = [dataclasses.replace(c, chances=np.exp(c.chances - norm)) for c in kept]
    score = total - logsumexp(_PRIOR) - logsumexp([each.odds for each in candidates])
    return dataclasses.replace(template, components=kept), float(score)


def _evidence(moments: Any, noise: Any, loadings: Any, covariance: Any, variances: Any) -> Any:
    logs = evidence.log_evidence(moments, noise, loadings, covariance, variances)
    return logs, *evidence.independent_axes(noise, loadings, covariance)


def _robust_covariance(problem: Problem, values: Rows, residuals: np.ndarray) -> np.ndarray:
    """White's estimate, drawn towards equal variances when there are few rows to a moment."""
    size, weighted = values.shape[1], values * residuals[:, None]
    rows, squares, white = problem.total(
        (len(values), residuals @ residuals, weighted.T @ weighted)
    )
    trust, level = 0.97 * rows / (rows + 20 * size), squares / rows + 1e-8
    return trust * problem.count / rows * white + (1 - trust) * level * np.eye(size)


def _design_covariance(problem: Problem, values: Rows, residuals: np.ndarray) -> np.ndarray:
    """The same for all the rows, with their weights, clusters and fixed effects.

    It is drawn towards a variance that may fall with the weight, and a level that each cluster
    shares (Moulton, 1986).
    """
    from scipy.optimize import nnls

    rows, size = values.shape
    clusters = np.arange(rows) if problem.clusters is None else problem.clusters
    sizes, ways = np.bincount(clusters), np.column_stack([np.ones(rows), 1 / problem.row_weights])
    pairs = np.sum(np.bincount(clusters, residuals) ** 2) - residuals @ residuals
    shared = np.clip(pairs / max(sizes @ (sizes - 1), 1), 0, 0.99 * np.mean(residuals**2))
    root = np.sqrt(problem.row_weights)
    variances = ways @ nnls(root[:, None] * ways, root * (residuals**2 - shared))[0] + 1e-8
    totals, scores = (group_sums(clusters, own) for own in (values, values * residuals[:, None]))
    model = values.T * variances @ values + shared * totals.T @ totals
    trust = 0.97 * len(sizes) / (len(sizes) + 20 * size)
    # Residuals are smaller than errors, by the levels that were absorbed and the terms of f.
    spent = sum(codes.max() for codes in problem.effects)
    scale = rows / max(rows - spent, 1) * len(sizes) / max(len(sizes) - 3, 1)
    return scale * (trust * scores.T @ scores + (1 - trust) * model)
