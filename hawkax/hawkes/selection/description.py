"""What a selection chose, in the settings and the notes of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.hawkes.selection.candidates import Candidate
from hawkax.hawkes.selection.loop import Weighted
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.sources import mark_unit

_AFTERSHOCKS = (
    "The rate leaps and then falls as aftershocks do, so that is read as triggering and not as "
    'drift; background="smooth" forces a drift.'
)
_DOUBT = "Only the default method's intervals allow for both.", "The intervals allow for both."


def described(
    found: FittedPosterior, models: list[Weighted], averaged: int, notes: list[str]
) -> FittedPosterior:
    """The posterior with words for its model and any doubt. The first few were `averaged`."""
    model, setup = models[0].model, models[0].model.setup
    notes, marks = [_AFTERSHOCKS] * setup.has_aftershocks + notes, setup.problem.history.marks
    settings: dict[str, Any] = {"background": model.background}
    if setup.plan.terms:
        settings["terms"] = [type(term).__name__ for term in setup.plan.terms]
    periods = [shape.family.length for shape in model.shapes if shape.family.kind == "periodic"]
    settings["periods"] = periods or None
    if setup.has_aftershocks and found.chances is not None:  # a baseline stands as it is defined
        found = replace(found, unchecked=np.array(setup.problem.census.extent, float))
    if marks is not None and (missing := np.isnan(marks).sum()):
        notes.append(f"Marks are missing for {missing:,} events, which count as average ones.")
    if marks is not None and (unit := mark_unit(marks)):
        notes.append(f"Marks have a heavy tail, so their effect is a power of 1 + mark / {unit:g}.")
    if setup.plan.inputs:
        settings["inputs"] = list(setup.plan.inputs)
    notes += _responses(model)
    notes += dict.fromkeys(filter(None, (feature.note() for feature in model.features)))
    sizes = [len(own.model.shapes) for own in models]
    if (on := np.argmax(sizes)) != (off := np.argmin(sizes)):
        chance = sum(own.chance for own in models if len(own.model.shapes) == sizes[on])
        doubtful = f"{models[on].model.shapes[-1].name} (weight {chance:.2f} in the estimate)"
        notes.append(f"The record cannot tell {doubtful} from a long tail of triggering.")
        if averaged > 1:
            one, other = (models[k].model.posterior.centre.spectral_radius() for k in (on, off))
            notes.append(f"The ratio is {one:.2f} with it and {other:.2f} without.")
        notes.append(_DOUBT[averaged > 1])
    return replace(found, hyperparameters=settings | found.hyperparameters, notes=tuple(notes))


def _responses(model: Candidate) -> list[str]:
    """How far the background moves with each covariate."""
    shapes, notes = model.shapes, []
    if shapes and shapes[-1].family.kind == "response" and not shapes[-1].is_fitted:
        while model.parent is not None:
            model = model.parent
        shapes = model.fitted_shapes()
    for shape in (shape for shape in shapes if shape.family.kind == "response"):
        ratio, name = shape.rates[-1] / shape.rates[0], shape.name.removeprefix("a response to ")
        notes.append(
            f"At the highest {name}, the background is {ratio:.3g} times that at the lowest."
        )
    return notes
