"""Turning a function into a command, with the options that every command of its kind has."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from typer import Exit

from hawkax.cli import options as o
from hawkax.cli.output import reporting

_FORMATS = {"decimal": o.Decimal, "encoding": o.Encoding, "sheet": o.Sheet}


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Supply a function's `report`, with --json; and its `formats`, from the file options."""
    own = dict(inspect.signature(function).parameters)
    del own["report"]
    formats = _FORMATS if own.pop("formats", None) else {}
    added = [_option(name, kind, None) for name, kind in formats.items()]
    parameters = [*own.values(), *added, _option("as_json", o.Json, False)]

    @functools.wraps(function)
    def run(*, as_json: bool, **arguments: Any) -> None:
        if formats:
            arguments["formats"] = o.given(**{name: arguments.pop(name) for name in formats})
        with reporting(as_json) as report:
            function(report=report, **arguments)
        if report.failed:
            raise Exit(1)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _option(name: str, kind: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
