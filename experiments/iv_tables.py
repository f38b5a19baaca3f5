"""Errors and coverage of instrumental-variable fits. Errors are in units of the variance of y."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hawkax as hx
from experiments import datasets, iv_designs
from experiments.iv_designs import Sample
from experiments.synthetic import stream

_VARIANTS: dict[str, dict[str, Any]] = {
    "leave_out": {"selection": "leave_out"},
    "unpooled": {"pool_first_stage": False},
}


def trial(
    *,
    function: str,
    method: str,
    seed: int,
    rows: int = 4000,
    sample: str = "fresh",
    first_stage: str = "straight",
) -> dict[str, float]:
    """One fit to the training and validation rows. `sample="paper"` is the paper's own draw."""
    rng = np.random.RandomState(527 if sample == "paper" else stream("iv", function, rows, seed))
    *parts, test = (
        iv_designs.low_dimensional(function, rows // 2, rng, first_stage) for _ in "abc"
    )
    return _score(Sample(*map(np.concatenate, zip(*parts, strict=True))), test, method, seed)


def mendelian(
    *, design: list[float], method: str, seed: int, rows: int = 10_000
) -> dict[str, float]:
    """`design` is the number of variants, and the confounder's pull on the outcome and exposure."""
    rng = np.random.RandomState(stream("mendelian", design, seed))
    sample = iv_designs.mendelian(2 * rows, int(design[0]), design[1], design[2], rng)
    return _score(*_halves(sample), method, seed)


def mnist(*, images: str, method: str, seed: int, rows: int = 3000) -> dict[str, float]:
    """The abs design with images as "x", "z" or "xz". Test rows reuse the same 5,000 digits."""
    rng = np.random.RandomState(stream("mnist", images, seed))
    sample = iv_designs.as_digits(iv_designs.low_dimensional("abs", 2 * rows, rng), images, rng)
    return _score(*_halves(sample), method, seed)


def sandwich(*, seed: int, rows: int = 1000, repeats: int = 1000) -> dict[str, float]:
    """Coverage of 90% intervals for a and b in f = a sin(b x), with noise that depends on z."""
    rng, true = np.random.RandomState(seed), np.array([1.0, 1.0])
    kernel = hx.iv.instrument_kernel(iv_designs.low_dimensional("sin", rows, rng).z)

    @jax.jit
    def covers(x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        def residuals(params: jax.Array) -> jax.Array:
            return y - params[0] * jnp.sin(params[1] * x)

        def risk(params: jax.Array, _: None) -> jax.Array:
            return 100 * hx.iv.mmr_risk(residuals(params), z, kernel, landmarks=z[:40])

        found = hx.core.minimize(risk, jnp.array([0.8, 0.9])).params
        spread = hx.iv.sandwich_covariance(residuals, found, z, kernel, landmarks=z[:40])
        return jnp.abs(found - true) < 1.6449 * jnp.sqrt(jnp.diag(spread))

    samples = (iv_designs.low_dimensional("sin", rows, rng) for _ in range(repeats))
    hits = [covers(x, f + (y - f) * (1 + 0.25 * z[:, 0]), z) for x, y, z, f in samples]
    return dict(zip(("a_covered", "b_covered"), np.mean(hits, axis=0).tolist(), strict=True))


def vitamin_d(*, method: str, seed: int) -> dict[str, Any]:
    """The change in the chance of death from 40 to 80 nmol/L, and the surface over age."""
    data = datasets.table("vitd")
    fit = hx.iv.fit(
        data["vitd"],
        data["death"],
        data["filaggrin"],
        controls=data["age"],
        method=method,
        seed=seed,
    )
    effect, (ages, levels) = fit.effect([80], [40]), np.meshgrid(*_VITAMIN_GRID)
    return {
        "effect": float(effect.mean[0]),
        "std": float(effect.std[0]),
        "first_stage_f": fit.first_stage_f,
        "surface": fit.predict(levels.ravel(), ages.ravel()).reshape(ages.shape).tolist(),
    }


def draw_vitamin_d(rows: list[dict[str, Any]], folder: Path) -> str:
    """Draw surfaces.png."""
    figure, axes = plt.subplots(1, len(rows), figsize=(4.5 * len(rows), 3.8), squeeze=False)
    for ax, row in zip(axes[0], rows, strict=True):
        figure.colorbar(ax.contourf(*_VITAMIN_GRID, row["surface"], 12))
        ax.set(xlabel="age", ylabel="vitamin D, nmol/L", title=row["method"])
    figure.tight_layout()
    figure.savefig(folder / "surfaces.png", dpi=110)
    plt.close(figure)
    return "![The fitted chance of death](surfaces.png)"


_VITAMIN_GRID = np.linspace(41, 71, 16), np.linspace(20, 120, 21)


def _halves(sample: Sample) -> tuple[Sample, Sample]:
    return Sample(*(part[::2] for part in sample)), Sample(*(part[1::2] for part in sample))


def _score(train: Sample, test: Sample, method: str, seed: int) -> dict[str, float]:
    options = _VARIANTS.get(method, {"method": method})
    fit = hx.iv.fit(train.x, train.y, train.z, seed=seed, **options)
    scores = {"mse": float(np.mean((fit.predict(test.x) - test.truth) ** 2) / train.y.var())}
    if fit.has_intervals and test.x.ndim == 1:
        least, most = np.quantile(test.x, [0.1, 0.9])
        inner = (least <= test.x) & (test.x <= most)
        (lower, upper), truth = fit.interval(test.x[inner]), test.truth[inner]
        scores["covered"] = float(np.mean((lower <= truth) & (truth <= upper)))
    return scores
