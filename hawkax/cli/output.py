"""What a command prints and writes. Results go to stdout; progress and warnings to stderr."""

import contextlib
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.text import Text

from hawkax.core.diagnostics import Progress, silent
from hawkax.core.errors import HawkaxWarning, InputError
from hawkax.core.summary import line, one_line
from hawkax.io import saved
from hawkax.io.atomic import check_writable, replacing
from hawkax.io.csv_text import csv_text
from hawkax.plot.style import write_figure

_LOG_SECONDS = 30
_IMAGE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


class Report:
    """A command's result, gathered both as text and as JSON values. It knows the `inputs`."""

    def __init__(self, progress: Progress = silent, inputs: Sequence[Path] = ()) -> None:
        self._taken = [path.expanduser().resolve() for path in inputs]
        self.lines: list[str] = []
        self.values: dict[str, Any] = {}
        self.progress, self.failed = progress, False
        self.show: Callable[[], None] = lambda: None  # prints the lines so far, if they are text

    def add(self, text: str, **values: Any) -> None:
        """Add a line of text, and the same facts by name."""
        self.lines.append(text)
        self.values |= values

    def check_outputs(self, plot: Path | None, file: Path | None = None) -> None:
        """Refuse outputs that cannot be written, or that would replace an input or one another."""
        for path in filter(None, (plot, file)):
            target = check_writable(path)
            if any(_is_same_file(target, other) for other in self._taken):
                raise InputError(f"writing {path} would replace another file of this command")
            self._taken.append(target)
        if plot is not None:
            if plot.suffix[1:].lower() not in _IMAGE_FORMATS:
                raise InputError(f"--plot {plot} must end in one of {', '.join(_IMAGE_FORMATS)}")
            use_files_for_figures()

    def save(self, result: Any, path: Path | None, reading: dict[str, Any]) -> None:
        """Save a result if there is a path, with how its file was read."""
        if path is not None:
            saved.write(result, path, reading)
            self.add(line("saved", path), saved=str(path))

    def table(self, columns: dict[str, Any], path: Path | None, noun: str) -> None:
        """Write arrays as CSV to `path`, or make them the result. `noun` names the rows."""
        values = {name: column.tolist() for name, column in columns.items()}
        rows = list(zip(*values.values(), strict=True))
        text, count = csv_text([values, *rows]), {noun: len(rows)}
        if path is None:
            self.add("\n".join(map(one_line, text.splitlines())), **count, **values)
            return
        with replacing(path) as file:
            file.write(text.encode())
        self.add(one_line(f"{len(rows):,} {noun} written to {path}"), **count, output=str(path))

    def figure(self, figure: Any, path: Path, key: str = "plot") -> None:
        """Write a figure and close it."""
        write_figure(figure, path)
        self.add(line("figure", path), **{key: str(path)})


@contextlib.contextmanager
def reporting(as_json: bool, inputs: Sequence[Path]) -> Iterator[Report]:
    """Gather a report with progress on show, then print it."""
    status, said, logged = Console(stderr=True).status(""), [], time.monotonic()

    def progress(text: str) -> None:  # live on a terminal, and now and then in a log
        nonlocal logged
        status.update(Text(one_line(text)))
        if not status.console.is_terminal and time.monotonic() > logged + _LOG_SECONDS:
            print(one_line(text), file=sys.stderr, flush=True)
            logged = time.monotonic()

    def warning(message: object, *_: Any) -> None:
        if (text := one_line(message)) not in said:
            said.append(text)
            print(f"warning: {text}", file=sys.stderr)

    def show() -> None:
        status.stop()
        print("\n".join(report.lines), flush=True)
        report.lines.clear()
        status.start()

    report = Report(progress, inputs)
    report.show = report.show if as_json else show
    with warnings.catch_warnings(), status:
        warnings.simplefilter("always", HawkaxWarning)
        warnings.showwarning = warning  # type: ignore[assignment]
        yield report
    values = {"warnings": said} | report.values
    text = json.dumps(values, indent=2, allow_nan=False, default=str) if as_json else None
    if text or report.lines:
        print(text or "\n".join(report.lines))


def _is_same_file(a: Path, b: Path) -> bool:
    return a == b or (a.exists() and b.exists() and a.samefile(b))


def use_files_for_figures() -> None:
    """Keep Matplotlib from looking for a screen."""
    import matplotlib

    matplotlib.use("agg")
