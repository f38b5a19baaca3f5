"""The command for kernel tests."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Argument, Option

from hawkax import embeddings
from hawkax.cli import options as o
from hawkax.cli import tables
from hawkax.cli.output import Report
from hawkax.core.errors import InputError
from hawkax.core.summary import hyperparameters, line
from hawkax.core.tabular import Scaling
from hawkax.plot import embeddings as figures

if TYPE_CHECKING:
    from hawkax.io.table import Table

Columns = list[str] | None


def kernel_test(
    report: Report,
    formats: o.Formats,
    file: o.Table,
    second: Annotated[Path | None, Argument(help="A second sample, with the same columns.")] = None,
    by: Annotated[str | None, Option(help="A column of two labels that splits FILE.")] = None,
    features: Annotated[Columns, Option(help="The columns to compare; by default all.")] = None,
    x: Annotated[Columns, Option("--x", "-x", help="Test these columns' independence...")] = None,
    y: Annotated[Columns, Option("--y", "-y", help="...from these.")] = None,
    given: Annotated[Columns, Option(help="Columns to condition on.")] = None,
    where: o.Where = None,
    kernel: Annotated[str | None, Option(help="combined, learned or median.")] = None,
    method: Annotated[str | None, Option(help="With --given: covariance or residuals.")] = None,
    permutations: Annotated[int, Option(help="How many to draw.")] = 1000,
    standardize: Annotated[bool, Option(help="Give every column unit variance.")] = True,
    plot: o.Plot = None,
    save: o.Save = None,
    seed: o.Seed = 0,
) -> None:
    """Test whether two samples differ, or whether columns depend on each other."""
    report.check_outputs(plot, save)
    paired = bool(x or y or given)
    if sum(map(bool, (second, by, paired))) != 1 or (paired and (features or not (x and y))):
        raise InputError("give a second file or --by to compare samples, or else --x and --y")
    expected = [by, *(name for names in (features, x, y, given) for name in names or ())]
    table = tables.open_table(file, expected, where, formats)
    if method is not None and not given:
        raise InputError("--method chooses the conditional test, so it needs --given")
    settings = o.given(kernel=kernel, method=method, permutations=permutations, seed=seed)
    report.progress("testing")
    if paired:
        roles = o.given(**{"--x": x, "--y": y, "--given": given or None}).items()
        columns = [tables.inputs(table, tables.find_all(table, n, k), k)[0] for k, n in roles]
        parts = [Scaling.learn("x", part, standardize=standardize)[1] for part in columns]
        run = embeddings.conditional_test if given else embeddings.hsic_test
        result = run(*parts, **settings)  # type: ignore[operator]
    else:
        other = None if second is None else tables.open_table(second, expected, where, formats)
        pooled, first = _samples(table, other, by, features)
        values = Scaling.learn("x", pooled, standardize=standardize)[1]
        result = embeddings.mmd_test(values[first], values[~first], **settings)
        sizes = [int(first.sum()), int((~first).sum())]
    describe(report, result)
    if not paired:
        report.add(line("rows", sizes), rows=sizes, features=list(pooled))
    report.save(result, save, {})
    if plot is not None:
        report.figure(figures.null(result).figure, plot)


def describe(report: Report, result: embeddings.TestResult) -> None:
    """Report a test."""
    report.add(
        result.summary(),
        test=result.test,
        statistic=result.statistic,
        p_value=result.p_value,
        permutations=len(result.null),
        kernels=[hyperparameters(kernel) for kernel in result.kernels],
        selection=result.selection,
        rank=result.rank,
    )


def _samples(
    table: "Table", other: "Table | None", by: str | None, chosen: Columns
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The rows of both samples, and which of them are the first's."""
    from hawkax.io.columns import features, find_levels, labels

    names = tables.find_all(table, chosen, "--features") or table.names
    if other is None:
        by = table.find(by, "--by")
        groups, names = labels(table, by), [name for name in names if name != by]
        if (count := len(np.unique(groups))) != 2:
            raise InputError(f"--by {by!r} has {count} labels, not two; pick two with --where")
        return tables.inputs(table, names, "--features")[0], groups == np.unique(groups)[0]
    levels = find_levels(table, names)
    for name, known in levels.items():
        more = find_levels(other, [found := other.find(name, "--features")])[found]
        levels[name] = known and sorted({*known, *(more or ())})
    one, two = (features(source, levels, "--features") for source in (table, other))
    pooled = {name: np.concatenate([one[name], two[name]]) for name in one}
    return pooled, np.arange(len(table) + len(other)) < len(table)
