"""The proposal that children keep to the sites or lines where other events happen."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

from hawkax.hawkes.inference import places
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.selection.candidates import Feature
from hawkax.hawkes.selection.loop import Proposal, Selection
from hawkax.hawkes.terms.layers import Sample, spatial_baseline_of

_NAME = "children that keep to sites"
_TRIAL_EVENTS = 2048  # from the start of a record that has over twice as many
_NOTE = (
    "Children keep to the sites or lines where other events happen, so the kernel shares them out "
    "among those. It has no ellipses, and what would shape them is left at its prior."
)


def propose(selection: Selection) -> Proposal | None:
    """The leader with its kernel shared out over the density of all events."""
    leader, plan = selection.leader, selection.leader.setup.plan
    if leader.has(_NAME) or plan.is_baseline or plan.radius is not None or not plan.has_background:
        return None
    whole = leader.fit.problem.history
    rival = cache(partial(_on, leader.fit, whole, True))

    def is_worth_trying() -> bool:
        if len(whole.timeline.times) > 2 * _TRIAL_EVENTS:  # the density of a long record is costly
            head = whole.head(_TRIAL_EVENTS)
            free, kept = (_on(leader.fit, head, keeps) for keeps in (False, True))
            gains = _has_sites(kept) and kept.score - _margin(free) > free.score
            head.forget()
            if not gains:
                return False
        return _has_sites(rival())

    feature = Feature(_NAME, lambda _: rival(), partial(float, -_margin(leader.fit)), lambda: _NOTE)
    return Proposal([leader, leader.adding(feature)], is_worth_trying=is_worth_trying)


def _margin(fit: Refinement) -> float:
    """The prior odds against sites, in nats.

    Neither kernel is the truth, so their scores differ by chance as the root of the count. With no
    margin, sites are found where nothing triggers, and a catalogue loses 0.02 nats an event.
    """
    return len(fit.pilot_history.timeline.scored.times) ** 0.5 / 2


def _has_sites(fit: Any) -> bool:
    return fit.problem.kernels.spatial_baseline is not None


def _on(fit: Any, history: History, keeps_to_sites: bool) -> Refinement:
    """The same model for a record or its head, with its map drawn again."""
    problem, kernels = fit.problem, fit.problem.kernels
    baseline = None
    if keeps_to_sites:
        baseline = spatial_baseline_of(Sample.of(history, problem.frame.plane, kernels.spacing[1]))
    kernels = replace(kernels, spatial_baseline=baseline)
    own = replace(problem, history=history, kernels=kernels, census=Census.of(history.timeline))
    return places.with_map(replace(fit, problem=own), problem.backgrounds[0].moves)
