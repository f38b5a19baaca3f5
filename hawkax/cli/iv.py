"""The command of the instrumental-variable family."""

from typing import Annotated

import numpy as np
from typer import Option

from hawkax import iv as family
from hawkax.cli import options as o
from hawkax.cli import tables
from hawkax.cli.output import Report
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal, in_words
from hawkax.core.summary import Verbatim, line
from hawkax.iv.fitting import METHODS
from hawkax.plot import curves


def iv(
    report: Report,
    formats: o.Formats,
    file: o.Table,
    outcome: Annotated[str, Option("--outcome", "-y", help="The column to explain.")],
    treatment: Annotated[list[str], Option("--treatment", "-x", help="Its cause, or several.")],
    instrument: Annotated[
        list[str], Option("--instrument", "-z", help="Columns that move only the treatment.")
    ],
    controls: Annotated[list[str] | None, Option(help="Exogenous columns, like age,sex.")] = None,
    clusters: Annotated[str | None, Option(help="A column of clusters, for the errors.")] = None,
    weights: Annotated[str | None, Option(help="A column of weights.")] = None,
    where: o.Where = None,
    method: Annotated[str, Option(help=", ".join(["auto", *METHODS]) + ".")] = "auto",
    plot: o.Plot = None,
    save: o.Save = None,
    seed: o.Seed = 0,
) -> None:
    """Estimate a treatment's effect on an outcome, through an instrument."""
    from hawkax.io.columns import labels

    report.check_outputs(plot, save)
    expected = [outcome, *treatment, *instrument, *(controls or ()), clusters, weights]
    table = tables.open_table(file, expected, where, formats)
    outcome = table.find(outcome, "--outcome")
    roles = {"--treatment": treatment, "--instrument": instrument, "--controls": controls}
    names = {option: tables.find_all(table, given, option) for option, given in roles.items()}
    for name in (outcome, *names["--controls"]):
        if [outcome, *(n for role in names.values() for n in role)].count(name) > 1:
            raise InputError(f"column {name!r} is given two roles; it can have only one")
    # Two-stage least squares reports a coefficient for each of a few labels.
    text = {n: labels(table, n) for n in names["--controls"] if table.kind(n) is None}
    if method in ("neural", "kernel_iv") or (
        method == "2sls" and all(len(set(own)) <= 20 for own in text.values())
    ):
        text = {}
    names["--controls"] = [name for name in names["--controls"] if name not in text]
    rows = o.given(
        clusters=clusters and labels(table, table.find(clusters, "--clusters")),
        weights=weights and table.numbers(table.find(weights, "--weights")),
    )
    (x, x_levels), (z, _), (others, levels) = (
        tables.inputs(table, columns, option) for option, columns in names.items()
    )
    y = table.numbers(outcome)
    result = family.fit(
        x,
        y,
        z,
        controls=others | text or None,
        method=method,
        seed=seed,
        progress=report.progress,
        **rows,
    )
    describe(report, result)
    if len(x_levels) == 1 and (arms := next(iter(x_levels.values()))) and result.has_intervals:
        rises = result.average_effect(np.eye(len(x)), np.zeros((1, len(x))))
        found = {
            arm: Normal(*own) for arm, *own in zip(arms[1:], rises.mean, rises.std**2, strict=True)
        }
        lines = (
            line(Verbatim(f"{arm} less {arms[0]}"), in_words(own)) for arm, own in found.items()
        )
        report.add(
            "\n".join(lines),
            arms={k: {"mean": own.mean, "std": own.std} for k, own in found.items()},
        )
    report.save(result, save, {"x": x_levels, "controls": levels, "target": outcome})
    if plot is not None:
        ax = curves.curve(result, x, y)
        ax.set_ylabel(outcome, parse_math=False)
        report.figure(ax.figure, plot)


def describe(report: Report, result: family.Fit) -> None:
    """Report a fit, with its curve along the first treatment."""
    rows = result._scaling.slice(0, 41)
    curve = {"x": rows[:, 0], "mean": result.predict(rows)}
    if result.has_intervals:
        curve["lower"], curve["upper"] = result.interval(rows)
    slopes = result.coefficients if result.method == "2sls" else {}
    report.add(
        result.summary(),
        method=result.method,
        rows=result.rows,
        first_stage_f=result.first_stage_f,
        hyperparameters=result.hyperparameters,
        coefficients={name: {"mean": s.mean, "std": s.std} for name, s in slopes.items()},
        curve={name: values.tolist() for name, values in curve.items()},
        converged=result.diagnostics.converged,
    )
