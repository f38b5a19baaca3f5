"""The options of a fit, checked against the record and against one another."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hawkax.core import validate
from hawkax.core.constraints import unwrapped
from hawkax.core.errors import InputError
from hawkax.hawkes.backgrounds import given
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.inputs import Series, checked_inputs, require_in_windows
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.known_kernel import KnownShape
from hawkax.hawkes.terms.products import Fixed
from hawkax.hawkes.terms.trigger import Triggering

_KINDS = ("constant", "smooth", "rough", "periodic")


class Plan(NamedTuple):
    """What the user asked for, checked.

    Besides those that a user can name, a background's kind is "auto", "known", or "none".
    Inhibition is None where the evidence is to decide. If it was left to the evidence and is off,
    `obstacle` names the option that rules it out. `may_differ` is said of the sequences.
    Overdispersion too is None where the evidence is to decide.
    """

    support: float | None
    kind: str
    period: float | None
    terms: tuple[Term, ...]
    covariates: dict[str, given.Series]
    known: Fixed | None
    links: Any
    inhibition: bool | None
    obstacle: str | None
    inputs: dict[str, Series]
    may_differ: bool
    radius: Any = None
    is_baseline: bool = False
    kernel: KnownShape | None = None
    ratio: str = "auto"
    overdispersion: bool | None = None
    is_binned: bool = False

    def under(self, method: str) -> "Plan":
        """For a method. ETAS is defined with a constant background."""
        kind = self.kind
        if (method, kind) == ("etas", "auto"):
            kind = "constant" if self.period is None else "periodic"
        return self._replace(kind=kind, is_baseline=method not in ("variational", "gibbs", "em"))

    def without_inhibition(self, obstacle: str, needs: str) -> "Plan":
        """With exciting kernels alone, because of an option that lacks what inhibition `needs`."""
        if self.inhibition:
            raise InputError(f"inhibition needs {needs}, so cannot go with {obstacle}")
        return (
            self if self.inhibition is False else self._replace(inhibition=False, obstacle=obstacle)
        )

    @property
    def rules_out_drift(self) -> bool:
        """Whether the user has put changes in the rate down to the ratio.

        A background that drifts fits an epidemic's counts as well, with no transmission at all.
        """
        return self.ratio == "smooth" or (
            self.is_binned and self.kernel is not None and self.ratio == "auto"
        )

    @property
    def has_background(self) -> bool:
        """Whether any event comes of nothing."""
        return self.kind != "none"


def checked(
    events: Events,
    support: Any,
    background: Any,
    period: Any,
    terms: Any,
    covariates: Any,
    links: Any,
    inhibition: Any,
    radius: Any,
    inputs: Any = None,
) -> Plan:
    """The plan for these options. A period, terms and covariates add to what is searched for."""
    terms, known = unwrapped(tuple(terms) if isinstance(terms, list | tuple) else (terms,)), None
    if isinstance(background, bool | np.bool_):
        kind = "auto" if background else "none"
    elif isinstance(background, str):
        kind = validate.choice("background", background, _KINDS)
    elif callable(background) or isinstance(background, Real | tuple | list):
        kind, known = "known", given.checked_rate(events, background)
    else:
        raise InputError(
            f"background must be True or False, one of {_KINDS}, or a rate, not {background!r}"
        )
    if kind != "auto" and (kind == "periodic") != (period is not None):
        raise InputError('background="periodic" and period= go together; give both or neither')
    if radius is not None and events.locations is None:
        raise InputError(
            "radius limits the distance of triggering, but the events have no locations"
        )
    if any(not isinstance(term, Term) or isinstance(term, Triggering) for term in terms):
        raise InputError(
            "terms must be a list of Terms that depend on time alone; for a kernel, give model="
        )
    covariates = {} if covariates is None else given.checked_covariates(events, covariates)
    if terms and kind == "none":
        raise InputError("terms add to the background, so cannot go with background=False")
    if covariates and kind in ("none", "known"):
        raise InputError("covariates shape a background that is learned; leave out background=")
    support, period = (
        None if value is None else validate.positive(name, events._clock.read(value, name))
        for name, value in (("support", support), ("period", period))
    )
    signed = _true_false_or_auto("inhibition", inhibition)
    links = _links(events, links, kind)
    plan = Plan(
        support, kind, period, terms, covariates, known, links, signed, None, {}, True, radius
    )
    if inputs is not None:
        plan = plan._replace(inputs=checked_inputs(events, inputs))
    for name, series in plan.inputs.items():
        require_in_windows(name, series, events)
    if plan.inputs and kind == "none":
        raise InputError("inputs add to the background, so cannot go with background=False")
    if events.locations is not None or events.counts is not None:
        needs = "the times of events with no places"
        return plan.without_inhibition("locations or counts", needs)._replace(obstacle=None)
    if kind in ("none", "known"):
        obstacle = "background=False" if kind == "none" else "a known background="
        return plan.without_inhibition(obstacle, "a background to learn")
    return plan


def with_triggering(
    plan: Plan, events: Events, kernel: Any, ratio: Any, overdispersion: Any
) -> Plan:
    """The plan with any known kernel, what is said of the ratio, and of the noise in counts."""
    ratio = validate.choice("ratio", ratio, ("auto", "constant", "smooth"))
    noisy, is_binned = (
        _true_false_or_auto("overdispersion", overdispersion),
        events.counts is not None,
    )
    if noisy and not is_binned:
        raise InputError("overdispersion is of counts in bins, and these events are times")
    if noisy is False and is_binned and (not plan.has_background or np.isnan(events.counts).any()):  # type: ignore[arg-type]
        raise InputError(
            "with overdispersion=False, counts need a background and none may be unknown"
        )
    plan = plan._replace(ratio=ratio, overdispersion=noisy, is_binned=is_binned)
    for name, is_given in (("kernel=", kernel is not None), ('ratio="smooth"', ratio == "smooth")):
        if is_given and events.locations is not None:
            raise InputError(f"{name} needs events with no places; leave out the locations")
        if is_given:
            plan = plan.without_inhibition(name, "a kernel to learn, with a constant ratio")
    if kernel is None:
        return plan
    step = (
        float(np.quantile(events._ends - events.times, 0.5, method="lower")) if is_binned else 1.0
    )
    longest = plan.support or float(np.diff(events.windows).max())
    return plan._replace(kernel=KnownShape.of(kernel, step, longest), support=None)


def _true_false_or_auto(name: str, value: Any) -> bool | None:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not (isinstance(value, str) and value == "auto"):
        raise InputError(f'{name} must be True, False or "auto", not {value!r}')
    return None


def _links(events: Events, links: Any, kind: str) -> Any:
    if links is None:
        return None
    mask, count = np.atleast_2d(links), max(len(events.type_labels), 1)
    if mask.shape != (count, count) or not np.isin(mask, (0, 1)).all():
        raise InputError(f"links must be {count} by {count} booleans, by [target, source]")
    if not mask.any() or (kind == "none" and not mask.any(axis=1).all()):
        raise InputError("links rules out every kernel, or with no background all that make a type")
    return mask.astype(bool)
