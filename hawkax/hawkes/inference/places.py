"""From the fit of a record's times alone to one with its places."""

from dataclasses import replace
from typing import Any

from hawkax.hawkes.inference.problem import Shape
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.inference.stage import background_chances
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.terms.map_priors import Maps
from hawkax.hawkes.terms.radial_priors import RadialKernels
from hawkax.hawkes.terms.sources import sources_of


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


def with_map(even: Refinement, moves: bool) -> Refinement:
    """With a map drawn on the events that the times alone take for background.

    A map that began with fewer would be coarse, and a kernel that filled in for it would stay.
    """
    problem = even.problem
    (first, *others), kernels = problem.backgrounds, problem.kernels
    assert isinstance(first, Maps)
    assert isinstance(kernels, RadialKernels)
    maps = first.on(problem.history, kernels.spacing[1], kernels.spatial_baseline, moves)
    chances = background_chances(even.times.stage)  # type: ignore[union-attr]
    maps.redraw(lambda: chances[: len(problem.history.timeline.times)])
    return replace(even, problem=replace(problem, backgrounds=[maps, *others]))
