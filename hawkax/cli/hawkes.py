"""The commands of the Hawkes family."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from hawkax import hawkes
from hawkax.cli import options as o
from hawkax.cli.groups import Job, fit_groups
from hawkax.cli.output import Report
from hawkax.cli.records import Options, read_inputs
from hawkax.cli.survey import describe_chances, describe_forecast, hold_out, survey
from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.summary import line
from hawkax.hawkes.results.summary import estimate_values
from hawkax.io import saved
from hawkax.io.csep import write_csep
from hawkax.io.events import read_events, read_groups
from hawkax.io.quantiles import write_quantiles
from hawkax.plot import hawkes as figures
from hawkax.plot.features import forecast_map
from hawkax.runner.cluster import Cluster


def demo(
    report: Report,
    plot: o.Plot = Path("demo.png"),
    seed: o.Seed = 0,
) -> None:
    """Simulate events from a known kernel, recover it, and draw both."""

    def truth(lags: np.ndarray) -> np.ndarray:
        return 1.5 * np.exp(-5 * lags) + 0.6 * np.exp(-(((lags - 1.2) / 0.3) ** 2))

    report.check_outputs(plot)
    events = hawkes.simulate(background=0.5, kernel=truth, support=4, end=4000, seed=seed)
    result = hawkes.fit(events, seed=seed, progress=report.progress)
    found = survey(report, result, events, 20.0, seed)
    found.draw(report, events, plot, "A quick decay and a late echo", truth)
    lags = np.linspace(0, 4, 2001)
    error = np.linalg.norm(result.kernel(lags).mean - truth(lags)) / np.linalg.norm(truth(lags))
    ratio = float(np.trapezoid(truth(lags), lags))
    report.add(
        line("truth", f"background 0.5, branching ratio {ratio:.3f}; kernel error {error:.1%}"),
        truth={"background": 0.5, "branching_ratio": ratio, "kernel_error": float(error)},
    )


def fit(
    report: Report,
    formats: o.Formats,
    reading: Options,
    window: Options,
    model: Options,
    file: o.File,
    holdout: Annotated[
        float | None, Option(help="Also score this last share of events by a fit to the rest.")
    ] = None,
    horizon: Annotated[float | None, Option(help="How far ahead to forecast.")] = None,
    by: Annotated[str | None, Option(help="A column: fit each of its groups apart.")] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    plot: o.Plot = None,
    save: o.Save = None,
) -> None:
    """Fit a file of event times, check the fit, and forecast."""
    report.check_outputs(plot, save)
    if horizon is not None:
        validate.positive("--horizon", horizon)
    o.check_share("--holdout", holdout)
    if by is None and (scheduler, workers) != (None, None):
        raise InputError("--workers and --scheduler share out the fits of --by; give that too")
    reading |= formats
    report.progress(f"reading {file}")
    if by is not None:
        job, cluster = Job(model, horizon, holdout, plot, save), Cluster(scheduler, workers)
        groups = read_groups(file, by, **window, **reading)
        return fit_groups(report, file, groups, reading, job, cluster)
    events = read_events(file, **window, **reading)
    result = hawkes.fit(events, progress=report.progress, **model)
    report.save(result, save, reading)  # first, so that a later failure does not cost the fit
    notes, report.lines = report.lines, []
    survey(report, result, events, horizon, model["seed"]).draw(report, events, plot, file.name)
    if holdout is not None:
        hold_out(report, events, holdout, model)
    report.lines += notes


def forecast(
    report: Report,
    formats: o.Formats,
    window: Options,
    saved_fit: o.Saved,
    file: o.File,
    horizon: Annotated[float, Option(help="How far ahead, in the fit's unit; inf for cascades.")],
    draws: Annotated[int, Option(help="How many futures to simulate.")] = 1000,
    max_events: Annotated[int | None, Option(help="Where an explosive draw stops.")] = None,
    above: Annotated[
        list[float] | None, Option(help="Also forecast marks of at least this. Repeatable.")
    ] = None,
    max_mark: Annotated[float | None, Option(help="The largest mark that is possible.")] = None,
    map_plot: Annotated[Path | None, Option("--map", help="Draw the expected events here.")] = None,
    csep: Annotated[Path | None, Option(help="Write the draws here, as pyCSEP's CSV.")] = None,
    quantiles: Annotated[
        Path | None, Option(help="For counts, write a forecast hub's table here.")
    ] = None,
    quantile_bins: Annotated[int, Option(help="The bins in each of its periods.")] = 1,
    inputs: o.Inputs = None,
    time: o.Time = None,
    where: o.Where = None,
    sequence: o.Sequence = None,
    plot: o.Plot = None,
    date_order: o.DateOrder = None,
    seed: o.Seed = 0,
) -> None:
    """Forecast from the history in FILE, read as the fit's own file was unless options differ."""
    report.check_outputs(plot, csep)
    report.check_outputs(map_plot, quantiles)
    result, reading = _read(saved_fit)
    reading |= o.given(time=time, where=o.filters(where), sequence=sequence)
    reading |= o.given(date_order=date_order, **formats)
    reading |= o.given(unit=result.record.unit)
    report.progress(f"reading {file}")
    events = read_events(file, **window, **reading)
    last = events._clock.describe(events.windows.max())
    kept = f", where {reading['where']}" if "where" in reading else ""
    text = f"{events._total:,} events up to {last}{kept}"
    report.add(line("history", text), events=events._total, end=last)
    report.progress("forecasting")
    limits: dict[str, Any] = {"max_events": max_events, "max_mark": max_mark, "draws": draws}
    prediction = result.forecast(
        events, horizon=horizon, seed=seed, inputs=read_inputs(inputs), **limits
    )
    describe_forecast(report, prediction, result.types, is_final=np.isinf(horizon))
    if above:
        describe_chances(report, prediction, above)
    if csep is not None:
        write_csep(prediction, csep)
        report.add(line("catalogues", csep), csep=str(csep))
    if quantiles is not None:
        write_quantiles(prediction, quantiles, bins=quantile_bins)
        report.add(line("quantiles", quantiles), quantile_table=str(quantiles))
    if map_plot is not None:
        report.figure(forecast_map(prediction).figure, map_plot, "map")
    if plot is not None:
        report.figure(figures.forecast(prediction, events).figure, plot)


