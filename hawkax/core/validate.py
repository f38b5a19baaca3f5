"""Checks of arguments, with messages that name the argument."""

import difflib
import inspect
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from hawkax.core.errors import InputError


def require(condition: Any, message: str) -> Any:
    """Raise if an array of conditions is known and any fails; otherwise return whether all hold.

    Under `jit` or `vmap` their values are not known. The caller then puts the result in a status.
    """
    if isinstance(condition, jax.core.Tracer):
        return condition.all()
    if not np.all(condition):
        raise InputError(message)
    return True


def finite(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if not math.isfinite(number := _number(name, value)):
        raise InputError(f"{name} must be finite, not {number:g}")
    return number


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero (or at it, with `or_zero`)."""
    number = _number(name, value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        bound = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be finite and {bound}, not {number:g}")
    return number


def integer(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}")
    return number


def seed(value: Any) -> int:
    """Return `value` as a seed that NumPy and JAX both take."""
    if (number := integer("seed", value, least=0)) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {number}")
    return number


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`; otherwise suggest the nearest."""
    known = list(options)
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value), known, n=1)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}{hint}")


def options(owner: str, given: Iterable[str], *takers: Callable[..., Any]) -> None:
    """Raise unless each name is a keyword with a default in one of `takers`."""
    taken = (item for taker in takers for item in inspect.signature(taker).parameters.values())
    known = [item.name for item in taken if item.default is not item.empty]
    for name in given:
        if not known:
            raise InputError(f"{owner} takes no options, but was given {name!r}")
        choice(f"an option of {owner}", name, known)


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
