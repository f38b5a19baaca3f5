"""Warnings of what the events show and a fit has left out: inhibition, or weak links."""

import copy
import warnings
from collections.abc import Callable

from hawkax.core.errors import HawkaxWarning, warn
from hawkax.hawkes.inference.inhibition_screen import is_beyond_excitation
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.options import Plan
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.terms.fitted import FittedPosterior

_MISSED = 0.1  # children of a typical event


def missed_inhibition(problem: Problem, found: FittedPosterior, plan: Plan) -> list[str]:
    """Say so if the events inhibit one another, where an option keeps the kernels from showing it.

    A baseline was asked for by its shape, which is positive, so it gets a note and no warning.
    """
    if problem.has_many_types or problem.frame.detection:
        return []
    if not is_beyond_excitation(problem, found.centre):
        return []
    text = (
        f"events seem to inhibit one another, but {plan.obstacle} rules inhibition out; do without "
        "it, or give inhibition=False to accept a kernel that cannot be negative"
    )
    return [_sentence(text)] if plan.is_baseline else _warned(text)


def missed_links(events: Events, found: FittedPosterior, fit: Callable[[Events], Fit]) -> list[str]:
    """Say so if links too weak to be found one by one show together, in a `fit` with no types."""
    if events.counts is not None:
        return []
    pooled = copy.copy(events)
    pooled.types, pooled.marks, pooled.locations, pooled.type_labels = None, None, None, ()
    with warnings.catch_warnings(action="ignore", category=HawkaxWarning):
        ratio = fit(pooled).branching_ratio
    if ratio.quantile(0.01) < (own := found.centre.typical()) + _MISSED:
        return []
    return _warned(
        f"a typical event has {ratio.mean:.2g} children, but the links that were found "
        f"give {own:.2g}; the rest are too weak to be seen one by one, so the matrix and its "
        "spectral radius are too low. Use fewer types, or more events"
    )


def _warned(text: str) -> list[str]:
    """Warn, and return the same as a note for the summary."""
    warn(text)
    return [_sentence(text)]


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
