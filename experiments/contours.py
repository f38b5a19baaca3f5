"""The CELBO, the TELBO and the kernel's error over the two hyperparameters, on one sequence."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import hawkax as hx
from experiments.paper_tables import SINGLE_KERNELS, draw


def trial(*, lengthscale: float, variance: float, seed: int) -> dict[str, float]:
    """The mean-field fit to the sin kernel, with ten inducing points on the lags up to 1.4."""
    truth, axis = SINGLE_KERNELS["sin"], hx.hawkes.LagAxis(1.4)
    data = hx.hawkes.design(draw(truth, 1, seed), axis.nodes(48))
    process = hx.hawkes.SparseProcess(hx.kernels.RBF(lengthscale, variance), np.linspace(0, 1, 10))
    prior = hx.hawkes.Prior(process, axis, hx.core.Gamma(1.0, 100.0))
    found = hx.hawkes.maximize_celbo(prior, data, tolerance=1e-4)

    def kernel(lags: np.ndarray) -> np.ndarray:
        mean, spread = process.marginals(found.params.weights, axis.position(lags))
        return np.asarray((mean**2 + spread) * axis.slope(lags))

    return {
        "celbo": float(found.value),
        "telbo": float(hx.hawkes.telbo(found.params, prior, data)),
        "kernel_error": truth.error(kernel),
        "converged": bool(found.converged),
    }


def report(rows: list[dict[str, Any]], folder: Path) -> str:
    """Draw contours.png, averaged over seeds, and say where each surface is best."""
    x, y = (sorted({row[name] for row in rows}) for name in ("lengthscale", "variance"))
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    lines = []
    for ax, (name, sign) in zip(
        axes, {"celbo": 1, "telbo": 1, "kernel_error": -1}.items(), strict=True
    ):
        surface = np.zeros((len(y), len(x)))
        for row in rows:
            surface[y.index(row["variance"]), x.index(row["lengthscale"])] += row[name]
        surface *= surface.size / len(rows)
        down, across = np.unravel_index(np.argmax(sign * surface), surface.shape)
        figure.colorbar(ax.contourf(x, y, surface, 15, cmap="viridis" if sign > 0 else "viridis_r"))
        ax.plot(x[across], y[down], "r*", markersize=12, clip_on=False)
        ax.set(xscale="log", yscale="log", xlabel="lengthscale", ylabel="variance", title=name)
        lines.append(f"- {name} is best at lengthscale {x[across]}, variance {y[down]}")
    figure.savefig(folder / "contours.png", dpi=110)
    plt.close(figure)
    return "\n".join(lines)
