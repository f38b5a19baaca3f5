"""The simulation of Aravkin, Bell, Burke and Pillonetto (2015), and the motorcycle data."""

from typing import Any

import jax
import numpy as np

import hawkax as hx
from experiments import datasets, timing
from hawkax.core.mcmc import mixing
from hawkax.core.precision import one_blas_thread

X = np.linspace(0, 1, 64)
TRUTH = np.exp(np.sin(8 * X))
SPLINE = hx.kernels.CubicSpline(origin=-1)
# The chance of an outlier, and the noise variance that the estimators are told.
SETTINGS = {"clean": (0, 0.09), "outliers": (0.1, 0.09), "true variance": (0.1, 0.99)}
_PAPER: dict[str, dict[str, Any]] = {"l2": {"loss": "l2"}, "cp": {"selection": "cp"}}


def trial(*, setting: str, method: str, seed: int, runs: int = 300) -> dict[str, float]:
    """The mean relative error of "l2" or "cp" as in the paper, or of "default" and a loss."""
    ys, noise = _draw(setting, runs, seed)
    told = {"kernel": SPLINE, "noise": noise, "standardize": False}
    options = (
        _PAPER[method] | told if method in _PAPER else {"loss": method.removeprefix("default ")}
    )
    fits = [hx.robust.fit(X, y, **options) for y in ys]
    bands = np.array([fit.interval(X) for fit in fits])
    covered = float(np.mean((bands[:, 0] < TRUTH) & (bands[:, 1] > TRUTH)))
    return {"mean_error": _error([fit.predict(X) for fit in fits]), "covered": covered}


def bayes(*, setting: str, seed: int, runs: int = 300, sweeps: int = 1000) -> dict[str, float]:
    """The paper's L1 Bayes estimate, with all the runs and two chains of each under `vmap`."""
    (ys, noise), features = _draw(setting, runs, seed), jax.numpy.linalg.cholesky(SPLINE(X))

    def run(y: Any, keys: Any) -> tuple[Any, ...]:
        draws = jax.vmap(
            lambda key: hx.robust.sample(features, y, key, sweeps=sweeps, noise=noise)
        )(keys)
        scales, weights = draws.scale[:, sweeps // 5 :], draws.weights[:, sweeps // 5 :]
        mode = hx.robust.solve(SPLINE, hx.robust.L1(), X, y, noise / 8**0.5 / scales.mean())
        return scales, features @ weights.mean(axis=(0, 1)), mode(X)

    keys, found = jax.random.split(jax.random.key(seed), (runs, 2)), []
    with one_blas_thread():
        seconds = timing.seconds(
            lambda: found.extend(jax.device_get(jax.jit(jax.vmap(run))(ys, keys)))
        )
    return {
        "mean_error": _error(found[1]),
        "mode_error": _error(found[2]),
        "mixed": float(np.mean(mixing(found[0].T)[0] < 1.05)),
        "time": seconds,
    }


def motorcycle(*, loss: str, size: float, seed: int) -> dict[str, float]:
    """How far the curve moves when a tenth of the rows are off by `size`, over its own spread."""
    x, y = datasets.table("mcycle").to_numpy().T
    rng, corrupted = np.random.default_rng(seed), y.copy()
    corrupted[rng.choice(len(y), len(y) // 10, replace=False)] += rng.choice(
        [-size, size], len(y) // 10
    )
    before, after = (hx.robust.fit(x, values, loss=loss).predict(x) for values in (y, corrupted))
    return {"moved": float(np.sqrt(np.mean((after - before) ** 2)) / before.std())}


def _draw(setting: str, runs: int, seed: int) -> tuple[np.ndarray, float]:
    rng, (chance, variance), shape = np.random.default_rng(seed), SETTINGS[setting], (runs, 64)
    offsets = rng.choice([-3, 3], shape) * (rng.random(shape) < chance)
    return TRUTH + rng.normal(0, 0.3, shape) + offsets, variance**0.5


def _error(curves: Any) -> float:
    return float(np.mean(np.linalg.norm(curves - TRUTH, axis=1)) / np.linalg.norm(TRUTH))


def mistyped(*, loss: str, seed: int) -> dict[str, float]:
    """How far one x of 1000 moves a curve on (0, 1) at most, in half-widths of its 90% band."""
    rng, at = np.random.default_rng(seed), np.linspace(0.05, 0.95, 19)
    y = np.sin(2 * np.pi * (x := rng.random(133))) + 2 * x + 0.3 * rng.normal(size=133)
    clean, typed = (hx.robust.fit(own, y, loss=loss) for own in (x, np.append(1000, x[1:])))
    lower, upper = typed.interval(at)
    return {
        "moved": float(np.max(np.abs(typed.predict(at) - clean.predict(at)) / (upper - lower) * 2))
    }
