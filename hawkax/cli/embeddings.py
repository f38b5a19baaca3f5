"""The command for kernel tests."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
    time: Annotated[str | None, Option(help="A column of times, if rows are a series.")] = None,
    groups: Annotated[str | None, Option(help="A column of subjects or clusters.")] = None,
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
    expected = [
        by,
        time,
        groups,
        *(name for names in (features, x, y, given) for name in names or ()),
    ]
    table = tables.open_table(file, expected, where, formats)
    if method is not None and not given:
        raise InputError("--method chooses the conditional test, so it needs --given")
    settings = o.given(kernel=kernel, method=method, permutations=permutations, seed=seed)
    settings["standardize"] = standardize
    report.progress("testing")
    if paired:
        roles = o.given(**{"--x": x, "--y": y, "--given": given or None}).items()
        columns = [tables.inputs(table, tables.find_all(table, n, k), k)[0] for k, n in roles]
        parts = [Scaling.learn("x", part, standardize=standardize)[1] for part in columns]
        run: Any = embeddings.conditional_test if given else embeddings.hsic_test
        result = run(*parts, **settings, **_structure(table, time, groups))
    else:
        other = None if second is None else tables.open_table(second, expected, where, formats)
        pooled, first = _samples(table, other, by, features, [time, groups])
        each = [_structure(own, time, groups) for own in filter(None, (table, other))]
        for name in each[0]:
            both = np.concatenate([own[name] for own in each])
            settings[name] = both[first], both[~first]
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


def _structure(table: "Table", time: str | None, groups: str | None) -> dict[str, Any]:
    """The options that say how the rows depend on one another."""
    from hawkax.io.columns import labels

    times = time and table.times(table.find(time, "--time"))
    return o.given(time=times, groups=groups and labels(table, table.find(groups, "--groups")))


def _samples(
    table: "Table", other: "Table | None", by: str | None, chosen: Columns, aside: list[str | None]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The rows of both samples, and which of them are the first's."""
    from hawkax.io.columns import features, find_levels, labels

    names = tables.find_all(table, chosen, "--features")
    taken = [table.find(name, "--time or --groups") for name in aside if name]
    names = names or [name for name in table.names if name not in taken]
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
