"""`fit`: choose the kernel and the penalty, solve, and for the L1 loss sample."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from hawkax.core import mcmc, validate
from hawkax.core.constraints import unwrapped
from hawkax.core.diagnostics import Diagnostics, Progress, silent
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import available_bytes, require_memory
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.tabular import Scaling, as_matrix, as_vector, same_length
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.host import Rows, times_gram
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.periodic import Periodic, find_season, neighbour_scale
from hawkax.kernels.smoothing import lengthscale_ladder
from hawkax.kernels.stationary import NAMED
from hawkax.robust import pilot
from hawkax.robust.losses import L1, L2, Huber, Loss, Vapnik
from hawkax.robust.pilot import Column, Pilot
from hawkax.robust.result import Curves, Fit
from hawkax.robust.sampler import Draw, sample
from hawkax.robust.solver import solve

LOSSES = ("l2", "l1", "huber", "vapnik")
_HUBER, _TUBE = 1.345, 0.5  # in robust standard deviations; the first is 95% efficient if normal
_LEAST_NOISE = 1e-3  # as a share of the spread of y; exact data would send the penalty to zero
_FAR = 4.0  # times the width of that range
_RANK, _FEW_FEATURES, _WORTH = 200, 3, 10.0  # the last in nats, of a richer kernel
_DENSE_ROWS, _FEWEST_ROWS = 1000, 3


@in_float64
def fit(
    x: Any,
    y: Any,
    *,
    loss: str | Loss = "l1",
    kernel: Kernel | str = "matern52",
    noise: float | None = None,
    regularization: float | None = None,
    selection: str = "evidence",
    standardize: bool = True,
    rank: int | None = 200,
    sweeps: int = 600,
    chains: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
) -> Fit:
    """Kernel regression that outliers do not drag (Aravkin, Bell, Burke and Pillonetto, 2015).

    Args:
        loss: "l1", "huber", "vapnik" or "l2"; or a `Loss`, to fix its threshold in y's units.
        kernel: "matern52", "matern32" or "rbf", whose lengthscale is chosen, and to which a
            season may be added; or a kernel on the
            standardised features, of which only the scale is.
        noise: the noise's standard deviation, if it is known.
        regularization: the penalty of `solve`, if it is known. Nothing is sampled then.
        selection: "evidence"; or "cp", by degrees of freedom, for the L1 and Vapnik losses.
        standardize: scale the features, and centre y at its median.
        rank: the most kernel centres to use; None for one at every distinct row. The default
            grows, up to eightfold, while neighbouring rows' residuals are alike.
        sweeps, chains: of the L1 sampler. The first fifth of each chain is discarded.
        progress: called with a line of text at each stage.
    """
    loss = jax.device_get(unwrapped(loss))
    name = type(loss).__name__.lower() if isinstance(loss, Loss) else loss
    validate.choice("loss", name, LOSSES)
    quadratic = name in ("l2", "huber")
    if validate.choice("selection", selection, ("evidence", "cp")) == "cp" and quadratic:
        raise InputError(
            "selection='cp' counts the rows at a kink, so it needs loss 'l1' or 'vapnik'"
        )
    noise, regularization = (
        None if value is None else validate.positive(label, value)
        for label, value in (("noise", noise), ("regularization", regularization))
    )
    if selection == "cp" and regularization is not None:
        warn("regularization is given, so selection='cp' has nothing to choose; leave one out")
    runs = validate.integer("sweeps", sweeps, least=10), validate.integer("chains", chains)
    (scaling, points), values = Scaling.learn("x", x, standardize=standardize), as_vector("y", y)
    same_length(x=points, y=values)
    if (far := _far_rows(points)).any():
        bulk = Scaling.learn("x", as_matrix("x", x)[~far], standardize=standardize)[0]
        scaling = dataclasses.replace(bulk, columns=scaling.columns)
        points = scaling.apply("x", x)
        warn(
            f"x is far from all the rest in {far.sum():,} rows, first in row {far.argmax()}; they "
            "set no scale, and the result's far_rows lists them"
        )
    if (count := len(values)) < _FEWEST_ROWS:
        raise InputError(f"there are {count} rows, and a fit needs at least {_FEWEST_ROWS}")
    size = count if rank is None else min(validate.integer("rank", rank), count)
    require_memory(
        16 * count * size, f"a fit of {count:,} rows at rank {size:,}", "use a lower rank"
    )
    centre = float(np.median(values)) if standardize else 0.0
    values, landmarks = values - centre, cluster_centres(points, size, validate.seed(seed))

    progress = progress or silent
    with one_blas_thread():
        progress("choosing the kernel")
        run = pilot.gaussian if name == "l2" else pilot.laplace
        first = run(_kernels(kernel, points[~far]), points, values, landmarks, noise)
        if isinstance(kernel, str) and points.shape[1] <= _FEW_FEATURES:
            refit = functools.partial(run, x=points, y=values, noise=noise)
            first = _with_season(first, refit, points, values, landmarks)
            if rank == _RANK:
                first, landmarks = _finer(first, refit, points, values, landmarks, seed, progress)
                size = max(size, len(landmarks))
        least = _LEAST_NOISE * (pilot.robust_deviation(values) or abs(centre) or 1)
        if noise is None and min(first.noise, first.deviation) < least:
            first = run([first.kernel], points, values, landmarks, noise := least)
        features, whiten = _leading(first, points, landmarks)
        deviation = noise or (first.noise if name == "l2" else first.deviation)
        scales, noises, mean, sampling = np.array([first.scale]), np.array([deviation]), None, None
        is_sampled = rank != _RANK or len(landmarks) <= _RANK  # more would take minutes
        if name == "l1" and selection == "evidence" and regularization is None and is_sampled:
            progress("sampling")
            draws, sampling = _sample(first, features, noise, *runs, seed)
            scales, noises, mean = draws.scale, draws.noise, whiten @ draws.weights.mean(axis=0)
            gains, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.weights.T)))
            spread = axes * np.sqrt(np.maximum(gains, 0))
        else:
            spread = _normal_spread(first, features, values, deviation, name)
        chosen = loss if isinstance(loss, Loss) else _loss(name, deviation)
        problem = (first.kernel, chosen, points, values)
        span = None if count <= max(size, _DENSE_ROWS) else landmarks
        if regularization is None:
            # The log posterior, over its factor on the loss, is the penalised loss.
            width = np.median(noises) if sampling else first.noise
            regularization = float(
                (deviation**2 if quadratic else width / 8**0.5) / np.median(scales)
            )
            if selection == "cp":
                regularization = _least_cp(problem, span, regularization, deviation)
        progress("solving")
        found = jax.device_get(solve(*problem, regularization, landmarks=span))

    solved = Diagnostics(
        bool(found.converged), int(found.steps), "objective", found.objective[None]
    )
    solved.check("the regularization")
    curves = Curves(found.points, found.weights, landmarks, mean, whiten, whiten @ spread)
    diagnostics = (
        solved
        if sampling is None
        else dataclasses.replace(sampling, converged=sampling.converged and solved.converged)
    )
    result = Fit(
        chosen,
        first.kernel,
        regularization,
        float(found.gap),
        values,
        diagnostics,
        scaling,
        centre,
        curves,
        scales,
        noises,
        np.flatnonzero(far),
    )
    misses = np.abs(values + centre - result.predict(x))
    return dataclasses.replace(result, outlier_scores=misses / (noise or first.deviation))


def _misses(first: Pilot, y: Column) -> Column:
    return np.clip((y - first.fitted) / (first.deviation or 1), -3, 3)


def _is_better(tried: Pilot, first: Pilot, y: Column) -> bool:
    """By the robust spread of what each row would leave if it were left out.

    Each pilot draws in the outliers in its own way, so their evidences do not compare.
    """
    return bool(tried.deviation < first.deviation * np.exp(-_WORTH / len(y) - len(y) ** -0.5))


def _with_season(first: Pilot, refit: Any, points: Rows, y: Column, landmarks: Rows) -> Pilot:
    """With a periodic part for each cycle that the residuals hold. It needs few centres."""
    for _ in range(2):
        if (season := find_season(points, _misses(first, y))) is None:
            break
        size = season.share * first.deviation**2 / first.scale
        parts = (Periodic(season.period, own, size, season.column) for own in (1.0, 0.4))
        tried = refit([first.kernel + part for part in parts], landmarks=landmarks)
        if not _is_better(tried, first, y):
            break
        first = tried
    return first


def _finer(
    first: Pilot,
    refit: Any,
    points: Rows,
    y: Column,
    landmarks: Rows,
    seed: int,
    progress: Progress,
) -> tuple[Pilot, Rows]:
    """With more centres and shorter lengthscales, while the residuals of neighbours are alike."""
    width = np.sqrt(points.var(axis=0).sum())
    for size in (_RANK * 2**k for k in (1, 2, 3)):
        fits = 3 * size <= len(y) and 128 * len(y) * size < available_bytes()
        if not fits or neighbour_scale(points, _misses(first, y)) is None:
            break
        progress(f"trying {size:,} kernel centres")
        more, spacing = cluster_centres(points, size, seed), width / size ** (1 / points.shape[1])
        kernels = [first.kernel, *(NAMED["matern52"](k * spacing) for k in (6, 18))]
        if _is_better(tried := refit(kernels, landmarks=more), first, y):
            first, landmarks = tried, more
    return first, landmarks


def _far_rows(points: Rows) -> Bool[np.ndarray, " n"]:
    """Those far outside the central 80% of a column, if they would double its spread."""
    lower, upper = np.quantile(points, [0.1, 0.9], axis=0, method="nearest")
    far = (np.maximum(lower - points, points - upper) > _FAR * (upper - lower)) & (upper > lower)
    return np.any(far & (points.std(axis=0) > 2 * points.std(axis=0, where=~far)), axis=1)


def _kernels(kernel: Kernel | str, points: Rows) -> list[Kernel]:
    if not isinstance(kernel, str):
        return [require_kernel(kernel)]
    family, ladder = NAMED[validate.choice("kernel", kernel, NAMED)], lengthscale_ladder(points, 2)
    return [family(width) for width in (4 * ladder[0], 2 * ladder[0], *ladder)]


def _leading(first: Pilot, points: Rows, landmarks: Rows) -> tuple[Rows, np.ndarray]:
    """The features that the data could move at ten thousand times the scale, and their weights."""
    features = times_gram(first.kernel, points, landmarks, first.whiten)
    gains, axes = np.linalg.eigh(features.T @ features)
    count = int(np.sum(gains * first.scale > 1e-4 * first.noise**2))
    axes = axes[:, ::-1][:, : 16 * (count // 16 + 1)]
    return features @ axes, first.whiten @ axes


def _loss(name: str, deviation: float) -> Loss:
    return {
        "l2": L2(),
        "l1": L1(),
        "huber": Huber(_HUBER * deviation),
        "vapnik": Vapnik(_TUBE * deviation),
    }[name]


def _normal_spread(first: Pilot, features: Rows, y: Column, deviation: float, name: str) -> Rows:
    """A root of the weights' covariance under normal noise, with outliers weighted down."""
    sizes = np.abs(y - first.fitted) / (_HUBER * deviation)
    weights = np.ones_like(y) if name == "l2" else 1 / np.maximum(sizes, 1) ** 2
    weights *= {"l1": 2 / np.pi, "vapnik": 0.8}.get(name, 1)  # their efficiencies under that noise
    gains, axes = np.linalg.eigh(features.T * weights @ features / deviation**2)
    return axes / np.sqrt(np.maximum(gains, 0) + 1 / first.scale)


