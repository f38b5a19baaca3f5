"""Checking y against its likelihood, and translating class labels."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.core.tabular import as_vector, one_column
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
