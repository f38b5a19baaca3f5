"""Checking y against its likelihood, and translating class labels."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.core.tabular import as_vector, one_column, same_length
from hawkax.gp.likelihoods import Likelihood

_MOST_CLASSES = 30


def find_classes(y: Any) -> np.ndarray:
    """The labels in sorted order. Of two, the second is the positive class."""
    labels = _labels(y)
    classes = np.unique(labels)
    if len(labels) == 1:  # a single row cannot show both, so supply the usual other one
        if labels.dtype.kind == "U":
            return np.array([f"not {labels[0]}", labels[0]])
        return np.array([labels[0], 1] if labels[0] <= 0 else [0, labels[0]], labels.dtype)
    if len(classes) == 1:
        raise InputError(f"y has one class only, {classes[0]}; a classifier needs both")
    fractional = labels.dtype.kind == "f" and np.any(classes % 1)
    if len(classes) > 2 and (fractional or len(classes) > _MOST_CLASSES):
        shown = ", ".join(map(str, classes[:4])) + (", ..." if len(classes) > 4 else "")
        raise InputError(
            f"y has {len(classes):,} values ({shown}), which are fractional or too many to be "
            "classes; set likelihood to 'gaussian' or 'negative_binomial'"
        )
    return classes


def positions(y: Any, classes: np.ndarray) -> Int[np.ndarray, " n"]:
    """Of each label among the classes."""
    labels = _labels(y)
    matches = np.array([labels.astype(object) == label for label in classes.tolist()])
    word = "neither" if len(classes) == 2 else "none"
    _require(
        matches.sum(axis=0) > 0, labels, f"{word} of the classes {', '.join(map(str, classes))}"
    )
    return matches.argmax(axis=0)


def encode(y: Any, likelihood: Likelihood, classes: np.ndarray | None) -> Float[np.ndarray, " n"]:
    """y as the likelihood takes it."""
    if classes is not None:
        return 2.0 * positions(y, classes) - 1
    values = as_vector("y", y)
    if likelihood.targets == "counts":
        _require(values >= 0, values, "negative, so not a count")
        _require(values == np.round(values), values, "fractional, so not a count")
    return values


def sizes(likelihood: Likelihood, rows: int, exposure: Any, trials: Any) -> np.ndarray | None:
    """Each row's exposure or number of trials, if either is given. One number serves all."""
    if exposure is None and trials is None:
        return None
    if exposure is not None and trials is not None:
        raise InputError("give exposure for counts, or trials for successes, but not both")
    name, given, kind = (
        ("trials", trials, "labels") if exposure is None else ("exposure", exposure, "counts")
    )
    if likelihood.targets != kind:
        usual = "'probit' or 'logit'" if exposure is None else "one for counts"
        raise InputError(f"{name} needs as its likelihood {usual}, not {type(likelihood).__name__}")
    found = as_vector(name, np.full(rows, given) if np.ndim(given) == 0 else given)
    same_length(**{"x": np.zeros(rows), name: found})
    if (bad := np.flatnonzero((found <= 0) | ((found % 1 > 0) & (exposure is None)))).size:
        wanted = "a whole number above 0" if exposure is None else "above 0"
        raise InputError(f"{name} has {found[bad[0]]:g} in row {bad[0]}, which is not {wanted}")
    return found


def with_sizes(values: np.ndarray, sizes: np.ndarray | None, likelihood: Likelihood) -> np.ndarray:
    """y as a `Sized` likelihood takes it, if the rows have sizes."""
    if sizes is None:
        return values
    if likelihood.targets == "labels":
        is_count = (values >= 0) & (values <= sizes) & (values % 1 == 0)
        _require(is_count, values, "not a count of successes among that row's trials")
    return np.column_stack([values, sizes])


def _labels(y: Any) -> np.ndarray:
    labels = one_column("y", np.asarray(y))
    if labels.dtype.kind in "OST":
        known = [isinstance(v, str | bytes | int | float | np.generic) and v == v for v in labels]
        _require(np.array(known), labels, "missing, not a label")
        labels = np.array(labels.tolist())
    if labels.dtype.kind in "US":
        return labels.astype(str)
    as_vector("y", labels)
    return labels


def _require(good: np.ndarray, values: np.ndarray, problem: str) -> None:
    if not good.all():
        row = np.argmin(good)
        raise InputError(f"y has {values[row]} in row {row}, which is {problem}")
