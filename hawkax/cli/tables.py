"""What the commands that model a table share. Polars is loaded when a file is opened."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.cli import options as o
from hawkax.core.errors import InputError

if TYPE_CHECKING:
    from hawkax.io.table import Table


def open_table(
    file: Path, expected: Sequence[str | None], where: list[str] | None, formats: dict[str, Any]
) -> "Table":
    """The rows of a file that pass `--where`."""
    from hawkax.io.files import read_table
    from hawkax.io.filters import select_rows

    names = [part for name in expected if name for part in (name, *name.split(","))]
    table = read_table(file, expected=names, **formats)
    return select_rows(table, conditions) if (conditions := o.filters(where)) else table


def find_all(table: "Table", given: list[str] | None, option: str) -> list[str]:
    """The columns of a repeatable option. One value may list several, with commas."""
    names = (
        n for text in given or () for n in ([text] if text in table.names else text.split(","))
    )
    return list(dict.fromkeys(table.find(name.strip(), option) for name in names))


def inputs(table: "Table", names: list[str], option: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Columns as a model's features, and the levels by which new rows are read the same way."""
    from hawkax.io.columns import features, find_levels

    levels = find_levels(table, names)
    return features(table, levels, option), levels


def target_and_features(
    table: "Table", target: str | None, chosen: list[str] | None, excluded: list[str] | None
) -> tuple[str, list[str]]:
    """By default the target is the last column, and the features are all the others."""
    target = table.names[-1] if target is None else table.find(target, "--target")
    names = find_all(table, chosen, "--features")
    if target in names:
        raise InputError(f"{target!r} cannot be both the target and a feature")
    dropped = [target, *find_all(table, excluded, "--exclude")]
    names = [name for name in names or table.names if name not in dropped]
    if not names:
        raise InputError(f"{table.source} has no column left to predict {target!r} from")
    return target, names


def rows_of(columns: dict[str, np.ndarray], rows: Any) -> dict[str, Any]:
    """Some rows of named columns."""
    return {name: values[rows] for name, values in columns.items()}
