"""The commands that take a saved fit of any family."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hawkax import embeddings, gp, hawkes, iv, plot, robust
from hawkax.cli import embeddings as test_command
from hawkax.cli import gp as gp_command
from hawkax.cli import iv as iv_command
from hawkax.cli import options as o
from hawkax.cli import robust as robust_command
from hawkax.cli import survey, tables
from hawkax.cli.output import Report
from hawkax.core.errors import InputError
from hawkax.io import saved


def _summarise(report: Report, result: Any) -> None:
    report.add(result.summary(), kind=type(result).__name__, summary=result.summary())


# How each kind of result is reported, and drawn.
_VIEWS: dict[type, tuple[Callable[[Report, Any], None], Callable[[Any], Any]]] = {
    hawkes.Fit: (survey.describe, plot.kernel),
    gp.Fit: (gp_command.describe, plot.curve),
    gp.MulticlassFit: (gp_command.describe, plot.curve),
    iv.Fit: (iv_command.describe, plot.curve),
    robust.Fit: (robust_command.describe, plot.curve),
    embeddings.TestResult: (test_command.describe, plot.null),
    embeddings.LearnedKernel: (_summarise, plot.pseudolikelihood),
    embeddings.Witness: (_summarise, plot.witness),
}


def show(
    report: Report,
    saved_fit: o.Saved,
    plot: o.Plot = None,
) -> None:
    """Summarise a saved fit, and draw it."""
    report.check_outputs(plot)
    result = saved.load(saved_fit)
    describe, draw = _VIEWS.get(type(result), (_summarise, None))
    describe(report, result)
    if plot is not None:
        if draw is None:
            raise InputError(f"a {type(result).__name__} has no figure; leave out --plot")
        report.figure(draw(result).figure, plot)


def predict(
    report: Report,
    formats: o.Formats,
    saved_fit: o.Saved,
    file: o.Table,
    level: Annotated[float, Option(help="The probability that an interval holds.")] = 0.9,
    where: o.Where = None,
    output: Annotated[Path | None, Option(help="Write the CSV here, not to stdout.")] = None,
) -> None:
    """Predict each row of FILE from a saved regression or classifier, as CSV."""
    from hawkax.io.columns import features, labels

    report.check_outputs(None, output)
    result, reading = saved.read(saved_fit)
    if not isinstance(result, gp.Fit | gp.MulticlassFit | iv.Fit | robust.Fit):
        raise InputError(f"{saved_fit} is not a fit to a table's rows, so it cannot predict")
    levels = reading.get("x") or dict.fromkeys(result._scaling.columns or ())
    table = tables.open_table(file, list(levels), where, formats)
    x = features(table, levels or dict.fromkeys(table.names), "a feature of the fit")
    extra: dict[str, Any] = {}
    if isinstance(result, iv.Fit) and result._controls is not None:
        levels = reading.get("controls") or dict.fromkeys(result._controls.names("control"))
        extra["controls"] = features(table, levels, "a control of the fit")
    for own in result._levels if isinstance(result, iv.Fit) else ():
        column = labels(table, table.find(own.name, "a control of the fit"))
        extra["controls"] = extra.get("controls", {}) | {own.name: column}
    columns = {
        table.file.row_word: table.lines[table.rows],
        "prediction": result.predict(x, **extra),
    }
    if isinstance(result, gp.Fit) and result.classes is not None:
        columns["probability"] = result.probability(x)
    if isinstance(result, gp.MulticlassFit):
        names = (f"probability_{label}" for label in result.classes)
        columns |= dict(zip(names, result.probability(x).T, strict=True))
    elif not isinstance(result, iv.Fit) or result.has_intervals:
        columns["lower"], columns["upper"] = result.interval(x, level, **extra)
    report.table(columns, output, "rows")