def backtest(
    report: Report,
    formats: o.Formats,
    reading: Options,
    window: Options,
    model: Options,
    file: o.File,
    horizon: Annotated[float, Option(help="How far ahead each forecast looks.")],
    periods: Annotated[int, Option(help="The most forecasts to make.")] = 20,
    since: Annotated[str | None, Option(help="The first time to forecast from.")] = None,
    draws: Annotated[int, Option(help="How many futures to simulate.")] = 1000,
    plot: o.Plot = None,
) -> None:
    """Refit and forecast through a file of event times, and score the forecasts."""
    from hawkax.io.values import as_number

    report.check_outputs(plot)
    events = read_events(file, **window, **reading, **formats)
    start = since if since is None or (number := as_number(since)) is None else number
    limits: dict[str, Any] = {
        "horizon": horizon,
        "start": start,
        "periods": periods,
        "draws": draws,
    }
    found = hawkes.backtest(events, progress=report.progress, **limits, **model)
    scores = {
        name: {f"coverage_{level:g}": found.coverage(level, name) for level in (0.5, 0.9)}
        | {"crps": found.crps(name), "interval_score": found.interval_score(0.9, name)}
        | {"weighted_interval_score": found.weighted_interval_score(name)}
        for name in found.draws
    }
    finite = {
        name: {k: v if np.isfinite(v) else None for k, v in own.items()}
        for name, own in scores.items()
    }
    lower, upper = found.interval()
    rows = {"origins": found.origins, "observed": found.observed, "lower": lower, "upper": upper}
    report.add(
        found.summary(), horizon=horizon, scores=finite, **{k: v.tolist() for k, v in rows.items()}
    )
    if plot is not None:
        report.figure(figures.backtest(found).figure, plot)


def simulate(
    report: Report,
    saved_fit: o.Saved,
    end: Annotated[float, Option(help="The window's end; it starts at 0.")],
    output: Annotated[Path | None, Option(help="Write the CSV here, not to stdout.")] = None,
    sequences: Annotated[int, Option(help="How many independent sequences.")] = 1,
    max_events: Annotated[int, Option(help="Where an explosive process stops.")] = 10_000_000,
    seed: o.Seed = 0,
) -> None:
    """Simulate new events from a saved fit, as CSV."""
    report.check_outputs(None, output)
    report.progress("simulating")
    result = _read(saved_fit)[0]
    events = result.simulate(end=end, sequences=sequences, seed=seed, max_events=max_events)
    columns = {"sequence": events.sequence} if sequences > 1 else {}
    columns |= o.given(time=events.times, type=events.types, mark=events.marks)
    if events.locations is not None:
        names = ("longitude", "latitude") if events.geographic else ("x", "y")
        columns |= dict(zip(names, events.locations.T, strict=True))
    report.table(columns, output, "events")


def compare(report: Report, first: o.Saved, second: o.Saved) -> None:
    """Say how two saved fits differ: the first less the second."""
    found = hawkes.compare(_read(first)[0], _read(second)[0])
    estimates = {"background": found.background, "branching_ratio": found.branching_ratio}
    values = {name: estimate_values(own) for name, own in estimates.items()}
    report.add(found.summary(), types=found.a.types, differences=values)


def _read(path: Path) -> tuple[hawkes.Fit, dict[str, Any]]:
    result, reading = saved.read(path)
    if not isinstance(result, hawkes.Fit):
        raise InputError(f"{path} is not a Hawkes fit; try `hawkax show` or `hawkax predict`")
    return result, reading
