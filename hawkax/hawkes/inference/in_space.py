"""From a problem of the times alone to one with places, and the kind of kernel that suits it."""

from dataclasses import replace
from typing import Any

from hawkax.hawkes.inference import zoom
from hawkax.hawkes.inference.problem import Problem, Shape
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
    times: Problem, plane: Plane, places: Any, radius: Any, is_baseline: bool
) -> Problem:
    """With even maps. The times alone stay with it, to say where its nodes belong."""
    frame, history = replace(times.frame, plane=plane), replace(times.history, places=places)
    pooled, shapes = times, times.shapes
    if history.types is not None:
        alone = replace(times.history, targets=1, types=None, _kept={})
        sources = replace(times.kernels, sources=sources_of(alone))
        pooled = replace(times, history=alone, kernels=sources, links=None)
    if radius is None:  # one that is given holds for every event
        shapes = shapes + [Shape("reach", "mark_reach", each.spread / 3) for each in shapes]
        if not is_baseline:
            shapes += [Shape("crowding", "crowding", 1.0), Shape("alignment", "alignment", 2.0)]
    return replace(
        times,
        frame=frame,
        history=history,
        backgrounds=[Maps(family, plane) for family in times.backgrounds],
        kernels=RadialKernels.of(times.kernels, plane, history, radius),
        shapes=shapes,
        pooled=pooled,
    )


def mapped(problem: Problem, prior: dict[str, Any], may_move: bool, has_shocks: bool) -> Problem:
    """With its first map drawn, which shifts through time if it may.

    Aftershocks and heavy tails also keep a place busy for long, and such a map would explain them
    away. So with those it stays still, unless it then has far more triggering than the times alone.
    The first half keeps the ratio's interval on the truth, and the second lets a clear shift be
    forecast.
    """
    if not problem.backgrounds:
        return problem
    times = zoom.choose(problem.pooled, prior)  # type: ignore[arg-type]
    if may_move and (has_shocks or (times.chances.max() > 0.5 and zoom.is_heavy(times))):
        still = _drawn(problem, prior, moves=False)
        if zoom.rehearse(still, prior).ratio < times.ratio + _FAR_MORE:
            return still
    return _drawn(problem, prior, may_move)


def grounded(problem: Problem, prior: dict[str, Any]) -> Problem | None:
    """With children that keep to where other events happen, if a trial is clearly for that."""
    kernels, plane, whole = problem.kernels, problem.frame.plane, problem.history
    if not (isinstance(kernels, RadialKernels) and kernels.learns_area and problem.backgrounds):
        return None

    def posed(history: History, keeps: bool) -> Problem:
        ground = ground_of(Sample.of(history, plane, kernels.spacing[1])) if keeps else None  # type: ignore[arg-type]
        own = replace(problem, history=history, kernels=replace(kernels, ground=ground))
        moves = problem.backgrounds[0].moves  # type: ignore[attr-defined]
        return _drawn(replace(own, census=Census.of(history.timeline)), prior, moves)

    def winner(free: Problem) -> Problem | None:
        if (rival := posed(free.history, True)).kernels.ground is None:  # type: ignore[attr-defined]
            return None
        without, with_it = (zoom.rehearse(each, prior) for each in (free, rival))
        return rival if with_it.found[0].score > without.found[0].score else None

    if len(whole.timeline.times) > 2 * _TRIAL_EVENTS:  # a long record's ground is costly
        is_hinted = winner(posed(head := whole.head(_TRIAL_EVENTS), False)) is not None
        head.forget()
        if not is_hinted:
            return None
    return winner(problem)


def _drawn(problem: Problem, prior: dict[str, Any], moves: bool) -> Problem:
    """On the events that the times alone take for background.

    A map that began with fewer would be coarse, and a kernel that filled in for it would stay.
    """
    (first, *others), kernels = problem.backgrounds, problem.kernels
    assert isinstance(first, Maps)
    assert isinstance(kernels, RadialKernels)
    maps = first.on(problem.history, kernels.spacing[1], kernels.ground, moves)
    chances = zoom.background_chances(zoom.choose(problem.pooled, prior))  # type: ignore[arg-type]
    maps.redraw(lambda: chances[: len(problem.history.timeline.times)])
    return replace(problem, backgrounds=[maps, *others])
