"""Checking y against its likelihood, and translating class labels."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.core.tabular import as_vector, one_column
from hawkax.gp.likelihoods import Likelihood


def find_classes(y: Any) -> np.ndarray:
    """The two labels in sorted order. The second is the positive class."""
    labels = _labels(y)
    classes = np.unique(labels)
    if len(labels) == 1:  # a single row cannot show both, so supply the usual other one
        if labels.dtype.kind == "U":
            return np.array([f"not {labels[0]}", labels[0]])
        return np.array([labels[0], 1] if labels[0] <= 0 else [0, labels[0]], labels.dtype)
    if len(classes) == 1:
        raise InputError(f"y has one class only, {classes[0]}; a classifier needs both")
    if len(classes) > 2:
        shown = ", ".join(map(str, classes[:4])) + (", ..." if len(classes) > 4 else "")
        raise InputError(
            f"y has {len(classes):,} classes ({shown}), and this likelihood takes two; fit one "
            "class against the rest, or set likelihood to 'gaussian' or 'poisson_square'"
        )
    return classes


def encode(y: Any, likelihood: Likelihood, classes: np.ndarray | None) -> Float[np.ndarray, " n"]:
    """y as the likelihood takes it."""
    if classes is not None:
        labels = _labels(y)
        negative, positive = (labels.astype(object) == label for label in classes.tolist())
        _require(negative | positive, labels, f"neither of the classes {classes[0]}, {classes[1]}")
        return np.where(positive, 1.0, -1.0)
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
