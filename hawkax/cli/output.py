"""What a command prints and writes. Results go to stdout; progress and warnings to stderr."""

import contextlib
import json
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.text import Text

from hawkax.core.errors import HawkaxWarning, InputError
from hawkax.io.atomic import check_writable, replacing
from hawkax.io.csv_text import csv_text
from hawkax.plot.style import write_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOG_SECONDS = 30
_IMAGE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


class Report:
    """A command's result, gathered both as text and as JSON values."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.values: dict[str, Any] = {"warnings": []}
        self._status = Console(stderr=True).status("")
        self._next_log_line = time.monotonic() + _LOG_SECONDS

    def add(self, text: str, **values: Any) -> None:
        """Add a line of text, and the same facts by name."""
        self.lines.append(text)
        self.values |= values

    def progress(self, text: str) -> None:
        """Show what is under way: live on a terminal, and now and then in a log."""
        self._status.update(Text(one_line(text)))
        if not self._status.console.is_terminal and time.monotonic() > self._next_log_line:
            print(one_line(text), file=sys.stderr, flush=True)
            self._next_log_line = time.monotonic() + _LOG_SECONDS

    def warning(self, message: object, *_: Any) -> None:
        """Show a warning, once."""
        if (text := one_line(str(message))) not in self.values["warnings"]:
            self.values["warnings"].append(text)
            print(f"warning: {text}", file=sys.stderr)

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

    def figure(self, figure: "Figure", path: Path) -> None:
        """Write a figure and close it."""
        write_figure(figure, path)
        self.add(f"{'figure':17}{one_line(str(path))}", plot=str(path))


@contextlib.contextmanager
def reporting(as_json: bool) -> Iterator[Report]:
    """Gather a report with progress on show, then print it."""
    report = Report()
    with warnings.catch_warnings(), report._status:
        warnings.simplefilter("always", HawkaxWarning)
        warnings.showwarning = report.warning  # type: ignore[assignment]
        yield report
    print(
        json.dumps(report.values, indent=2, allow_nan=False) if as_json else "\n".join(report.lines)
    )


def check_outputs(inputs: list[Path | None], plot: Path | None, file: Path | None = None) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would replace an input."""
    taken = [path.expanduser().resolve() for path in inputs if path]
    for path in filter(None, (plot, file)):
        if (target := check_writable(path)) in taken:
            raise InputError(f"writing {path} would replace another file of this command")
        taken.append(target)
    if plot is not None:
        if plot.suffix[1:].lower() not in _IMAGE_FORMATS:
            raise InputError(f"--plot {plot} must end in one of {', '.join(_IMAGE_FORMATS)}")
        use_files_for_figures()


def use_files_for_figures() -> None:
    """Keep Matplotlib from looking for a screen."""
    import matplotlib

    matplotlib.use("agg")


def one_line(text: str) -> str:
    """`text` without line breaks or terminal control characters."""
    return "".join(c if c.isprintable() else " " for c in text).strip()
