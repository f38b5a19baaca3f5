"""The command for robust regression."""

from typing import Annotated

import numpy as np
from typer import Option

from hawkax import robust as family
from hawkax.cli import options as o
from hawkax.cli import tables
from hawkax.cli.output import Report
from hawkax.core.summary import hyperparameters, line
from hawkax.plot import curves

_SHOWN = 10


def robust(
    report: Report,
    formats: o.Formats,
    file: o.Table,
    target: o.Target = None,
    features: o.Features = None,
    exclude: o.Exclude = None,
    where: o.Where = None,
    loss: Annotated[str, Option(help="l1, huber, vapnik or l2.")] = "l1",
    kernel: o.KernelName = None,
    noise: Annotated[float | None, Option(help="Its standard deviation, if known.")] = None,
    sweeps: Annotated[int | None, Option(help="Of each chain of the l1 sampler.")] = None,
    plot: o.Plot = None,
    save: o.Save = None,
    seed: o.Seed = 0,
) -> None:
    """Fit a smooth function to a table with outliers, and list them."""
    report.check_outputs(plot, save)
    table = tables.open_table(file, [target, *(features or ())], where, formats)
    target, names = tables.target_and_features(table, target, features, exclude)
    (x, levels), y = tables.inputs(table, names, "--features"), table.numbers(target)
    settings = o.given(kernel=kernel, noise=noise, sweeps=sweeps, progress=report.progress)
    result = family.fit(x, y, loss=loss, seed=seed, **settings)
    describe(report, result)
    report.add(line("target", target), target=target, features=list(x))
    scores = result.outlier_scores
    worst = table.lines[table.rows][np.argsort(-scores)[: np.sum(scores > 3)]].tolist()
    report.add(
        line(f"worst {table.file.row_word}s", worst[:_SHOWN] or "none"), outlying_lines=worst
    )
    report.save(result, save, {"x": levels, "target": target})
    if plot is not None:
        ax = curves.curve(result, x, y)
        ax.set_ylabel(target, parse_math=False)
        report.figure(ax.figure, plot)


def describe(report: Report, result: family.Fit) -> None:
    """Report a fit."""
    report.add(
        result.summary(),
        loss=type(result.loss).__name__.lower(),
        rows=result.rows,
        hyperparameters=hyperparameters(result.kernel) | hyperparameters(result.loss),
        scale=float(result.scale.mean),
        noise=float(result.noise.mean),
        regularization=result.regularization,
        duality_gap=result.duality_gap,
        outlier_scores=result.outlier_scores.tolist(),
        converged=result.diagnostics.converged,
    )
