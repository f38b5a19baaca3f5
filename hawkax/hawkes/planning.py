"""From a record and the user's options to a list of terms. Only this knows every feature."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hawkax.core import validate
from hawkax.core.diagnostics import Progress
from hawkax.core.errors import InputError, warn
from hawkax.core.team import Team
from hawkax.hawkes.inference.problem import Problem, Shape
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.base import Family, Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.drift import Cycle, Drift, Drifts
from hawkax.hawkes.terms.kernel_priors import Kernels
from hawkax.hawkes.terms.maps import Maps
from hawkax.hawkes.terms.radial import RadialKernels
from hawkax.hawkes.terms.trigger import Triggering

_KINDS = ("constant", "smooth", "periodic")
_MARK_SAMPLE = 2048
_STRENGTH_SPREAD = 3.0  # the prior's, per standard deviation of the marks


class Plan(NamedTuple):
    """What the user asked for, checked. The kind of background is "none" for cascades."""

    support: float | None
    kind: str
    period: float | None
    terms: tuple[Term, ...]
    radius: Any = None

    @property
    def has_background(self) -> bool:
        """Whether any event comes of nothing."""
        return self.kind != "none"


def checked(
    events: Events, support: Any, background: Any, period: Any, terms: Any, radius: Any
) -> Plan:
    """The plan for these options. A period alone implies a periodic background."""
    if isinstance(background, bool | np.bool_):
        kind = ("constant" if period is None else "periodic") if background else "none"
    elif isinstance(background, str):
        kind = validate.choice("background", background, _KINDS)
    else:
        raise InputError(
            f"background must be True or False, or one of {_KINDS}, not {background!r}"
        )
    if (kind == "periodic") != (period is not None):
        raise InputError('background="periodic" and period= go together; give both or neither')
    if radius is not None and events.locations is None:
        raise InputError(
            "radius limits the distance of triggering, but the events have no locations"
        )
    terms = tuple(terms) if isinstance(terms, list | tuple) else (terms,)
    if any(not isinstance(term, Term) or isinstance(term, Triggering) for term in terms):
        raise InputError(
            "terms must be a list of Terms that depend on time alone; fit adds the kernels"
        )
    if terms and kind == "none":
        raise InputError("terms add to the background, so cannot go with background=False")
    support, period = (
        None if value is None else validate.positive(name, events._clock.read(value, name))
        for name, value in (("support", support), ("period", period))
    )
    return Plan(support, kind, period, terms, radius)


def pose(
    events: Events,
    plan: Plan,
    max_steps: int,
    rng: np.random.Generator,
    progress: Progress,
    team: Team,
) -> Problem:
    """The problem for a record without ties."""
    frame = Frame.of(events)
    history = History.of(events, frame, plan.has_background)
    census = Census.of(history.timeline, team.holders)
    _check_support(census, plan)
    backgrounds = _backgrounds(events, plan, census, history, 32)
    longest = min((family.longest_lag for family in backgrounds), default=np.inf)
    kernels = Kernels(census, [{}], plan.support, plan.has_background, longest)
    alone = History(history.timeline)
    times = Problem(
        Frame(), alone, census, backgrounds, kernels, [], max_steps, rng, progress, team
    )
    kernels = replace(kernels, sources=_sources(history))
    if frame.plane is not None:
        assert history.places is not None
        blobs = int(np.clip(len(events) // 20, 1, 64 if plan.kind == "constant" else 24))
        backgrounds = [
            Maps(family, frame.plane, history.places, blobs * (k == 0))
            for k, family in enumerate(_backgrounds(events, plan, census, history, 12))
        ]
        kernels = RadialKernels.of(kernels, frame.plane, history.places, plan.radius)
    shapes = []
    if history.marks is not None:
        shapes = [Shape("strength", "mark_strength", _STRENGTH_SPREAD / history.marks.std())]
    pooled = times if history.targets > 1 or frame.plane is not None else None
    terms: dict[str, Any] = {"backgrounds": backgrounds, "kernels": kernels, "shapes": shapes}
    return replace(times, frame=frame, history=history, pooled=pooled, **terms)


def _backgrounds(
    events: Events, plan: Plan, census: Census, history: History, steps: int
) -> list[Family]:
    start, end = events.windows.min(), events.windows.max()
    families: list[Family] = []
    if plan.kind == "constant":
        families = [Family(Constant(census.rate))]
    elif plan.kind == "smooth":
        families = [Drifts(Drift(np.linspace(start, end, steps), census.rate))]
    elif plan.period is not None:
        families = [Drifts(Cycle(start + np.linspace(0, plan.period, steps + 1), census.rate))]
    for term in plan.terms:
        _check_term(term, History(history.timeline))
    return families + [Family(term) for term in plan.terms]


def _check_term(term: Term, history: History) -> None:
    at, name = next(history.scored().chunks()), type(term).__name__
    rows, integral, shape = (
        np.asarray(term.rows(at)),
        np.asarray(term.integral(at)),
        (len(at), term.size),
    )
    if np.ndim(term.factor()) != 2 or rows.shape != shape or integral.shape != shape:
        raise InputError(
            f"{name} must give rows and an integral of shape (times, k) and a factor of shape "
            f"(k, q), not {rows.shape}, {integral.shape} and {np.shape(term.factor())}"
        )
    if not (np.isfinite(rows + integral).all() and np.all(rows >= 0)):
        raise InputError(
            f"{name} must give finite rows that are not negative, and a finite integral"
        )


def _sources(history: History) -> list[dict[str, Any]]:
    """For each type, which events trigger and how their marks count."""
    kinds = [None] if history.types is None else range(history.targets)
    if (marks := history.marks) is None:
        return [{"source": kind} for kind in kinds]
    if not np.ptp(marks):
        raise InputError(f"every mark is {marks[0]:g}, so they can explain nothing; leave them out")
    levels = (np.arange(size := min(len(marks), _MARK_SAMPLE)) + 0.5) / size
    samples = (marks[history.source(kind)[1]] for kind in kinds)
    pools = (np.quantile(s if len(s) else marks, levels, method="inverted_cdf") for s in samples)
    return [{"source": k, "typical_marks": pool} for k, pool in zip(kinds, pools, strict=True)]


def _check_support(census: Census, plan: Plan) -> None:
    if (support := plan.support) is None:
        return
    if not plan.has_background and census.longest_gap >= support:
        raise InputError(
            f"with no background, the support ({support:g}) must exceed the longest gap between "
            f"events ({census.longest_gap:g}); raise it or leave it out"
        )
    if support > 2 * census.longest:
        warn(
            f"the support ({support:g}) is far longer than the longest window "
            f"({census.longest:g}), so most of the kernel is not informed by the data"
        )
