"""The commands of the Hawkes family."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from hawkax import hawkes
from hawkax.cli import options as o
from hawkax.cli.output import Report, check_outputs, one_line, reporting
from hawkax.core import validate
from hawkax.core.errors import InputError, warn
from hawkax.hawkes.events import Events
from hawkax.hawkes.fitting import METHODS
from hawkax.hawkes.forecasting import Forecast
from hawkax.hawkes.summary import facts
from hawkax.io import saved
from hawkax.io.events import read_events
from hawkax.plot import hawkes as figures

_HORIZON_SHARE, _HORIZON_EVENTS = 0.05, 1000
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def demo(plot: o.Plot = Path("demo.png"), seed: o.Seed = 0, as_json: o.Json = False) -> None:
    """Simulate events from a known kernel, recover it, and draw both."""

    def truth(lags: np.ndarray) -> np.ndarray:
        return 1.5 * np.exp(-5 * lags) + 0.6 * np.exp(-(((lags - 1.2) / 0.3) ** 2))

    check_outputs([], plot)
    with reporting(as_json) as report:
        events = hawkes.simulate(background=0.5, kernel=truth, support=4, end=4000, seed=seed)
        result = hawkes.fit(events, seed=seed, progress=report.progress)
        _survey(report, result, events, 20.0, seed, plot, "A quick decay and a late echo", truth)
        lags = np.linspace(0, 4, 2001)
        error = np.linalg.norm(result.kernel(lags).mean - truth(lags)) / np.linalg.norm(truth(lags))
        ratio = float(np.trapezoid(truth(lags), lags))
        report.add(
            f"{'truth':17}background 0.5, branching ratio {ratio:.3f}; kernel error {error:.1%}",
            truth={"background": 0.5, "branching_ratio": ratio, "kernel_error": float(error)},
        )


def fit(
    file: o.File,
    time: o.Time = None,
    unit: Annotated[
        str | None, Option(help="second, hour, day, ...; dates default to day.")
    ] = None,
    where: o.Where = None,
    sequence: o.Sequence = None,
    types: Annotated[str | None, Option(help="A column of event types.")] = None,
    marks: Annotated[str | None, Option(help="A column of numbers, such as magnitudes.")] = None,
    locations: Annotated[str | None, Option(help="Two columns, like longitude,latitude.")] = None,
    region: Annotated[str | None, Option(help="Their bounds, like -125,-65,24,50.")] = None,
    drift: Annotated[str | None, Option(help="The background: smooth or periodic.")] = None,
    period: Annotated[float | None, Option(help="Of a periodic background.")] = None,
    start: o.Start = None,
    end: o.End = None,
    method: Annotated[str, Option(help=", ".join(METHODS) + ".")] = "variational",
    support: Annotated[float | None, Option(help="The longest lag that triggers.")] = None,
    background: Annotated[bool, Option(help="Turn off for cascades.")] = True,
    axis: Annotated[str | None, Option(help="auto, linear or log.")] = None,
    criterion: Annotated[str | None, Option(help="marginal, celbo or telbo.")] = None,
    lengthscale: Annotated[float | None, Option(help="Fix the prior's lengthscale.")] = None,
    variance: Annotated[float | None, Option(help="Fix the prior's variance.")] = None,
    sweeps: Annotated[int | None, Option(help="Sweeps of each Gibbs chain.")] = None,
    ties: Annotated[str, Option(help="spread or error.")] = "spread",
    max_steps: o.MaxSteps = 500,
    holdout: Annotated[
        float | None, Option(help="Also score this last share of events by a fit to the rest.")
    ] = None,
    horizon: Annotated[float | None, Option(help="How far ahead to forecast.")] = None,
    plot: o.Plot = None,
    save: o.Save = None,
    date_order: o.DateOrder = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Fit a file of event times, check the fit, and forecast."""
    check_outputs([file], plot, save)
    if horizon is not None:
        validate.positive("--horizon", horizon)
    o.check_share("--holdout", holdout)
    reading = o.given(time=time, unit=unit, where=o.filters(where), sequence=sequence)
    reading |= o.given(date_order=date_order, decimal=decimal, encoding=encoding, sheet=sheet)
    axes = None if locations is None else [name.strip() for name in locations.split(",")]
    reading |= o.given(types=types, marks=marks, locations=axes, region=o.bounds(region))
    if drift is not None and not background:
        raise InputError("--drift shapes the background, so it cannot go with --no-background")
    settings = o.given(method=method, support=support, ties=ties, seed=seed, period=period)
    settings["background"] = drift or background
    settings |= o.given(axis=axis, criterion=criterion, lengthscale=lengthscale, variance=variance)
    with reporting(as_json) as report:
        report.progress(f"reading {file}")
        events = read_events(file, start=start, end=end, **reading)
        settings |= o.given(sweeps=sweeps, max_steps=max_steps, progress=report.progress)
        result = hawkes.fit(events, **settings)
        if save is not None:  # first, so that a later failure does not cost the fit
            saved.write(result, save, reading)
        _survey(report, result, events, horizon, seed, plot, file.name)
        if holdout is not None:
            _hold_out(report, events, holdout, settings)
        if save is not None:
            report.add(f"{'saved':17}{one_line(str(save))}", saved=str(save))


