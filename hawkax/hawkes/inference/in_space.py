"""From a problem of the times alone to one with places, and the kind of kernel that suits it."""

from dataclasses import replace
from typing import Any

from hawkax.hawkes.inference import zoom
from hawkax.hawkes.inference.problem import Shape
from hawkax.hawkes.inference.zoom import Refinement
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.layers import Sample, ground_of
from hawkax.hawkes.terms.map_priors import Maps
from hawkax.hawkes.terms.radial_priors import RadialKernels
from hawkax.hawkes.terms.sources import sources_of

_TRIAL_EVENTS = 2048  # from the start of a record that has over twice as many
_FAR_MORE = 0.1  # children of a typical event


def with_places(
    pooled: Refinement, plane: Plane, places: Any, radius: Any, is_baseline: bool
) -> Refinement:
    """With even maps. The times alone stay with it, to say where its nodes belong."""
    times = pooled.problem
    frame, history = replace(times.frame, plane=plane), replace(times.history, places=places)
    shapes = times.shapes
    if history.types is not None:
        alone = replace(times.history, targets=1, types=None, _kept={})
        sources = replace(times.kernels, sources=sources_of(alone))
        pooled = replace(pooled, problem=replace(times, history=alone, kernels=sources, links=None))
    if radius is None:  # one that is given holds for every event
        shapes = shapes + [Shape("reach", "mark_reach", each.spread / 3) for each in shapes]
        if not is_baseline:
            shapes += [Shape("crowding", "crowding", 1.0), Shape("alignment", "alignment", 2.0)]
    problem = replace(
        times,
        frame=frame,
        history=history,
        backgrounds=[Maps(family, plane) for family in times.backgrounds],
        kernels=RadialKernels.of(times.kernels, plane, history, radius),
        shapes=shapes,
    )
    return Refinement(problem, pooled.prior, pooled)


def mapped(even: Refinement, may_move: bool, has_shocks: bool) -> Refinement:
    """With its first map drawn, which shifts through time if it may.

    Aftershocks and heavy tails also keep a place busy for long, and such a map would explain them
    away. So with those it stays still, unless it then has far more triggering than the times alone.
    The first half keeps the ratio's interval on the truth, and the second lets a clear shift be
    forecast.
    """
    if not even.problem.backgrounds:
        return even
    times = even.times.stage  # type: ignore[union-attr]
    if may_move and (has_shocks or (times.chances.max() > 0.5 and zoom.is_heavy(times))):
        still = _drawn(even, moves=False)
        if still.pilot.ratio < times.ratio + _FAR_MORE:
            return still
    return _drawn(even, may_move)


def grounded(first: Refinement) -> Refinement | None:
    """With children that keep to where other events happen, if a trial is clearly for that."""
    problem = first.problem
    kernels, plane, whole = problem.kernels, problem.frame.plane, problem.history
    if not (isinstance(kernels, RadialKernels) and kernels.learns_area and problem.backgrounds):
        return None

    def posed(history: History, keeps: bool) -> Refinement:
        ground = ground_of(Sample.of(history, plane, kernels.spacing[1])) if keeps else None  # type: ignore[arg-type]
        own = replace(problem, history=history, kernels=replace(kernels, ground=ground))
        moves = problem.backgrounds[0].moves  # type: ignore[attr-defined]
        return _drawn(
            replace(first, problem=replace(own, census=Census.of(history.timeline))), moves
        )

    def winner(free: Refinement) -> Refinement | None:
        if (rival := posed(free.problem.history, True)).problem.kernels.ground is None:  # type: ignore[attr-defined]
            return None
        # Neither is the truth, so their scores differ by chance as the root of the count. With no
        # margin, sites are found where nothing triggers, and a catalogue loses 0.02 nats an event.
        margin = len(free.pilot.search.history.timeline.scored.times) ** 0.5 / 2
        return rival if rival.pilot.found[0].score > free.pilot.found[0].score + margin else None

    if len(whole.timeline.times) > 2 * _TRIAL_EVENTS:  # a long record's ground is costly
        is_hinted = winner(posed(head := whole.head(_TRIAL_EVENTS), False)) is not None
        head.forget()
        if not is_hinted:
            return None
    return winner(first)


def _drawn(even: Refinement, moves: bool) -> Refinement:
    """On the events that the times alone take for background.

    A map that began with fewer would be coarse, and a kernel that filled in for it would stay.
    """
    problem = even.problem
    (first, *others), kernels = problem.backgrounds, problem.kernels
    assert isinstance(first, Maps)
    assert isinstance(kernels, RadialKernels)
    maps = first.on(problem.history, kernels.spacing[1], kernels.ground, moves)
    chances = zoom.background_chances(even.times.stage)  # type: ignore[union-attr]
    maps.redraw(lambda: chances[: len(problem.history.timeline.times)])
    return replace(even, problem=replace(problem, backgrounds=[maps, *others]))
