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
_CLEARLY = 5.0  # nats


def with_places(
    times: Problem, plane: Plane, whole: History, radius: Any, is_baseline: bool
) -> Problem:
    """With even maps. The times alone stay with it, to say where its nodes belong."""
    frame, history = replace(times.frame, plane=plane), replace(times.history, places=whole.places)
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


def mapped(problem: Problem, prior: dict[str, Any]) -> Problem:
    """With its first map drawn on the events that the times alone take for background.

    A map that began with fewer would be coarse, and a kernel that filled in for it would stay.
    """
    if not problem.backgrounds:
        return problem
    assert problem.pooled is not None
    first, *others = problem.backgrounds
    kernels: Any = problem.kernels
    maps = first.on(problem.history, kernels.spacing[1], kernels.ground)  # type: ignore[attr-defined]
    chances = zoom.background_chances(zoom.choose(problem.pooled, prior))
    maps.redraw(lambda: chances[: len(problem.history.timeline.times)])
    return replace(problem, backgrounds=[maps, *others])


def grounded(problem: Problem, prior: dict[str, Any]) -> Problem | None:
    """With children that keep to where other events happen, if a trial is clearly for that."""
    kernels, plane, whole = problem.kernels, problem.frame.plane, problem.history
    if not (isinstance(kernels, RadialKernels) and kernels.learns_area and problem.backgrounds):
        return None

    def posed(history: History, keeps: bool) -> Problem:
        ground = ground_of(Sample.of(history, plane, kernels.spacing[1])) if keeps else None  # type: ignore[arg-type]
        own = replace(problem, history=history, kernels=replace(kernels, ground=ground))
        return mapped(replace(own, census=Census.of(history.timeline)), prior)

    is_short = len(whole.timeline.times) <= 2 * _TRIAL_EVENTS
    free = problem if is_short else posed(whole.head(_TRIAL_EVENTS), False)
    if (rival := posed(free.history, True)).kernels.ground is None:  # type: ignore[attr-defined]
        return None
    without, with_it = (zoom.rehearse(each, prior).found[0].score for each in (free, rival))
    if not is_short:
        free.history.forget()
    if not with_it > without + _CLEARLY:
        return None
    return rival if is_short else posed(whole, True)