def forecast(
    saved_fit: o.Saved,
    file: o.File,
    horizon: Annotated[float, Option(help="How far ahead, in the fit's unit.")],
    draws: Annotated[int, Option(help="How many futures to simulate.")] = 1000,
    max_events: Annotated[int | None, Option(help="Where an explosive draw stops.")] = None,
    time: o.Time = None,
    where: o.Where = None,
    sequence: o.Sequence = None,
    start: o.Start = None,
    end: o.End = None,
    plot: o.Plot = None,
    date_order: o.DateOrder = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Forecast from the history in FILE, read as the fit's own file was unless options differ."""
    check_outputs([saved_fit, file], plot)
    with reporting(as_json) as report:
        result, reading = _read(saved_fit)
        reading |= o.given(time=time, where=o.filters(where), sequence=sequence)
        reading |= o.given(date_order=date_order, decimal=decimal, encoding=encoding, sheet=sheet)
        reading |= o.given(unit=result.record.unit)
        report.progress(f"reading {file}")
        events = read_events(file, start=start, end=end, **reading)
        last = events._clock.describe(events.windows.max())
        kept = f", where {reading['where']}" if "where" in reading else ""
        text = f"{len(events):,} events up to {last}{kept}"
        report.add(f"{'history':17}{one_line(text)}", events=len(events), end=last)
        report.progress("forecasting")
        prediction = result.forecast(
            events, horizon=horizon, draws=draws, seed=seed, max_events=max_events
        )
        _add_forecast(report, prediction)
        if plot is not None:
            report.figure(figures.forecast(prediction, events).figure, plot)  # type: ignore[arg-type]


def simulate(
    saved_fit: o.Saved,
    end: Annotated[float, Option(help="The window's end; it starts at 0.")],
    output: Annotated[Path | None, Option(help="Write the CSV here, not to stdout.")] = None,
    sequences: Annotated[int, Option(help="How many independent sequences.")] = 1,
    max_events: Annotated[int, Option(help="Where an explosive process stops.")] = 10_000_000,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Simulate new events from a saved fit, as CSV."""
    check_outputs([saved_fit], None, output)
    with reporting(as_json) as report:
        report.progress("simulating")
        result = _read(saved_fit)[0]
        events = result.simulate(end=end, sequences=sequences, seed=seed, max_events=max_events)
        columns = {"sequence": events.sequence} if sequences > 1 else {}
        columns |= o.given(time=events.times, type=events.types, mark=events.marks)
        if events.locations is not None:
            names = ("longitude", "latitude") if events.geographic else ("x", "y")
            columns |= dict(zip(names, events.locations.T, strict=True))
        report.table(columns, output, "events")


def _read(path: Path) -> tuple[hawkes.Fit, dict[str, Any]]:
    result, reading = saved.read(path)
    if not isinstance(result, hawkes.Fit):
        raise InputError(f"{path} is not a Hawkes fit; try `hawkax show` or `hawkax predict`")
    return result, reading


def _survey(
    report: Report,
    result: hawkes.Fit,
    events: Events,
    horizon: float | None,
    seed: int,
    plot: Path | None,
    title: str,
    truth: Callable[[Any], Any] | None = None,
) -> None:
    """Report a fit with its check, a forecast and the figure."""
    describe(report, result)
    report.progress("checking the fit")
    check = result.goodness_of_fit(events)
    verdict = "; the model misses some structure" if check.p_value < 0.01 else ""
    report.add(
        f"{'time rescaling':17}KS distance {check.statistic:.3g}, p = {check.p_value:.3g}{verdict}",
        goodness_of_fit={"statistic": check.statistic, "p_value": check.p_value},
    )
    report.progress("forecasting")
    if horizon is None:
        share = min(_HORIZON_SHARE, _HORIZON_EVENTS / len(events))
        horizon = float(f"{share * events.duration / events.num_sequences:.1g}")
    try:
        prediction = result.forecast(events, horizon=horizon, seed=seed)
        _add_forecast(report, prediction)
    except InputError as error:  # an explosive forecast should not cost the user the fit
        prediction = None
        warn(str(error))
    if plot is not None:
        report.progress("drawing")
        report.figure(figures.draw_overview(result, events, check, prediction, truth, title), plot)


def describe(report: Report, result: hawkes.Fit) -> None:
    """Report a fit, with its kernel's band."""
    lags = result._inference.centre.kernel.tabulated(result.record.duration).nodes
    estimate = result.kernel(lags)
    columns = zip(
        ("lag", "mean", "lower", "upper"), (lags, estimate.mean, *estimate.interval()), strict=True
    )
    report.add(result.summary(), **facts(result), kernel={k: v.tolist() for k, v in columns})


def _add_forecast(report: Report, prediction: Forecast) -> None:
    horizon, (lower, upper) = float(prediction.times[-1]), prediction.interval()
    unit = f" {prediction.unit}s" if prediction.unit else " units of time"
    quantiles = {str(q): int(prediction.quantile(q)) for q in _QUANTILES}
    report.add(
        f"{'forecast':17}{prediction.mean:,.1f} events in the next {horizon:g}{unit} "
        f"(90% interval {lower:,} to {upper:,})",
        forecast={"horizon": horizon, "mean": prediction.mean, "quantiles": quantiles},
    )
    if (new := prediction.events) is not None and new.types is not None:
        means = {str(k): float(np.sum(new.types == k) / new.num_sequences) for k in new.type_labels}
        shown = ", ".join(f"{label}: {mean:,.1f}" for label, mean in means.items())
        report.add(f"{'by type':17}{one_line(shown)}", forecast_by_type=means)


def _hold_out(report: Report, events: Events, share: float, settings: dict[str, Any]) -> None:
    """Score the last events of one sequence, or the last of several sequences whole."""
    if events.num_sequences > 1:
        split = int(np.clip(round((1 - share) * events.num_sequences), 1, events.num_sequences - 1))
        fitted, scored, start = events.select(slice(split)), events.select(slice(split, None)), None
    else:
        start = events.times[max(int((1 - share) * len(events)) - 1, 0)]
        fitted, scored = events.until(start), events
    if not (count := len(events) - len(fitted)):
        raise InputError(f"--holdout {share:g} leaves no events to score; raise it")
    score = hawkes.fit(fitted, **settings).log_likelihood(scored, start=start) / count
    report.add(
        f"{'held out':17}log-likelihood {score:.4f} per event, on the last {count:,}",
        held_out={
            "events": count,
            "log_likelihood_per_event": score if np.isfinite(score) else None,
        },
    )
