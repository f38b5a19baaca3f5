"""Choosing a table's rows by the values in its columns."""

import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from hawkax.core.errors import InputError, warn
from hawkax.hawkes.records.clock import comparable
from hawkax.io import date_parts
from hawkax.io.formats.header import key
from hawkax.io.numerals import MISSING
from hawkax.io.table import Table, listing
from hawkax.io.values import as_number, as_time

_OPTION = "where= (--where)"
_ORDERINGS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_CONDITION = re.compile(r"\s*(>=|<=|!=|==|>|<|)(.*)", re.DOTALL)


def select_rows(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows that meet every column's conditions.

    A column maps to a value or a list of them. A row must equal one of the plain values, if
    there are any, and pass every comparison, such as ">=3" or "!=quarry blast".
    """
    if not isinstance(where, Mapping):
        raise InputError(f"{_OPTION} must map column names to values, not {where!r}")
    columns = [(table.find(name, _OPTION), _conditions(name, where[name])) for name in where]
    # Equalities go first: they need no valid cells, and may remove the rows that have bad ones.
    for name, conditions in columns:
        wanted = [value for sign, value in conditions if sign == "=="]
        unwanted = [value for sign, value in conditions if sign == "!="]
        if wanted:
            mask = _equals_any(table, name, wanted)
            if (
                name in table.file.optional
                and (blank := ~mask & (table.text(name) == "").to_numpy()).any()
            ):
                warn(
                    f"{_OPTION} leaves out {blank.sum():,} of the rows because they state no "
                    f"{name}, the first at {table.place(table.rows[blank][0], name)}; add '' to "
                    "its values to keep them"
                )
            table = _keep(table, name, mask, listing(wanted))
        if unwanted:
            mask = ~_equals_any(table, name, unwanted)
            table = _keep(table, name, mask, f"anything but {listing(unwanted)}")
    for name, conditions in columns:
        for sign, value in conditions:
            if sign in _ORDERINGS:
                table = _compare(table, name, sign, value)
    return table


def _conditions(name: str, given: Any) -> list[tuple[str, str]]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"{_OPTION} gives no value for {name!r}")
    matches = (_CONDITION.match("" if value is None else str(value)) for value in values)
    return [(match[1] or "==", match[2].strip()) for match in matches if match]


def _equals_any(table: Table, name: str, values: list[str]) -> np.ndarray:
    text = table.text(name)
    distinct, keys = text.unique().to_list(), {key(value) for value in values}
    absent = keys - {key(cell) for cell in distinct}
    if table.encoding_note(absent) and (note := table.encoding_note(distinct)):
        warn(f"{listing(sorted(absent))} is not in column {name!r} of {table.source}{note}")
    if near := [c for c in distinct if key(c) not in keys and key(c).rstrip(".,;") in keys - {""}]:
        warn(f"{_OPTION} does not match {near[0]!r} in column {name!r} of {table.source}")
    equal = text.is_in(
        pl.Series([c for c in distinct if key(c) in keys], dtype=pl.String).implode()
    )
    mask = equal.to_numpy()
    if numbers := {as_number(value, table.decimal) for value in values} - {None}:
        cells = table.numbers_or_null(name)
        # Python compares integers and floats exactly, where an array would round long ones.
        found = cells.unique().drop_nulls()
        found = found.filter(pl.Series([cell in numbers for cell in found], dtype=pl.Boolean))
        mask = mask | cells.is_in(found.implode()).fill_null(False).to_numpy()
    elif table.kind(name) == "date":
        days = [as_time(value, _OPTION, table) for value in values if value[:1].isdigit()]
        if days:
            known = _is_known(text)
            mask = mask.copy()
            mask[known] |= np.isin(table.keep(known).times(name), days)
    return mask


def _compare(table: Table, name: str, sign: str, value: str) -> Table:
    known = _is_known(table.text(name))
    filled = _keep(table, name, known, f"{sign}{value}")
    cells = filled.times(name)
    bound = as_time(value, _OPTION, table, dated=cells.dtype.kind == "M")
    if isinstance(bound, np.datetime64) and filled.kind(name) == "number":
        if epoch := date_parts.epoch_unit(filled, name):
            cells = date_parts.epoch_dates(filled, name, epoch)
        elif date_parts.is_serial(filled, name):
            cells = date_parts.serial_dates(filled, name)
    kinds = {cells.dtype.kind, np.asarray(bound).dtype.kind}
    if len(kinds) > 1 and kinds & set("Mm"):
        raise InputError(
            f"{_OPTION} cannot compare {value!r} with column {name!r}, "
            f"which holds values such as {filled.text(name)[0]!r}"
        )
    kept = _keep(filled, name, _ORDERINGS[sign](*comparable(cells, bound)), f"{sign}{value}")
    if not known.all():
        warn(
            f"{_OPTION} leaves out {(~known).sum():,} of the rows because they have no value to "
            f"compare with {value}, the first at {table.place(table.rows[~known][0], name)}"
        )
    return kept


def _is_known(text: pl.Series) -> np.ndarray:
    return ~text.str.to_lowercase().is_in(MISSING).to_numpy()


def _keep(table: Table, name: str, mask: np.ndarray, wish: str) -> Table:
    if mask.any():
        return table.keep(mask)
    counts = table.text(name).rename("value").value_counts()
    values = counts.sort("count", "value", descending=[True, False])["value"]
    among = " in the rows that the other conditions keep" if len(table) < len(table.cells) else ""
    raise InputError(
        f"{_OPTION} keeps no rows of {table.source}: it asks for {wish} in column {name!r}, "
        f"which holds {listing((value or '(blank)' for value in values), 12)}{among}"
    )
