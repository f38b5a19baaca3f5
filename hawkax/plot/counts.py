"""Figures of a Hawkes fit in bins, and of a branching ratio through time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.core.estimate import Estimate, central
from hawkax.hawkes.records.clock import Clock
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.reporting import CountTable
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.results.forecast import Forecast
from hawkax.plot.style import DATA, ESTIMATE, REFERENCE, in_units, legend, panel, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_LAGS, _MOST_LAGS = 5, 200


def branching_ratio(
    fit: Fit, *, level: float = 0.9, target: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """A branching ratio that moves, with its band. For an epidemic it is the reproduction number.

    With types it is the children that a `target` gets from one event of each type; or by default
    the children of a typical event.
    """
    if (ratio := fit._frame.ratio) is None:
        raise InputError('this fit\'s branching ratio is constant; fit with ratio="smooth"')
    times, kind = np.linspace(ratio.start, ratio.edges[-2], 400), fit._frame.index(target, "target")
    found = fit._typical_ratio_at(times, kind)
    ax = panel(
        ax, "Branching ratio" + ("" if kind is None else f": {target}"), "", "children an event"
    )
    shown, label = time_axis(ax, fit._clock, times), f"{level:.0%} band"
    ax.fill_between(shown, *found.interval(level), color=ESTIMATE, alpha=0.22, lw=0, label=label)
    ax.plot(shown, found.mean, color=ESTIMATE, label="estimate")
    ax.axhline(1, color=REFERENCE, lw=0.8, linestyle="--")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def whole_lags(fit: Fit, longest: float) -> np.ndarray | None:
    """Those to draw, if the fit has its kernels at whole numbers of bins."""
    if (reporting := fit._frame.reporting) is None:
        return None
    count = max(np.ceil(longest / reporting.step), _FEWEST_LAGS)
    return reporting.step * np.arange(count + 1) if count <= _MOST_LAGS else None


def draw_by_lag(ax: "Axes", lags: np.ndarray, found: Estimate, level: float) -> None:
    """A kernel as the children that come so many bins later."""
    step = lags[1]
    ax.bar(lags, step * found.mean, 0.7 * step, color=ESTIMATE, alpha=0.6, label="estimate")
    bounds = (step * side for side in found.interval(level))
    ax.vlines(lags, *bounds, color=DATA, lw=1, label=f"{level:.0%} interval")
    ax.set_ylabel("children an event")


def fitted_counts(fit: Fit, events: Events, label: str, ax: "Axes | None") -> "Axes":
    """One sequence's counts of all types as bars, with the mean of each given the earlier ones."""
    table = _totals(events)
    means = table.widths * fit.intensity(events, table.starts + table.widths / 2)
    ax = panel(ax, f"Counts{label}", "", "events in a bin")
    starts, widths = _draw_bars(ax, events._clock, table)
    ax.plot(starts + widths / 2, means, color=ESTIMATE, lw=1, label="fitted mean")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def forecast_by_bin(prediction: Forecast, events: Events | None, ax: "Axes") -> "Axes":
    """Bands on each bin to come, after the latest counts if those are given."""
    draws, step = prediction.by_bin, float(prediction._step or 0)
    edges, clock = step * np.arange(draws.shape[1] + 1), Clock(prediction.unit)
    if events is not None and events.num_sequences == 1:
        table, clock, edges = _totals(events), events._clock, edges + events.end
        _draw_bars(ax, clock, CountTable(*(part[-3 * len(edges) :] for part in table)))
    shown = time_axis(ax, clock, edges)
    if events is None or events.num_sequences > 1:
        ax.set_xlabel(in_units("time from the window's end", prediction.unit))
    for level, alpha in ((0.9, 0.2), (0.5, 0.35)):
        lower, upper = np.quantile(draws, central(level), axis=0)
        style: dict[str, Any] = {"color": ESTIMATE, "alpha": alpha, "label": f"{level:.0%}"}
        ax.stairs(upper, shown, baseline=lower, fill=True, **style)
    ax.stairs(np.median(draws, axis=0), shown, baseline=None, color=ESTIMATE, label="median")
    ax.set_ylabel("events in a bin")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def _totals(events: Events) -> CountTable:
    kinds = None if events.types is None else np.unique(events.types, return_inverse=True)[1]
    table = CountTable.of(events, kinds, max(len(events.type_labels), 1))
    return table._replace(counts=table.counts.sum(axis=1))


def _draw_bars(ax: "Axes", clock: Clock, table: CountTable) -> tuple[np.ndarray, np.ndarray]:
    """Returns where each begins on the axis, and its width there."""
    starts, ends = (time_axis(ax, clock, at) for at in (table.starts, table.starts + table.widths))
    heights = np.column_stack([np.nan_to_num(table.counts), 0 * starts]).ravel()[:-1]
    edges = np.maximum.accumulate(np.column_stack([starts, ends]).ravel())
    ax.stairs(heights, edges, fill=True, color=DATA, alpha=0.35, lw=0, label="observed")
    return starts, ends - starts
