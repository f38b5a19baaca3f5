"""From a record and the user's options to a list of terms. Only this knows every feature."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hawkax.core import validate
from hawkax.core.constraints import unwrapped
from hawkax.core.diagnostics import Progress
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.core.team import Team
from hawkax.hawkes.backgrounds import given, suspects
from hawkax.hawkes.backgrounds.suspects import Suspect
from hawkax.hawkes.backgrounds.tally import Tally
from hawkax.hawkes.backgrounds.weighing import Account, has_orphans, weigh
from hawkax.hawkes.inference import in_space
from hawkax.hawkes.inference.deficits import is_plain
from hawkax.hawkes.inference.problem import Problem, Shape
from hawkax.hawkes.inference.zoom import Refinement
from hawkax.hawkes.records.census import Census, begins_with_events
from hawkax.hawkes.records.detection import Detection
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.base import Family, Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.kernel_priors import Kernels
from hawkax.hawkes.terms.products import Fixed, Products
from hawkax.hawkes.terms.sources import sources_of
from hawkax.hawkes.terms.trigger import Triggering

_KINDS = ("constant", "smooth", "periodic")
_TYPES_SCREENED, _SOME_TYPES = 12, 4
_FLOATS_IN_SPACE = 1000  # at least, for an event's row and its pairs
_STRENGTH_SPREAD = 3.0  # the prior's, per standard deviation of the marks
_BLIND = "Small events go unrecorded just after large ones, and the kernel allows for that."
_FIXED_RADIUS = (
    "With radius= given, it holds for every event. So the kernel's reach does not grow with the "
    "mark, it has no ellipses, and children that keep to sites or lines are not looked for."
)
_GROUNDED = (
    "Children keep to the sites or lines where other events happen, so the kernel shares them out "
    "among those. It has no ellipses, and what would shape them is left at its prior."
)


class Plan(NamedTuple):
    """What the user asked for, checked.

    Besides those that a user can name, a background's kind is "auto", "known", or "none".
    Inhibition is None where the evidence is to decide. If it was left to the evidence and is off,
    `obstacle` names the option that rules it out.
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
    radius: Any = None
    is_baseline: bool = False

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
            "terms must be a list of Terms that depend on time alone; fit adds the kernels"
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
    if not isinstance(inhibition, bool | np.bool_) and not (
        isinstance(inhibition, str) and inhibition == "auto"
    ):
        raise InputError(f'inhibition must be True, False or "auto", not {inhibition!r}')
    signed = None if isinstance(inhibition, str) else bool(inhibition)
    if events.counts is not None and kind == "none":
        raise InputError("counts need a background; leave out background=False")
    links = _links(events, links, kind)
    plan = Plan(support, kind, period, terms, covariates, known, links, signed, None, radius)
    if events.locations is not None or events.counts is not None:
        needs = "the times of events with no places"
        return plan.without_inhibition("locations or counts", needs)._replace(obstacle=None)
    if kind in ("none", "known"):
        obstacle = "background=False" if kind == "none" else "a known background="
        return plan.without_inhibition(obstacle, "a background to learn")
    return plan


def _links(events: Events, links: Any, kind: str) -> Any:
    if links is None:
        return None
    mask, count = np.atleast_2d(links), max(len(events.type_labels), 1)
    if mask.shape != (count, count) or not np.isin(mask, (0, 1)).all():
        raise InputError(f"links must be {count} by {count} booleans, by [target, source]")
    if not mask.any() or (kind == "none" and not mask.any(axis=1).all()):
        raise InputError("links rules out every kernel, or with no background all that make a type")
    return mask.astype(bool)


