"""Figures of a Hawkes fit to trials: their average, every link's kernel, and an input's filter."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.estimate import central
from hawkax.hawkes.records.events import Events, require_events
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.results.inputs import inputs_of
from hawkax.plot import hawkes
from hawkax.plot.style import DATA, ESTIMATE, in_units, legend, new_figure, panel, per_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EXPERIMENTS, _MOST_TYPES = 40, 12
_SIMULATED_EVENTS = 300_000


def trial_average(
    fit: Fit,
    events: Events,
    *,
    target: Any = None,
    bins: int = 100,
    level: float = 0.9,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The rate through a trial, averaged over the trials: observed, beside simulated.

    The band is where the average of as many simulated trials falls. Time counts from each trial's
    start, until the shortest one ends.
    """
    events, kind = require_events(events), fit._frame.index(target, "target")
    trials, length = events.num_sequences, float(np.diff(events.windows).min())
    if trials < 2 or not length:
        raise InputError("a trial average needs two or more sequences, each watched for some time")
    edges = np.linspace(0, length, validate.integer("bins", bins) + 1)
    repeats = int(np.clip(_SIMULATED_EVENTS // max(events._total, 1), 10, _EXPERIMENTS))
    start = float(events.windows[0, 0] + fit._frame.offset(events))
    made = fit.simulate(start=start, end=start + length, sequences=repeats * trials, seed=seed)

    def rates(own: Events, count: int) -> np.ndarray:
        kept = slice(None) if kind is None else own.types == fit.types[kind]
        points = own.sequence[kept] // trials, (own.times - own.windows[own.sequence, 0])[kept]
        weights = None if own.counts is None else own.counts[kept]
        table = np.histogramdd(points, [np.arange(count + 1), edges], weights=weights)[0]
        return table / (trials * np.diff(edges))

    title = f"Average of {trials} trials" + ("" if kind is None else f": {target}")
    ax = panel(
        ax, title, in_units("time in the trial", events.unit), per_unit("events", events.unit)
    )
    drawn, middles = rates(made, repeats), (edges[1:] + edges[:-1]) / 2
    band = np.quantile(drawn, central(level), axis=0)
    ax.fill_between(middles, *band, color=ESTIMATE, alpha=0.22, lw=0, label=f"{level:.0%} band")
    ax.plot(middles, drawn.mean(axis=0), color=ESTIMATE, label="simulated")
    ax.stairs(rates(events, 1)[0], edges, baseline=None, color=DATA, lw=0.8, label="observed")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def kernels(fit: Fit, *, level: float = 0.9) -> "Figure":
    """A grid of every link's kernel, with a row for each target and a column for each source."""
    if not 0 < (count := len(fit.types)) <= _MOST_TYPES:
        raise InputError(
            f"a grid takes 1 to {_MOST_TYPES} types, and this fit has {count}; "
            "use plot.kernel, or plot.branching_matrix"
        )
    figure = new_figure(1 + 2.6 * count, 0.6 + 2.1 * count)
    axes = figure.subplots(count, count, sharex=True, sharey="row", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        source, target = fit.types[column], fit.types[row]
        hawkes.kernel(fit, level=level, source=source, target=target, ax=ax)
        title = f"{source} -> {target}: p = {fit.link_probability[row, column]:.2f}"
        ax.set_title(title, loc="left", fontsize="small", parse_math=False)
        ax.get_legend().remove()
        ax.label_outer()
    for row in axes:  # the last kernel of a row may be the least
        row[0].autoscale(axis="y")
    return figure


def response(
    fit: Fit, name: str, *, target: Any = None, level: float = 0.9, ax: "Axes | None" = None
) -> "Axes":
    """An input's filter with its band: for one type, or else for each."""
    fit.response(name, 0.0, target)  # raises if there is no such input or type
    term, unit = inputs_of(fit._found.centre)[name], fit.record.unit
    cause = "one event" if term.series.values is None else "a unit of signal"
    ax = panel(ax, f"Response to {name}", in_units("lag", unit), f"change in rate from {cause}")
    lags = np.linspace(0, term.nodes[-1], 300)
    for kind in fit.types if fit.types and target is None else [target]:
        found = fit.response(name, lags, kind)
        (line,) = ax.plot(lags, found.mean, label="estimate" if kind is None else str(kind))
        ax.fill_between(lags, *found.interval(level), color=line.get_color(), alpha=0.22, lw=0)
    ax.axhline(0, color=DATA, lw=0.5)
    legend(ax)
    return ax
