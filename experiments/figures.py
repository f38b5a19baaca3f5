"""Draw each table of docs/results.md into the figure above it: `python -m experiments.figures`."""

import re
from pathlib import Path

import numpy as np

from hawkax.plot.style import new_figure, panel, write_figure

_PICTURED = re.compile(r"^!\[(.+)\]\((.+)\)\n\n((?:\|.*\n)+)", re.MULTILINE)
_NUMBER = re.compile(r"\d*\.?\d+")
_WIDE = 100  # the ratio of values beyond which the axis is logarithmic


def read(table: str) -> tuple[list[str], dict[str, list[float]]]:
    """A Markdown table's row names, and by column the number that starts each cell."""
    head, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines())
    names, *columns = zip(*rows, strict=True)
    return list(names), {
        title: [float(found[0]) if (found := _NUMBER.match(cell)) else np.nan for cell in cells]
        for title, cells in zip(head[1:], columns, strict=True)
    }


def draw(page: Path) -> None:
    """One row of dots for each row of a table, titled by the image's text."""
    for title, file, table in _PICTURED.findall(page.read_text("utf-8")):
        names, columns = read(table)
        figure = new_figure(7, 1.1 + 0.25 * len(names))
        ax = panel(figure.add_subplot(), title, "", "")
        for (label, values), marker in zip(columns.items(), "osD^v", strict=False):
            ax.plot(values, names, marker, label=label, alpha=0.8)
        every = np.array(list(columns.values()))
        if 0 < np.nanmin(every) < np.nanmax(every) / _WIDE:
            ax.set_xscale("log")
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.grid(axis="y", alpha=0.3)
        figure.legend(loc="outside right center", frameon=False, fontsize="small")
        write_figure(figure, page.parent / file)


if __name__ == "__main__":
    draw(Path(__file__).parent.parent / "docs" / "results.md")