def pose(
    events: Events,
    plan: Plan,
    prior: dict[str, Any],
    max_steps: int,
    rng: np.random.Generator,
    progress: Progress,
    team: Team,
) -> tuple[list[Account], list[str], bool]:
    """The likely accounts of a record without ties, as weighed under `prior`; and notes."""
    frame = Frame.of(events)
    history = History.of(
        events, frame, plan.has_background and not begins_with_events(events, team.holders)
    )
    history = replace(history, is_rough=True)
    census = Census.of(history.timeline, team.holders)
    if history.margins is not None:  # nothing is resolved within a bin, and no pilot is needed
        widths = np.quantile(history.margins.sum(axis=1), np.linspace(0, 0.5, 20))
        census = replace(
            census, events=events._total, span=(0, 1), gaps=np.maximum(widths, census.gaps[0])
        )
    _check_support(census, plan)
    if frame.plane is not None:  # before the search on the times alone
        work = f"a fit of {census.events:,} events in space"
        require_memory(_FLOATS_IN_SPACE * census.events, work, "use part of the record")
    for term in plan.terms:
        given.check_term(term, History(history.timeline), census.extent)
    kernels = Kernels(census, sources_of(history), plan.support, plan.has_background)
    marked = []
    if history.marks is not None:
        marked = [Shape("strength", "mark_strength", _STRENGTH_SPREAD / np.nanstd(history.marks))]
    in_time = replace(frame, plane=None), replace(history, places=None)
    bare = Problem(*in_time, census, [], kernels, marked, max_steps, rng, progress, team)
    bare = replace(bare, links=plan.links)

    def problem(
        free: Suspect | None, fixed: list[Suspect], bare: Problem = bare, floors: bool = True
    ) -> Refinement:
        family, by = (
            free.family if free else Family(Constant(census.rate)),
            [s.fixed for s in fixed],
        )
        if plan.known is not None:
            family, by = given.known(plan.known)
        families = [family]
        if free and free.has_floor and floors:
            families.append(Family(Constant(census.rate)))
        families = [Products(own, by, census.extent[0]) if by else own for own in families]
        families = (families + [Family(term) for term in plan.terms]) * plan.has_background
        longest = min((family.longest_lag for family in families), default=np.inf)
        longest *= max(census.duration / np.ptp(census.extent), 1)
        own = replace(bare, backgrounds=families, kernels=replace(kernels, longest=longest))
        return Refinement(own, prior)

    tally = cache(partial(Tally.of, bare.history, census, team.holders))
    shapes, shocks = _suspects(bare, tally, plan, events.unit, 12 if frame.plane else 32)
    notes: list[str] = []
    if marked and (missing := np.isnan(history.marks).sum()):  # type: ignore[arg-type]
        notes = [*notes, f"Marks are missing for {missing:,} events, which count as average ones."]
    # Among many types that shut one another out, a search for exciting kernels is in vain, and
    # would make the fit about four times as long.
    many = (
        plan.inhibition is None
        and history.targets > _SOME_TYPES
        and not problem(None, []).problem.is_vast
    )
    if not marked and all(s.is_doubted_drift for s in shapes) and many and is_plain(bare):
        signed = replace(problem(shapes[-1] if shapes else None, []).problem, inhibits=True)
        return [Account(shapes, Refinement(signed, prior))], notes, shocks

    def may_go_on(empty: Refinement) -> bool:
        """Whether to try unseen events outside the watch. A baseline is fitted without them."""
        if frame.plane or not plan.has_background or empty.problem.is_vast:
            return False
        if shapes and shapes[-1].is_doubted_drift:
            return True
        if plan.is_baseline:
            return False
        rest = tally(None).given([s.fixed for s in shapes])
        return suspects.swells(rest) or has_orphans(empty)

    def settled(accounts: list[Account], bare: Problem) -> list[Account]:
        """As they are to be fitted."""
        if plan.is_baseline:  # with no prior, a floor is not told from the shape above it
            accounts = [
                a._replace(
                    refinement=problem(
                        a.shapes[-1] if a.shapes else None, a.shapes[:-1], floors=False
                    )
                )
                for a in accounts
            ]
        if frame.plane is None:
            return accounts
        # A map has many columns for each one in time, so shapes that were not asked for are fixed,
        # unless the types differ in them.
        found, times, *_ = accounts[0]
        if found and plan.kind == "auto" and plan.period is None:
            options = [problem(None, found, bare), times]
            if history.types is not None and not plan.is_baseline:
                options.sort(key=lambda each: -each.stage.evidence)
            times = options[0]
        placed = in_space.with_places(
            times, frame.plane, history.places, plan.radius, plan.is_baseline
        )
        if not plan.is_baseline:
            placed = in_space.mapped(placed, plan.kind in ("auto", "smooth"), shocks)
        return [Account(found, placed)]

    accounts = settled(plain := weigh(shapes, problem, may_go_on), bare)
    blind = _blinded(bare) if marked and not plan.is_baseline else None
    if blind and plan.inhibition:
        warn(
            "small events seem to go unrecorded after large ones, but a fit with inhibition=True "
            "cannot allow for that; leave it out"
        )
    elif blind:
        # Large marks may also just follow one another, so the times must agree, and any places.
        others = weigh(shapes, partial(problem, bare=blind), may_go_on)
        with_it, without = (a[0].refinement.stage.evidence for a in (others, plain))
        others = settled(others, blind) if with_it > without else []
        if others and frame.plane is not None:
            pilots = (a[0].refinement.pilot for a in (others, accounts))
            with_it, without = (pilot.found[0].score for pilot in pilots)
        if with_it > without:
            accounts, notes = others, [*notes, _BLIND]
    if not plan.is_baseline and (grounded := in_space.grounded(accounts[0].refinement)):
        return [accounts[0]._replace(refinement=grounded)], [*notes, _GROUNDED], shocks
    return (
        accounts,
        notes + [_FIXED_RADIUS] * (plan.radius is not None and not plan.is_baseline),
        shocks,
    )


def _blinded(problem: Problem) -> Problem | None:
    """With large events that hide small ones, if the marks suggest that."""
    history = problem.history
    if (found := Detection.find(history.timeline, history.marks)) is None:  # type: ignore[arg-type]
        return None
    frame = replace(problem.frame, detection=found)
    return replace(problem, frame=frame, history=replace(history, detection=found))


def _suspects(
    problem: Problem, whole: Callable[[int | None], Tally], plan: Plan, unit: str | None, steps: int
) -> tuple[list[Suspect], bool]:
    """The shapes that were asked for and those that the counts hint at, a drift last; and notes."""
    if plan.kind not in ("auto", "smooth", "periodic") and not plan.covariates:
        return [], False
    rate, found = problem.census.rate, list[Suspect]()

    def tally(kind: int | None = None) -> Tally:
        return whole(kind).given([shape.fixed for shape in found])

    for name, series in plan.covariates.items():
        found.append(given.response(name, series, tally(), rate))
    if plan.period is not None:
        found.append(suspects.cycle(tally(), rate, plan.period, steps))
    if plan.kind == "smooth":
        found.append(suspects.drift(tally(), rate, steps))
    elif plan.kind == "auto":
        # Types may move in ways that cancel, so the commonest are also looked at one by one.
        kinds = np.argsort(-problem.mix)[: _TYPES_SCREENED * (len(problem.mix) > 1)].tolist()
        for kind in [None, *kinds]:
            more, shocks = suspects.hinted(
                tally(kind), rate, unit, 1 if kind is None else len(kinds), plan.period
            )
            if more or shocks:
                return found + more, shocks
    return found, False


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
