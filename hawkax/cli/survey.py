"""What the command line says of a Hawkes fit: its estimates, a check, a forecast and a score."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hawkax import hawkes
from hawkax.cli.output import Report
from hawkax.core.errors import InputError, warn
from hawkax.core.summary import line
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.results.checks import GoodnessOfFit
from hawkax.hawkes.results.forecast import Forecast
from hawkax.hawkes.results.summary import estimate_values, facts
from hawkax.plot.hawkes import draw_overview

_HORIZON_SHARE, _HORIZON_EVENTS = 0.05, 1000
_BINS = 14  # that a record of counts is forecast for
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Survey(NamedTuple):
    """A fit with its check and its forecast, unless that was explosive."""

    result: hawkes.Fit
    check: GoodnessOfFit
    prediction: Forecast | None

    def draw(
        self,
        report: Report,
        events: Events,
        path: Path | None,
        title: str,
        truth: Callable[[Any], Any] | None = None,
    ) -> None:
        """Write the figure, if there is a path."""
        if path is not None:
            report.progress("drawing")
            report.figure(draw_overview(self.result, events, *self[1:], truth, title), path)


def survey(
    report: Report, result: hawkes.Fit, events: Events, horizon: float | None, seed: int
) -> Survey:
    """Report a fit with its check and a forecast."""
    describe(report, result)
    report.progress("checking the fit")
    check = result.goodness_of_fit(events)
    verdict = "; the model misses some structure" if check.p_value < 0.01 else ""
    text = f"KS distance {check.statistic:.3g}, p = {check.p_value:.3g}{verdict}"
    values = {"statistic": check.statistic, "p_value": check.p_value}
    report.add(line("time rescaling", text), goodness_of_fit=values)
    report.show()
    report.progress("forecasting")
    if horizon is None and events.counts is not None:
        widths = events._ends - events.times
        horizon = float(np.median(widths) * np.clip(len(np.unique(events.times)) // 6, 1, _BINS))
    elif horizon is None:
        share = min(_HORIZON_SHARE, _HORIZON_EVENTS / len(events))
        horizon = float(f"{share * events.duration / events.num_sequences:.1g}")
    try:
        prediction = result.forecast(events, horizon=horizon, seed=seed)
    except InputError as error:  # an explosive forecast should not cost the user the fit
        warn(str(error))
        return Survey(result, check, None)
    describe_forecast(report, prediction, result.types)
    return Survey(result, check, prediction)


def describe(report: Report, result: hawkes.Fit) -> None:
    """Report a fit, with its kernel's band."""
    lags = result._found.centre.nodes(result.record.duration)
    estimate = result.kernel(lags)
    lower, upper = estimate.interval()
    band = {"lag": lags, "mean": estimate.mean, "lower": lower, "upper": upper}
    report.add(
        result.summary(), **facts(result._report), kernel={k: v.tolist() for k, v in band.items()}
    )
    if (ratio := result._frame.ratio) is not None and not result.types:
        times = ratio.edges[:-1]
        path = {"time": times.tolist(), **estimate_values(result.branching_ratio_at(times))}
        text = "{:.3g} (90% interval {:.3g} to {:.3g})"
        latest = text.format(*(path[name][-1] for name in ("mean", "lower", "upper")))
        report.add(line("latest ratio", latest), branching_ratio_at=path)


def describe_forecast(
    report: Report, prediction: Forecast, types: list[Any], *, is_final: bool = False
) -> None:
    """Report a forecast's count, in all and by type."""
    horizon, (lower, upper) = float(prediction.times[-1]), prediction.interval()
    unit = f"{prediction.unit}s" if prediction.unit else "units of time"
    quantiles = {str(q): int(prediction.quantile(q)) for q in _QUANTILES}
    span = "still to come" if is_final else f"in the next {horizon:g} {unit}"
    text = f"{prediction.mean:,.1f} events {span}"
    report.add(
        line("forecast", f"{text} (90% interval {lower:,} to {upper:,})"),
        forecast={
            "horizon": None if is_final else horizon,
            "mean": prediction.mean,
            "quantiles": quantiles,
        },
    )
    if types:
        means = dict(zip(map(str, types), prediction.by_type.mean(axis=0).tolist(), strict=True))
        shown = [f"{label}: {mean:,.1f}" for label, mean in means.items()]
        report.add(line("by type", shown), forecast_by_type=means)


def describe_chances(report: Report, prediction: Forecast, marks: list[float]) -> None:
    """Report the chance and the number of events with at least each of these marks."""
    values = []
    for mark in marks:
        large = prediction.above(mark)
        chance, (lower, upper) = large.probability, large.interval()
        values.append({"mark": mark, "probability": chance, "mean": large.mean})
        text = f"{100 * chance:.3g}% chance of any; {large.mean:.3g} expected"
        report.add(
            line(f"{mark:g} or more", f"{text} (90% interval {lower:,} to {upper:,})"), above=values
        )


def hold_out(report: Report, events: Events, share: float, settings: dict[str, Any]) -> None:
    """Score the last events of one sequence, or the last of several sequences whole."""
    if events.num_sequences > 1:
        split = int(np.clip(round((1 - share) * events.num_sequences), 1, events.num_sequences - 1))
        fitted, scored, start = events.select(slice(split)), events.select(slice(split, None)), None
    else:
        start = events.times[max(int((1 - share) * len(events)) - 1, 0)]
        fitted, scored = events.until(start), events
    if not (count := events._total - fitted._total):
        raise InputError(f"--holdout {share:g} leaves no events to score; raise it")
    result = hawkes.fit(fitted, progress=report.progress, **settings)
    score = result.log_likelihood(scored, start=start) / count
    finite = score if np.isfinite(score) else None
    report.add(
        line("held out", f"log-likelihood {score:.4f} per event, on the last {count:,}"),
        held_out={"events": count, "log_likelihood_per_event": finite},
    )
