"""Turning a function into a command, with the options that every command of its kind has."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from typer import Exit

from hawkax.cli import cache, records
from hawkax.cli import options as o
from hawkax.cli.output import reporting

# A command's parameter of one of these names stands for all the options of that function.
_GROUPS: dict[str, Callable[..., Any]] = {
    "formats": o.formats,
    "reading": records.reading,
    "window": records.window,
    "model": records.model,
}

# The parameters that name a file to write. Every other path is one that the command reads.
_OUTPUTS = ("plot", "save", "output", "map_plot", "csep", "quantiles")


def _read_with(path: Path) -> list[Path]:
    """The other files that reading this one opens."""
    if not (path.suffix == ".npy" or path.expanduser().is_dir()):
        return []
    from hawkax.io.formats.spike_sorter import files_of

    return files_of(path.expanduser())


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Supply a function's `report`, with --json; and each group of options that it asks for."""
    own = dict(inspect.signature(function).parameters)
    del own["report"]
    groups = {k: inspect.signature(v).parameters for k, v in _GROUPS.items() if own.pop(k, None)}
    last = inspect.Parameter.KEYWORD_ONLY
    added = [option.replace(kind=last) for group in groups.values() for option in group.values()]
    as_json = inspect.Parameter("as_json", last, default=False, annotation=o.Json)
    parameters = [*own.values(), *added, as_json]

    @functools.wraps(function)
    def run(*, as_json: bool, **arguments: Any) -> None:
        given = (value for name, value in arguments.items() if name not in _OUTPUTS)
        each = (own for value in given for own in (value if isinstance(value, list) else [value]))
        inputs = [path for path in each if isinstance(path, Path)]
        inputs += [own for path in inputs for own in _read_with(path)]
        for name, group in groups.items():
            arguments[name] = _GROUPS[name](**{option: arguments.pop(option) for option in group})
        with reporting(as_json, inputs) as report, cache.mending():
            function(report=report, **arguments)
        if report.failed:
            raise Exit(1)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
