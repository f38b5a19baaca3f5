"""Numbers written with a decimal point or comma, with or without thousands separators."""

import polars as pl

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "?")


def _pattern(mark: str, other: str) -> str:
    gap = f"[{other} '\u2019\u00a0\u2009\u202f]"
    lakhs = rf"[1-9][0-9]?(?:{gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+|{lakhs}"
    digits = rf"(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return rf"^[-+\u2212]?(?:{digits})(?:[eE][-+]?[0-9]+)?$"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(cells: pl.Series) -> pl.Series:
    """Which cells are numbers under either decimal mark."""
    return cells.str.contains("|".join(_NUMBER.values()))


def evident_mark(cells: pl.Series) -> str | None:
    """The decimal mark that more cells require, or None if they do not tell."""
    point, comma = (cells.str.contains(_NUMBER[mark]).sum() for mark in ".,")
    return None if point == comma else "." if point > comma else ","


def first_ambiguous(cells: pl.Series) -> int | None:
    """The position of the first cell, such as 1,234, whose value depends on the decimal mark."""
    found = cells.str.contains(r"^[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}$").arg_true()
    return found[0] if len(found) else None


def parse_numbers(cells: pl.Series, mark: str) -> pl.Series:
    """Integers if every number is written as one, else floats; null where a cell is neither."""
    if mark != "." or cells.cast(pl.Float64, strict=False).has_nulls():
        plain = cells.str.replace("\u2212", "-").str.replace_all(f"[^-+0-9eE{mark}]", "")
        cells = plain.str.replace(",", ".").set(~cells.str.contains(_NUMBER[mark]), None)
    floats = cells.cast(pl.Float64, strict=False)
    floats = floats.set(~floats.is_finite().fill_null(True), None)
    if (floats.abs() >= 2**53).any():  # a trailing ".0" must not cost a stamp its last digits
        cells = cells.str.replace(r"\.0*$", "")
    for kind in (pl.Int64, pl.UInt64):
        integers = cells.cast(kind, strict=False)
        if integers.null_count() == floats.null_count():
            return integers
    return floats