def _sample(
    first: Pilot, features: Rows, noise: float | None, sweeps: int, chains: int, seed: int
) -> tuple[Any, Diagnostics]:
    """Draws of all chains together. They start at scales on both sides of the pilot's."""
    mcmc.require_room(sweeps, chains, features.shape[1] // 2)  # the weights are not ranked
    require_memory(4 * chains * features.size, f"running {chains:,} chains", "use fewer")
    weights = np.tile(np.linalg.lstsq(features, first.fitted)[0], (chains, 1))
    starts = weights, first.scale * np.geomspace(0.1, 10, chains), np.full(chains, first.noise)
    known = None if noise is None else np.asarray(noise)
    found = jax.device_get(_chains(features, first.y, starts, known, jax.random.key(seed), sweeps))
    kept = [part[:, sweeps // 5 :] for part in found]
    watched = np.stack(kept[1 : 2 if noise else 3]).T
    diagnostics = mcmc.diagnose(watched, sweeps, "log scale", np.log(found.scale).mean(axis=0))
    diagnostics.check()
    return Draw(*(part.reshape(-1, *part.shape[2:]) for part in kept)), diagnostics


@eqx.filter_jit
def _chains(features: Any, y: Any, starts: Any, noise: Any, key: Any, sweeps: int) -> Draw:
    def chain(key: Any, start: Draw) -> Draw:
        return sample(features, y, key, sweeps=sweeps, noise=noise, start=start)

    return jax.vmap(chain)(jax.random.split(key, len(starts[0])), Draw(*starts))


def _least_cp(
    problem: tuple[Kernel, Loss, Rows, Column], span: Rows | None, guess: float, deviation: float
) -> float:
    """The penalty, of 50 around the guess, with the least squared error plus 2 variance dof."""
    penalties = guess * np.logspace(-2.5, 2.5, 50)
    errors, freedoms = _path(*problem, penalties, span)
    return float(penalties[np.argmin(np.asarray(errors) + 2 * deviation**2 * np.asarray(freedoms))])


@eqx.filter_jit
def _path(kernel: Kernel, loss: Loss, x: Any, y: Any, penalties: Any, span: Any) -> tuple[Any, Any]:
    def score(penalty: Any) -> tuple[Any, Any]:
        found = solve(kernel, loss, x, y, penalty, landmarks=span)
        return ((y - found(x)) ** 2).sum(), found.interpolated.sum()

    return jax.lax.map(score, penalties)
