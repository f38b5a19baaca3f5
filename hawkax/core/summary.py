"""The layout of a result's `summary()`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from hawkax.core.diagnostics import Diagnostics


class Verbatim(str):
    """A row's name that holds a user's label, whose underscores are kept."""


def hyperparameters(module: eqx.Module) -> dict[str, Any]:
    """The float arrays of a kernel or a likelihood as plain values, by their path in it."""
    leaves = jax.tree.leaves_with_path(eqx.filter(module, eqx.is_inexact_array))
    return {jax.tree_util.keystr(path)[1:]: np.asarray(leaf).tolist() for path, leaf in leaves}


def one_line(text: Any) -> str:
    """`text` without line breaks or terminal control characters."""
    return "".join(c if c.isprintable() else " " for c in str(text)).rstrip()


def columns(rows: list[list[Any]]) -> list[list[str]]:
    """Cells as text, each padded to the width of its column."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [list(map(str.ljust, row, widths)) for row in cells]


def line(name: str, value: Any) -> str:
    """A name and its value, in two columns, with no control characters."""
    values = value if isinstance(value, list) else [value]
    text = ", ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in values)
    words = name if isinstance(name, Verbatim) else name.replace("_", " ")
    return one_line(f"{words:16} {text}")


def tabulate(title: str, rows: dict[str, Any], diagnostics: Diagnostics | None = None) -> str:
    """A title, a line for each row that has a value, and how the fit ended."""
    lines = [line(name, value) for name, value in rows.items() if value is not None]
    return "\n".join([title, "", *lines, *([] if diagnostics is None else ending(diagnostics))])


def ending(diagnostics: Diagnostics) -> list[str]:
    """The objective's last value and whether the fit converged; and how a sampler mixed."""
    state = "converged" if diagnostics.converged else "NOT CONVERGED"
    last = diagnostics.trace[-1]
    value = f"{last:.2f}" if abs(last) >= 1 else f"{last:.3g}"
    lines = [line(diagnostics.objective, f"{value}, {state} after {diagnostics.steps} steps")]
    if diagnostics.r_hat is not None:
        size = f"effective sample size {diagnostics.effective_size:,.0f} at least"
        lines.append(line("R-hat", f"{diagnostics.r_hat:.3f} at worst; {size}"))
    return lines
