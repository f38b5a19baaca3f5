"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hawkax.core import validate
from hawkax.core.errors import InputError

File = Annotated[
    Path, Argument(help="A table, a log, or a scientific program's file.", metavar="FILE")
]
Table = Annotated[Path, Argument(help="CSV, TSV, Parquet or Excel.", metavar="FILE")]
Saved = Annotated[Path, Argument(help="A fit written by --save.", metavar="FIT")]
Save = Annotated[Path | None, Option(help="Write the fit here.")]
MaxSteps = Annotated[int, Option(help="The optimiser's limit.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Plot = Annotated[Path | None, Option(help="Write a figure here: png, pdf or svg.")]
Seed = Annotated[int, Option(help="Seed of everything random.")]

Target = Annotated[str | None, Option(help="The column to predict; by default the last.")]
Features = Annotated[
    list[str] | None, Option(help="Columns to predict from, like a,b; by default all others.")
]
Exclude = Annotated[list[str] | None, Option(help="Columns to leave out, like id,name.")]
KernelName = Annotated[str | None, Option(help="rbf, matern52 or matern32.")]

Time = Annotated[str | None, Option(help="The time column, if it is not obvious.")]
Sequence = Annotated[str | None, Option(help="A column that splits the rows into sequences.")]
Where = Annotated[
    list[str] | None, Option(help="Keep rows like type=earthquake or 'mag>=3'. Repeatable.")
]
Start = Annotated[
    str | None, Option(help="When watching began, or a time of day; by default the first event.")
]
End = Annotated[str | None, Option(help="When watching ended; by default the last event.")]
Inputs = Annotated[
    list[Path] | None, Option(help="A table of outside events, or of signals. Repeatable.")
]
DateOrder = Annotated[str | None, Option(help="dmy, mdy or ymd, for dates like 01/02/03.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, for numbers like 1,234.")]
Encoding = Annotated[str | None, Option(help="The text encoding, if it is guessed wrongly.")]
Sheet = Annotated[str | None, Option(help="The name of the Excel sheet.")]
Scheduler = Annotated[str | None, Option(help="A Dask scheduler to run on.", metavar="ADDRESS")]
Workers = Annotated[int | None, Option(help="Run on this many new local processes.")]
Formats = dict[str, Any]


def formats(decimal: Decimal = None, encoding: Encoding = None, sheet: Sheet = None) -> Formats:
    """The options of every command that reads a file."""
    return given(decimal=decimal, encoding=encoding, sheet=sheet)


def filters(conditions: list[str] | None) -> dict[str, list[str]] | None:
    """`--where` conditions, as `read_events` takes them."""
    parsed: dict[str, list[str]] = {}
    for condition in conditions or []:
        signs = [at for sign in ("!=", "=", "<", ">") if (at := condition.find(sign)) > 0]
        if not signs:
            raise InputError(f"--where {condition} must look like type=earthquake or 'mag>=3'")
        column, test = condition[: min(signs)].strip(), condition[min(signs) :]
        parsed.setdefault(column, []).append(test.removeprefix("=").removeprefix("="))
    return parsed or None


def bounds(text: str | None) -> list[list[float]] | None:
    """`--region`, as a (lower, upper) pair for each coordinate, or else as corners."""
    if text is None:
        return None
    values = [validate.finite("each bound of --region", v) for v in re.split("[,;]", text)]
    if len(values) < 4 or len(values) % 2:
        raise InputError(
            "--region must be four numbers, like -125,-65,24,50, or a pair for each corner, "
            f"not {text}"
        )
    return [values[k : k + 2] for k in range(0, len(values), 2)]


def check_share(option: str, share: float | None) -> None:
    """Refuse a share that is not strictly between 0 and 1."""
    if share is not None and not 0 < share < 1:
        raise InputError(f"{option} must be between 0 and 1, not {share:g}")


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None}
