"""Proposals for a record with places: how its background varies in time, and how its map does."""

from functools import partial
from typing import Any

from hawkax.hawkes.inference import places
from hawkax.hawkes.inference.kernel_end import is_heavy
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.selection.candidates import Candidate, Feature
from hawkax.hawkes.selection.loop import Proposal, Selection

_PLACES, _SHIFTING = "places", "a map that shifts"
_FAR_MORE = 0.1  # children of a typical event
_FIXED_RADIUS = (
    "With radius= given, it holds for every event. So the kernel's reach does not grow with the "
    "mark, it has no ellipses, and children that keep to sites or lines are not looked for."
)


def hold_shapes(selection: Selection) -> Proposal | None:
    """Hold the shapes that were not asked for at their means, unless the types differ in them.

    A map has many columns for each one in time, so to learn them too is slow.
    """
    leader, plan = selection.leader, selection.leader.setup.plan
    is_asked_for = plan.kind != "auto" or plan.period is not None
    if is_asked_for or not leader.shapes or leader.learned is None or leader.has(_PLACES):
        return None
    is_fitted = leader.shapes[-1].is_doubted or leader.shapes[-1].family.kind == "response"
    held = leader.changed(
        shapes=leader.fitted_shapes() if is_fitted else leader.shapes, learned=None
    )
    may_differ = leader.setup.problem.history.types is not None and not plan.is_baseline
    return Proposal([held, leader] if may_differ else [held])


def add_places(plane: Any, locations: Any, selection: Selection) -> Proposal | None:
    """The leader in space, which it must be. Its map shifts through time if it may.

    Aftershocks and heavy tails also keep a place busy for long, and such a map would explain them
    away. So with those it starts still, which keeps the ratio's interval on the truth.
    """
    leader = selection.leader
    return None if leader.has(_PLACES) else Proposal([_in_space(plane, locations, leader)])


def shift_map(selection: Selection) -> Proposal | None:
    """A map that shifts, if a still one has far more triggering than the times alone do.

    That lets a clear shift be forecast.
    """
    leader, plan = selection.leader, selection.leader.setup.plan
    if plan.is_baseline or not _may_shift(leader) or leader.fit.problem.backgrounds[0].moves:
        return None
    still, shifting = leader.fit, Feature(_SHIFTING, partial(places.with_map, moves=True))
    return Proposal(
        [leader, leader.adding(shifting)],
        is_worth_trying=lambda: still.pilot.ratio >= still.times.stage.ratio + _FAR_MORE,
    )


def drop_feature(name: str, plane: Any, locations: Any, selection: Selection) -> Proposal | None:
    """The leader without a feature that the times alone accepted, so that the places must agree."""
    times = leader = selection.leader
    while times.has(_PLACES):
        times = times.parent  # type: ignore[assignment]
    if not times.has(name) or leader.parent is not times:
        return None
    return Proposal([_in_space(plane, locations, selection.known(times.without(name))), leader])


def _may_shift(model: Candidate) -> bool:
    return model.setup.plan.kind in ("auto", "smooth")


def _in_space(plane: Any, locations: Any, times: Candidate) -> Candidate:
    plan = times.setup.plan

    def change(fit: Refinement) -> Refinement:
        even = places.with_places(fit, plane, locations, plan.radius, plan.is_baseline)
        if plan.is_baseline or not plan.has_background:
            return even
        stage = even.times.stage  # type: ignore[union-attr]
        has_shocks = times.setup.has_aftershocks
        is_still = has_shocks or (stage.chances.max() > 0.5 and is_heavy(stage))
        return places.with_map(even, moves=_may_shift(times) and not is_still)

    has_radius = plan.radius is not None and not plan.is_baseline
    return times.adding(Feature(_PLACES, change, note=lambda: _FIXED_RADIUS * has_radius))
