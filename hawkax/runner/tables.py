"""A run's rows, their summary over seeds, and its default figures."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from hawkax.core.summary import columns
from hawkax.io.atomic import replacing
from hawkax.io.csv_text import csv_text
from hawkax.plot.style import legend, new_figure, panel, write_figure

Row = dict[str, Any]
_MAX_PANELS = 12


def summarise(records: list[Row], axes: list[str]) -> list[Row]:
    """For each point of the grid, the mean and standard error of every numeric result."""
    cells = defaultdict(list)
    for record in records:
        cells[json.dumps([record["trial"][axis] for axis in axes])].append(record)
    summary = []
    for key, cell in cells.items():
        row = dict(zip(axes, json.loads(key), strict=True))
        row |= {"trials": len(cell), "failed": sum(bool(record["error"]) for record in cell)}
        results = [record["results"] for record in cell]
        for name in _columns(results):
            if values := [r[name] for r in results if isinstance(r.get(name), int | float)]:
                row[f"{name}_mean"] = float(np.mean(values))
                if len(values) > 1:
                    row[f"{name}_se"] = float(np.std(values, ddof=1) / np.sqrt(len(values)))
        summary.append(row)
    return summary


def write_csv(rows: list[Row], path: Path) -> None:
    """Write rows so that a spreadsheet reads their text as text."""
    names = _columns(rows)
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    with replacing(path) as file:
        file.write(csv_text(map(_cell, line) for line in lines).encode())


def as_markdown(summary: list[Row]) -> str:
    """The summary as a table, with each mean beside its standard error."""

    def shown(row: Row, name: str) -> str:
        if not name.endswith("_mean") or name not in row:
            return str(row.get(name, ""))
        error = row.get(name.removesuffix("_mean") + "_se")
        return f"{row[name]:.4g}" + (f" ± {error:.2g}" if error else "")

    names = [name for name in _columns(summary) if not name.endswith("_se")]
    lines = [[name.removesuffix("_mean") for name in names], ["---"] * len(names)]
    lines += [[shown(row, name) for name in names] for row in summary]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in columns(lines))


def draw_summary(summary: list[Row], axes: list[str], path: Path) -> None:
    """One panel per result, against the grid's last axis, with a line for each of the rest."""
    means = [n.removesuffix("_mean") for n in _columns(summary) if n.endswith("_mean")]
    if not (names := means[:_MAX_PANELS]):
        return
    *others, last = axes or ["trials"]
    ticks = list(dict.fromkeys(str(row[last]) for row in summary))
    across, down = min(len(names), 3), -(-len(names) // 3)
    figure = new_figure(4.5 * across, 3.2 * down)
    for index, name in enumerate(names, 1):
        ax = panel(figure.add_subplot(down, across, index), name, last, "")
        lines = defaultdict(list)
        for row in summary:
            if (mean := row.get(f"{name}_mean")) is not None:
                point = ticks.index(str(row[last])), mean, row.get(f"{name}_se", 0)
                lines[", ".join(str(row[axis]) for axis in others)].append(point)
        for label, points in lines.items():
            x, y, error = np.transpose(points)
            ax.errorbar(x, y, error, marker="o", markersize=4, label=f" {label}")
        ax.set_xticks(range(len(ticks)), ticks, parse_math=False)
        if others and index == 1:
            legend(ax)
    write_figure(figure, path)


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value
