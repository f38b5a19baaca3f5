"""A table's columns as the inputs of a model."""

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.io.table import Table, listing

_MOST_LEVELS = 20

Levels = dict[str, list[str] | None]


def labels(table: Table, name: str) -> np.ndarray:
    """A column of numbers or of text labels, with no missing cell."""
    if table.kind(name) == "number":
        return table.numbers(name)
    missing = table.text(name).str.to_lowercase().is_in(["na", "n/a", "nan"])
    table.require(name, ~missing.to_numpy(), "is a missing value")
    found, codes = table.categories(name, fold_case=True)
    return found[codes]


def find_levels(table: Table, names: list[str]) -> Levels:
    """The labels of each text column, and None for each column of numbers."""
    levels: Levels = {}
    for name in names:
        if (kind := table.kind(name)) in ("date", "clock") and not _numeric(table, name):
            raise InputError(f"column {name!r} holds a {kind}; make it a number or leave it out")
        levels[name] = None if kind else np.unique(labels(table, name)).astype(str).tolist()
        if len(found := levels[name] or ()) > _MOST_LEVELS:
            raise InputError(
                f"column {name!r} of {table.source} is text with {len(found):,} values "
                f"({listing(found, 3)}), too many for indicators; leave it out"
            )
    return levels


def features(table: Table, levels: Levels, option: str) -> dict[str, Float[np.ndarray, " n"]]:
    """Named columns of numbers. Text becomes an indicator for each label but the first."""
    columns = {}
    for name, known in levels.items():
        found = table.find(name, option)
        if known is None:
            columns[name] = table.numbers(found).astype(float)
            continue
        cells = np.char.lower(labels(table, found).astype(str))
        matches = {label: cells == label.lower() for label in known}
        table.require(found, np.any(list(matches.values()), 0), f"is none of {listing(known)}")
        columns |= {f"{name}={k}": matches[k].astype(float) for k in known[1:] or known}
    return columns


def _numeric(table: Table, name: str) -> bool:
    return not table.numbers_or_null(name).has_nulls()
