"""Figures of a fit to a table's rows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax import gp, iv, robust
from hawkax.core.errors import InputError
from hawkax.core.tabular import as_vector
from hawkax.gp.targets import encode, positions
from hawkax.plot.style import DATA, ESTIMATE, REFERENCE, legend, new_figure, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Fit = gp.Fit | gp.MulticlassFit | iv.Fit | robust.Fit
_MAX_POINTS = 2000


def curve(
    fit: Fit,
    x: Any = None,
    y: Any = None,
    *,
    feature: int | str | None = None,
    level: float = 0.9,
    ax: "Axes | None" = None,
) -> "Axes":
    """The fitted function and its band along one feature, with the others at their medians.

    `feature` is a position or a name; by default the one along which the function moves most.
    The rows `x` and `y` are drawn if given. Three or more classes get a curve each, and no rows.
    """
    scaling = fit._scaling
    names = scaling.names("x")
    if feature is None:
        slices = [scaling.slice(k, 9) for k in range(len(names))]
        moves = np.ptp(_centre(fit, np.vstack(slices)).reshape(len(names), 9, -1), axis=1)
        feature = int(moves.sum(axis=1).argmax())
    if feature not in (*names, *range(len(names))):
        raise InputError(f"feature must be a column's name or position, not {feature!r}")
    column = names.index(feature) if isinstance(feature, str) else feature
    rows, classes = scaling.slice(column, 300), _classes(fit)
    title = "Fitted function" + (", other features at their medians" if len(names) > 1 else "")
    ax = panel(ax, title, names[column], "y" if classes is None else f"P({classes[1]})")
    if isinstance(fit, gp.MulticlassFit):
        ax.plot(rows[:, column], fit.probability(rows), label=fit.classes.astype(str).tolist())
        legend(ax)
        return ax
    if x is not None and y is not None:
        every = 1 + len(y) // _MAX_POINTS
        across = scaling.restore(scaling.apply("x", x))[::every, column]
        ax.plot(across, _observed(fit, y)[::every], ".", color=DATA, alpha=0.35, label="data")
    if not isinstance(fit, iv.Fit) or fit.has_intervals:
        band, label = fit.interval(rows, level), f"{level:.0%} band"
        ax.fill_between(rows[:, column], *band, color=ESTIMATE, alpha=0.22, lw=0, label=label)
    ax.plot(rows[:, column], _centre(fit, rows), color=ESTIMATE, label="estimate")
    legend(ax)
    return ax


def calibration(fit: Fit, x: Any, y: Any, *, bins: int = 10, ax: "Axes | None" = None) -> "Axes":
    """The mean of y against the mean prediction, in groups of rows with like predictions."""
    predicted, observed = _centre(fit, x).ravel(), _observed(fit, y).ravel()
    groups = np.array_split(np.argsort(predicted), min(bins, len(predicted)))
    across, up = ([values[rows].mean() for rows in groups] for values in (predicted, observed))
    errors = [observed[rows].std() / np.sqrt(len(rows)) for rows in groups]
    ax = panel(ax, "Calibration", "predicted", "observed")
    ax.axline((across[0], across[0]), slope=1, color=REFERENCE, linestyle="--", label="equal")
    ax.errorbar(across, up, errors, fmt="o", color=ESTIMATE, label="mean and standard error")
    legend(ax)
    return ax


def draw_fit(fit: Fit, x: Any, y: Any, target: str) -> "Figure":
    """The curve, beside the calibration on the fitted rows."""
    figure = new_figure(11, 4)
    left, right = figure.subplots(1, 2)
    curve(fit, x, y, ax=left)
    if getattr(fit, "classes", None) is None:
        left.set_ylabel(target, parse_math=False)
    calibration(fit, x, y, ax=right).set_xlabel("predicted, on the fitted rows")
    return figure


def _classes(fit: Fit) -> np.ndarray | None:
    return fit.classes if isinstance(fit, gp.Fit) else None


def _centre(fit: Fit, x: Any) -> np.ndarray:
    if isinstance(fit, gp.Fit) and fit.likelihood.targets in ("labels", "other"):
        return fit.latent(x).mean if fit.classes is None else fit.probability(x)
    return fit.probability(x) if isinstance(fit, gp.MulticlassFit) else fit.predict(x)


def _observed(fit: Fit, y: Any) -> np.ndarray:
    if isinstance(fit, gp.MulticlassFit):
        return np.eye(len(fit.classes))[positions(y, fit.classes)]
    if isinstance(fit, gp.Fit) and fit.classes is not None:
        return (encode(y, fit.likelihood, fit.classes) + 1) / 2
    return as_vector("y", y)
