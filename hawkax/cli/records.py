"""The groups of options that say how to read a record of events, and how to fit it."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hawkax.cli import options as o
from hawkax.core.errors import InputError
from hawkax.hawkes.methods import METHODS
from hawkax.hawkes.records.inputs import Signal

Options = dict[str, Any]


def reading(
    time: o.Time = None,
    unit: Annotated[
        str | None, Option(help="second, hour, day, ...; dates default to day.")
    ] = None,
    where: o.Where = None,
    sequence: o.Sequence = None,
    types: Annotated[str | None, Option(help="A column of event types.")] = None,
    marks: Annotated[str | None, Option(help="A column of numbers, such as magnitudes.")] = None,
    locations: Annotated[str | None, Option(help="Two columns, like longitude,latitude.")] = None,
    counts: Annotated[
        str | None, Option(help="A column of counts, if a row is a bin; or one for each type, a,b.")
    ] = None,
    cumulative: Annotated[bool | None, Option(help="Whether those are running totals.")] = None,
    missing_bins: Annotated[
        str | None, Option(help="Bins with no row: unknown, zero, next or previous.")
    ] = None,
    region: Annotated[
        str | None, Option(help="Their bounds, like -125,-65,24,50; or x,y of each corner.")
    ] = None,
    date_order: o.DateOrder = None,
    year: Annotated[int | None, Option(help="Of the first date, if none is written.")] = None,
    dates: Annotated[bool | None, Option(help="Whether numbers stand for dates.")] = None,
    intervals: Annotated[bool | None, Option(help="Whether they are waits between events.")] = None,
    pattern: Annotated[
        str | None, Option(help="For a log, a regular expression whose group is the type.")
    ] = None,
    sample_rate: Annotated[float | None, Option(help="Of a spike sorter, in hertz.")] = None,
) -> Options:
    """The options of `read_events` that a saved fit remembers."""
    axes = None if locations is None else [name.strip() for name in locations.split(",")]
    found = o.given(time=time, unit=unit, where=o.filters(where), sequence=sequence)
    found |= o.given(types=types, marks=marks, locations=axes, region=o.bounds(region))
    found |= o.given(counts=counts, cumulative=cumulative, missing_bins=missing_bins)
    found |= o.given(year=year, dates=dates, intervals=intervals, pattern=pattern)
    return found | o.given(date_order=date_order, sample_rate=sample_rate)


def window(
    start: o.Start = None,
    end: o.End = None,
    watched: Annotated[str | None, Option(help="How long each sequence was watched.")] = None,
    gap: Annotated[
        list[str] | None, Option(help="A stretch not watched, like 10,12. Repeatable.")
    ] = None,
) -> Options:
    """The options of `read_events` that hold for one file only."""
    gaps = [text.split(",") for text in gap or []]
    if wrong := [",".join(pair) for pair in gaps if len(pair) != 2]:
        raise InputError(f"--gap {wrong[0]} must be a start and an end, with a comma between them")
    return o.given(start=start, end=end, watched=watched, gaps=gaps or None)


def model(
    method: Annotated[str, Option(help=", ".join(METHODS) + ".")] = "variational",
    support: Annotated[float | None, Option(help="The longest lag that triggers.")] = None,
    background: Annotated[bool, Option(help="Turn off for cascades.")] = True,
    drift: Annotated[
        str | None, Option(help="Force a constant, smooth, rough or periodic background.")
    ] = None,
    period: Annotated[float | None, Option(help="Of a cycle that is known to be there.")] = None,
    rate: Annotated[float | None, Option(help="The background, if it is known.")] = None,
    covariates: Annotated[
        Path | None, Option(help="A table of times, and series that the background follows.")
    ] = None,
    inputs: o.Inputs = None,
    inhibition: Annotated[bool | None, Option(help="Force or forbid negative kernels.")] = None,
    sequence_effects: Annotated[bool, Option(help="Weigh that sequences differ.")] = True,
    kernel: Annotated[
        str | None, Option(help="A known shape, as weights by bin from lag 0, like 0,0.6,0.4.")
    ] = None,
    ratio: Annotated[str, Option(help="auto, constant, or smooth through time.")] = "auto",
    overdispersion: Annotated[
        bool | None, Option(help="Take counts' excess variance for noise, or for triggering.")
    ] = None,
    links: Annotated[
        Path | None, Option(help="A matrix of 1s and 0s, by target and source.")
    ] = None,
    axis: Annotated[str | None, Option(help="auto, linear or log.")] = None,
    criterion: Annotated[str | None, Option(help="marginal, celbo or telbo.")] = None,
    lengthscale: Annotated[float | None, Option(help="Fix the prior's lengthscale.")] = None,
    variance: Annotated[float | None, Option(help="Fix the prior's variance.")] = None,
    sweeps: Annotated[int | None, Option(help="Sweeps of each Gibbs chain.")] = None,
    ties: Annotated[str, Option(help="spread, separate, merge or error.")] = "spread",
    max_steps: o.MaxSteps = 500,
    seed: o.Seed = 0,
) -> Options:
    """The options of `hawkes.fit`."""
    if drift is not None and not background:
        raise InputError("--drift shapes the background, so it cannot go with --no-background")
    if rate is not None and (drift is not None or not background):
        raise InputError(
            "--rate fixes the background, so cannot go with --drift or --no-background"
        )
    found = o.given(method=method, support=support, ties=ties, seed=seed, period=period)
    found |= o.given(axis=axis, criterion=criterion, lengthscale=lengthscale, variance=variance)
    found |= o.given(
        inhibition=inhibition,
        sweeps=sweeps,
        max_steps=max_steps,
        covariates=covariates and _series(covariates),
    )
    found |= o.given(links=links and _matrix(links), inputs=read_inputs(inputs))
    found |= o.given(kernel=kernel and _weights(kernel), overdispersion=overdispersion)
    found |= {"sequence_effects": sequence_effects, "ratio": ratio}
    return found | {"background": (drift or background) if rate is None else rate}


def _weights(text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--kernel {text} must be numbers, with commas between them") from None


def _matrix(path: Path) -> list[Any]:
    from hawkax.io.files import read_table

    table = read_table(path, decimal=".")
    columns = [table.numbers(name) for name in table.names if table.kind(name) == "number"]
    return list(zip(*columns, strict=True))


def read_inputs(paths: list[Path] | None) -> dict[str, Any] | None:
    """Each column of numbers as a signal; or if a table has none, events named after its file."""
    found: dict[str, Any] = {}
    for path in paths or []:
        times, columns = _timed_columns(path)
        signals = {name: Signal(times, values) for name, values in columns.items()}
        for name, given in (signals or {path.name.partition(".")[0]: times}).items():
            if found.setdefault(name, given) is not given:
                raise InputError(f"two inputs are named {name!r}; rename one")
    return found or None


def _series(path: Path) -> dict[str, Any]:
    times, columns = _timed_columns(path)
    if not columns:
        raise InputError(f"--covariates {path} has no column of numbers besides its times")
    return {name: (times, values) for name, values in columns.items()}


def _timed_columns(path: Path) -> tuple[Any, dict[str, Any]]:
    """A table's times, and every other column of numbers."""
    from hawkax.io.files import read_table
    from hawkax.io.time_column import find_time
    from hawkax.io.time_names import TIME_NAMES
    from hawkax.io.time_numbers import Told

    table = read_table(path, expected=TIME_NAMES, times=TIME_NAMES)
    times, used, *_ = find_time(table, Told())
    names = [name for name in table.names if name not in used and table.kind(name) == "number"]
    return times, {name: table.numbers(name) for name in names}
