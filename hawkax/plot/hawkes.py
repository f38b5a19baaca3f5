"""Figures of a Hawkes fit. Each draws on `ax`, or on a new figure, and returns its axes."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.core.estimate import central
from hawkax.hawkes.backtesting import Backtest
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.results.checks import GoodnessOfFit
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.results.forecast import Forecast
from hawkax.hawkes.terms.drift import Drift
from hawkax.plot import counts, features
from hawkax.plot.style import (
    DATA,
    ESTIMATE,
    REFERENCE,
    in_units,
    legend,
    new_figure,
    panel,
    per_unit,
    time_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_POINTS = 2000


def kernel(
    fit: Fit,
    *,
    level: float = 0.9,
    truth: Callable[[Any], Any] | None = None,
    log: bool | None = None,
    source: Any = None,
    target: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The kernel and its pointwise band, with `truth` if known.

    The axes are logarithmic if `log` says so; by default, when the lags that hold the kernel's
    mass span more than three decades. With types, give both `source` and `target`, or neither for
    the children of any type that follow a typical event. A kernel of overdispersed counts is drawn
    as the children at each whole lag.
    """
    shortest, longest = _mass_range(fit)
    signed = fit._found.centre.link is not None
    if log is None:
        log = longest > 1000 * shortest
    lags = np.geomspace(shortest / 10, longest, 400) if log else np.linspace(0, longest, 400)
    if is_whole := (whole := counts.whole_lags(fit, longest)) is not None:
        lags, log = whole, False
    if fit.types and (source is None) != (target is None):
        raise InputError("give both source and target, or neither")
    if source is None and target is None:
        estimate = fit._estimate(lambda process: process.typical(lambda curve: curve(lags)))
        ratio = fit._estimate(lambda process: process.typical())
    else:
        estimate = fit.kernel(lags, source=source, target=target)
        cell = (..., fit.types.index(target), fit.types.index(source))
        ratio = fit._estimate(lambda process: process.links()[cell])
    ax = panel(
        ax,
        f"Kernel: branching ratio {ratio.mean:.3g} ({{:.3g}} to {{:.3g}})".format(
            *ratio.interval(level)
        ),
        in_units("lag", fit.record.unit),
        per_unit("extra events", fit.record.unit),
    )
    if is_whole:
        counts.draw_by_lag(ax, lags, estimate, level)
    else:
        band, label = estimate.interval(level), f"{level:.0%} band"
        ax.fill_between(lags, *band, color=ESTIMATE, alpha=0.22, lw=0, label=label)
        ax.plot(lags, estimate.mean, color=ESTIMATE, label="estimate")
    if truth is not None:
        ax.plot(
            lags,
            truth(lags) * (lags[1] if is_whole else 1),
            color=REFERENCE,
            linestyle="--",
            label="truth",
        )
    if signed:
        ax.axhline(0, color=DATA, lw=0.5)
        ax.set_xscale("log" if log else "linear")
    elif log and estimate.mean.any():
        ax.set(xscale="log", yscale="log")
        ax.set_ylim(bottom=estimate.mean[estimate.mean > 0].min() / 10)
    else:
        ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def intensity(fit: Fit, events: Events, *, sequence: int = 0, ax: "Axes | None" = None) -> "Axes":
    """One sequence's intensity, background and events; or its counts and their fitted mean."""
    label = f", sequence {events.sequence_labels[sequence]}" if events.num_sequences > 1 else ""
    events = events.select(sequence)
    if events.counts is not None:
        return counts.fitted_counts(fit, events, label, ax)
    shown = events.times[:: 1 + len(events) // _MAX_POINTS]
    times = np.linspace(events.start, events.end, _MAX_POINTS + 1)[1:]
    # Even steps would pass over a short burst, so the rate is also taken between events.
    times = np.union1d(times, (shown[1:] + shown[:-1]) / 2)
    rates = fit.intensity(events, times)
    ax = panel(ax, f"Intensity{label}", "", per_unit("events", events.unit))
    places, shown = (time_axis(ax, events._clock, at) for at in (times, shown))
    ax.plot(places, rates, color=ESTIMATE, linewidth=0.7, label="intensity")
    if fit.record.has_background:
        offset = fit._frame.offset(events) if fit._found.centre.in_time else 0
        offset -= fit._frame.restarts * events.start
        ax.plot(
            places,
            fit.background_at(times + offset).mean,
            color=REFERENCE,
            lw=1,
            label="background",
        )
    edge = ax.get_xaxis_transform()
    ax.plot(shown, np.full(len(shown), 0.015), "|", color=DATA, alpha=0.2, transform=edge)
    if rates.max() > 20 * np.median(rates) > 0:
        ax.set_yscale("log")
        ax.margins(y=0.1)
    else:
        ax.set_ylim(0, 1.2 * rates.max() or 1)
    legend(ax, "upper right")
    return ax


def qq(check: GoodnessOfFit, *, ax: "Axes | None" = None) -> "Axes":
    """Rescaled gaps against the unit exponential, with a pointwise 95% band."""
    from scipy.special import betaincinv

    count = len(check.residuals)
    # Ranks thin out geometrically from the top, where single points matter.
    ranks = count + 1 - np.unique(np.geomspace(1, count, _MAX_POINTS).round().astype(int))
    expected = -np.log1p(-ranks / (count + 1))
    band = [-np.log1p(-betaincinv(ranks, count + 1 - ranks, q)) for q in central(0.95)]
    title = f"Time rescaling: KS distance {check.statistic:.2g}, p = {check.p_value:.2g}"
    ax = panel(ax, title, "unit exponential quantile", "rescaled gap")
    ax.fill_between(expected, *band, color=DATA, alpha=0.13, lw=0, label="95% band")
    ax.plot(expected, expected, color=REFERENCE, linewidth=1, label="perfect fit")
    ax.plot(expected, np.sort(check.residuals)[ranks - 1], ".", color=ESTIMATE, markersize=3)
    legend(ax, "upper left")
    return ax


def forecast(
    prediction: Forecast, events: Events | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A fan of the count after the window's end, led into by the recent `events` if given.

    For counts it is of each bin, and not of the running total.
    """
    horizon = prediction.times[-1]
    title = "Forecast: {:.4g} events (90% interval {} to {})"
    ax = panel(
        ax,
        title.format(prediction.mean, *prediction.interval()),
        in_units("time from the window's end", prediction.unit),
        "events, counted from the window's end",
    )
    if prediction._step is not None:
        return counts.forecast_by_bin(prediction, events, ax)
    for level, alpha in ((0.9, 0.2), (0.5, 0.35)):
        band = np.quantile(prediction.paths, central(level), axis=0)
        ax.fill_between(
            prediction.times, *band, color=ESTIMATE, alpha=alpha, lw=0, label=f"{level:.0%}"
        )
    ax.plot(prediction.times, np.median(prediction.paths, axis=0), color=ESTIMATE, label="median")
    if events is not None:
        ages = events.times - events.windows[events.sequence, 1]
        past = np.linspace(-min(horizon, np.diff(events.windows).max()), 0, 500)
        running = np.searchsorted(np.sort(ages), past, "right") - len(ages)
        ax.plot(past, running, color=DATA, label="observed")
    legend(ax, "upper left")
    return ax


def backtest(result: Backtest, *, ax: "Axes | None" = None) -> "Axes":
    """Each period's forecast, as 50% and 90% intervals, and the count that followed."""
    title = "Backtest: 90% intervals cover {:.0%}, 50% cover {:.0%}".format(
        *map(result.coverage, (0.9, 0.5))
    )
    ax = panel(
        ax, title, "", f"events in the next {result.horizon:g} {result._clock.unit or 'unit'}s"
    )
    origins = time_axis(ax, result._clock, result.origins)
    for level, alpha in ((0.9, 0.25), (0.5, 0.6)):
        ax.vlines(
            origins,
            *result.interval(level),
            color=ESTIMATE,
            alpha=alpha,
            lw=5,
            label=f"{level:.0%}",
        )
    ax.plot(origins, result.observed, "o", color=REFERENCE, markersize=4, label="observed")
    if result.observed.max() > 10 * (1 + np.median(result.observed)):
        ax.set_yscale("symlog")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def overview(
    fit: Fit,
    events: Events,
    *,
    prediction: Forecast | None = None,
    truth: Callable[[Any], Any] | None = None,
    title: str | None = None,
) -> "Figure":
    """The kernel, the intensity, the time-rescaling check and, if given, a forecast."""
    return draw_overview(fit, events, fit.goodness_of_fit(events), prediction, truth, title)


def draw_overview(
    fit: Fit,
    events: Events,
    check: GoodnessOfFit,
    prediction: Forecast | None,
    truth: Callable[[Any], Any] | None,
    title: str | None,
) -> "Figure":
    """`overview`, when the check has been made already."""
    layout = [["kernel", "qq"], ["intensity", "forecast" if prediction else "intensity"]]
    extras: dict[str, Callable[..., Any]] = {}
    if fit.types:
        extras["matrix"] = features.branching_matrix
    if any(isinstance(term, Drift) for term in fit._found.centre.in_time):
        extras["background"] = features.background
    if fit._frame.ratio is not None:
        extras["ratio"] = counts.branching_ratio
    if events.locations is not None:
        extras["map"] = functools.partial(features.intensity_map, events=events)
    names = [*extras, *list(extras)[-1:]]  # an odd one out takes the whole row
    layout += [names[k : k + 2] for k in range(0, len(extras), 2)]
    figure = new_figure(11, 3.5 * len(layout))
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    for name, draw in extras.items():
        draw(fit, ax=axes[name])
    kernel(fit, truth=truth, ax=axes["kernel"])
    qq(check, ax=axes["qq"])
    intensity(fit, events, sequence=int(np.diff(events.offsets).argmax()), ax=axes["intensity"])
    if prediction is not None:
        forecast(prediction, events, ax=axes["forecast"])
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def _mass_range(fit: Fit) -> tuple[float, float]:
    """The lags below which lie 2% of the kernel's mass, and all but a thousandth or all of it."""
    nodes = fit._found.centre.nodes(fit.record.duration)
    if fit._found.centre.link is not None:
        return nodes[1] / 10, nodes[-1]
    lags = np.geomspace(nodes[1] / 100, nodes[-1], 2000)
    mass = fit._found.centre.typical(lambda curve: curve.integral(lags))
    shortest, longest = lags[np.searchsorted(mass, [0.02 * mass[-1], 0.999 * mass[-1]])]
    return shortest, (nodes[-1] if nodes[-1] < 2 * longest else longest)
