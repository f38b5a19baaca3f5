"""Figures of kernel tests and kernel learning."""

from typing import TYPE_CHECKING

import numpy as np

from hawkax.core.errors import InputError
from hawkax.embeddings import LearnedKernel, TestResult, Witness
from hawkax.plot.style import DATA, ESTIMATE, REFERENCE, legend, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def witness(fit: Witness, *, level: float = 0.9, ax: "Axes | None" = None) -> "Axes":
    """The witness function with its band; on two features, outlined where the band excludes 0."""
    scaling, title = fit._scaling, "Witness: positive where the first sample is denser"
    names = scaling.names("x")
    if len(names) > 2:
        raise InputError(f"a witness is drawn on one or two features, not {len(names)}")
    if len(names) == 1:
        across, ax = scaling.slice(0, 400)[:, 0], panel(ax, title, names[0], "witness")
        found, label = fit(across), f"{level:.0%} band"
        ax.axhline(0, color=DATA, linewidth=0.7)
        ax.fill_between(
            across, *found.interval(level), color=ESTIMATE, alpha=0.22, lw=0, label=label
        )
        ax.plot(across, found.mean, color=ESTIMATE, label="posterior mean")
        legend(ax)
        return ax
    grid = np.meshgrid(*(scaling.slice(k, 150)[:, k] for k in (0, 1)))
    found, ax = fit(np.reshape(grid, (2, -1)).T), panel(ax, title, *names)
    reach, (lower, upper) = np.abs(found.mean).max(), found.interval(level)
    mesh = ax.pcolormesh(*grid, found.mean.reshape(150, 150), cmap="RdBu", vmin=-reach, vmax=reach)
    ax.figure.colorbar(mesh, ax=ax)
    if (clear := np.maximum(lower, -upper).reshape(150, 150)).max() > 0:
        ax.contour(*grid, clear, [0], colors=DATA, linewidths=0.6)
    return ax


def null(result: TestResult, *, ax: "Axes | None" = None) -> "Axes":
    """A test's statistic against its values under permutation."""
    ax = panel(ax, f"{result.test} test: p = {result.p_value:.3g}", "statistic", "permutations")
    ax.hist(result.null.round(14), bins=40, color=ESTIMATE, alpha=0.6, label="permuted")
    ax.axvline(result.statistic, color=REFERENCE, label="observed")
    legend(ax)
    return ax


def pseudolikelihood(learned: LearnedKernel, *, ax: "Axes | None" = None) -> "Axes":
    """The objective of `learn_kernel` over the lengthscale, with its modes."""
    ax = panel(ax, "Marginal pseudolikelihood", "lengthscale", "log, less its maximum")
    values = learned.log_pseudolikelihoods - learned.diagnostics.trace[-1]
    shown = learned.lengthscales > learned.modes.min() / 4
    ax.semilogx(learned.lengthscales[shown], values[shown], color=ESTIMATE)
    for mode in learned.modes:
        ax.axvline(mode, color=REFERENCE, linestyle="-" if mode == learned.lengthscale else ":")
    return ax
