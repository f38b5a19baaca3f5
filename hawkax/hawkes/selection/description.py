"""What a selection chose, in the settings and the notes of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core.errors import warn
from hawkax.hawkes.selection.candidates import Candidate
from hawkax.hawkes.selection.loop import Weighted
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.sources import mark_unit

_AFTERSHOCKS = (
    "The rate leaps and then falls as aftershocks do, so that is read as triggering and not as "
    'drift; background="smooth" forces a drift.'
)
_FEW_WAITS = 3.0
_SLIGHT = 0.05  # a share that is not worth a note
_MATERIAL = 0.08  # children of an event, an error that is worth a warning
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
    found = _with_a_level_that_may_move(found, model)
    if marks is not None and (missing := np.isnan(marks).sum()):
        notes.append(f"Marks are missing for {missing:,} events, which count as average ones.")
    if marks is not None and (unit := mark_unit(marks)):
        notes.append(f"Marks have a heavy tail, so their effect is a power of 1 + mark / {unit:g}.")
    if setup.plan.inputs:
        settings["inputs"] = list(setup.plan.inputs)
    notes += _responses(model) + _of_counts(found, model) + _of_ratio(found, model)
    notes += _of_slow_tail(found, model)
    if (reporting := found.centre.frame.reporting) is not None:
        settings["dispersion"] = float(np.median(reporting.dispersion))
        settings["weekday_factors"] = _weekdays(found, model)
        settings["noise_correlation"] = reporting.correlation or None
    if (ratio := found.centre.frame.ratio) is not None:
        settings |= {"ratio": "smooth", "ratio_spread": ratio.variance**0.5}
        settings["ratio_timescale"] = ratio.timescale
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


def _with_a_level_that_may_move(found: FittedPosterior, model: Candidate) -> FittedPosterior:
    """With the span after which what was fitted as steady may cease to be."""
    problem, plan, *_ = model.setup
    if found.chances is None:  # a baseline stands as it is defined
        return found
    span = np.array(problem.census.extent, float)
    is_free = plan.kind == "auto" and not plan.is_binned and not problem.team.apart
    if model.setup.has_aftershocks or (is_free and found.centre.frame.ratio):
        found = replace(found, unchecked=span)
    if is_free and len(problem.history.timeline.lengths) == 1:
        return replace(found, window=np.append(span, len(problem.history.timeline.times)))
    return found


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


def _of_counts(found: FittedPosterior, model: Candidate) -> list[str]:
    """What was taken for noise in the counts."""
    if (reporting := found.centre.frame.reporting) is None:
        return []
    census, shape, notes = model.setup.problem.census, model.setup.plan.kernel, []
    means = found.centre.mix * census.rate * reporting.step
    if (excess := float(found.centre.mix @ (reporting.dispersion * means))) > _SLIGHT:
        notes.append(
            f"A typical count has {1 + excess:.3g} times Poisson's variance. That is taken for "
            "noise. Triggering within a bin would look the same, and would raise the ratio; finer "
            "bins can tell, and overdispersion=False assumes it."
        )
    if shape is not None and shape.weights[0] > _SLIGHT:
        notes.append(f"The kernel's weight at lag 0, {shape.weights[0]:.2g}, was moved to lag 1.")
    if any(own.is_doubted_drift for own in model.shapes):
        notes.append(
            "An epidemic seen through noisy reports looks like a background that drifts. If cases "
            'come from cases, give the serial interval as kernel=, or give ratio="smooth".'
        )
    if reporting.correlation:
        notes.append(
            f"The types' noise within a bin has a correlation of {reporting.correlation:.2f}, "
            "which forecasts allow for."
        )
    if reporting.weekdays is not None:
        low, high = reporting.weekdays.min(), reporting.weekdays.max()
        notes.append(f"Reports vary by weekday, from {low:.2g} to {high:.2g} times the mean.")
    return notes


def _weekdays(found: FittedPosterior, model: Candidate) -> list[float] | None:
    """From Monday if the record has dates, and otherwise from its first bin."""
    frame = found.centre.frame
    if frame.reporting is None or (factors := frame.reporting.weekdays) is None:
        return None
    first = 0
    if isinstance(frame.origin, np.datetime64):
        days = frame.origin.astype("datetime64[D]") - np.datetime64("1970-01-05")
        first = days.astype(int) + round(frame.reporting.phase / frame.reporting.step)
    return np.roll(factors, first).round(3).tolist()


def _of_ratio(found: FittedPosterior, model: Candidate) -> list[str]:
    """How the ratio has moved, and how it goes on."""
    if (ratio := found.centre.frame.ratio) is None:
        return []
    logs = found.centre.mix @ np.broadcast_to(
        ratio.logs, (len(found.centre.mix), len(ratio.logs.T))
    )
    path = found.centre.spectral_radius() * np.exp(logs)
    notes = [
        f"The ratio moves through time, between {path.min():.2f} and {path.max():.2f}, and ends at "
        f"{path[-1]:.2f}; the table has that of a typical event. In a forecast its logarithm goes "
        f"on as a random walk, which returns half way to the typical, or to 1 if less, in "
        f"{np.log(2) * ratio.timescale:.3g} units of time."
    ]
    if model.setup.plan.is_binned and model.setup.plan.kernel is None:
        notes.append(
            "Counts say little of the kernel, and the ratio depends on it. For a reproduction "
            "number, give the serial interval as kernel=."
        )
    return notes


def _of_slow_tail(found: FittedPosterior, model: Candidate) -> list[str]:
    """Say so if much of the triggering is so slow that a hidden rate would give the same events."""
    setup, centre = model.setup, found.centre
    if (
        centre.link
        or setup.has_aftershocks
        or setup.problem.shapes
        or setup.plan.is_binned
        or setup.plan.kernel
    ):
        return []
    lag = _FEW_WAITS / (setup.problem.census.rate * centre.mix @ centre.mix)  # of a typical type
    short, whole = centre.typical(lambda curve: curve.integral(np.array([lag, np.inf])))
    if setup.plan.kind != "auto" or setup.plan.is_baseline or whole - short < 2 * _SLIGHT:
        return []
    text = (
        f"of the ratio, {whole - short:.2f} is at lags beyond {lag:.3g}, which span many events. "
        'A hidden rate that changes as slowly would look the same, and background="rough" fits '
        "one. branching_ratio_within gives the triggering at shorter lags, which holds either way"
    )
    if _is_sure_of_slow_tail(found, model, lag):
        warn(text)
    return [f"O{text[1:]}."]


def _is_sure_of_slow_tail(found: FittedPosterior, model: Candidate, lag: float) -> bool:
    """Whether the intervals rule out a hidden rate that the record does not.

    A hidden rate cannot give an echo at one lag, nor the tail of a power law that is seen over
    decades of shorter lags. Sequences do not share one.
    """
    problem = model.setup.problem
    if len(problem.history.timeline.lengths) > 1 or model.setup.plan.support:
        return False
    if found.centre.frame.plane is not None:  # children lie near their parents, whatever the rate
        return False
    earliest, whole = found.centre.typical(
        lambda curve: curve.integral(np.array([lag / 300, np.inf]))
    )
    if earliest > _SLIGHT / 2 * whole:
        return False
    # A slower rate is a drift, which has been weighed.
    lags = np.append(lag * 2.0 ** np.arange(-2, 6), problem.census.duration / 32)
    masses = found.draws.typical(lambda curve: curve.integral(lags)).reshape(-1, len(lags))
    heights = np.diff(masses.mean(axis=0))[:-1] / np.diff(lags)[:-1]
    if heights[2:].max() > 2 * heights[:2].max():
        return False
    return bool(np.quantile(masses[:, -1] - masses[:, 2], 0.05) > _MATERIAL)
