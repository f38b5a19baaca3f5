"""Proposals about counts: noise beyond Poisson's, weekday factors, and triggering within a bin.

Noise and triggering within a bin look alike, so noise is the first model. The other is tried where
the bins are fine enough to show the kernel's shape, or where the user gave a kernel that has it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes.backgrounds import count_noise
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.options import Plan
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.reporting import CountTable, Reporting
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.selection.candidates import Candidate, Feature
from hawkax.hawkes.selection.loop import Proposal, Selection
from hawkax.hawkes.terms.kernel_priors import Kernels
from hawkax.hawkes.terms.known_kernel import KnownKernels
from hawkax.hawkes.terms.whole_lags import WholeLagKernels

NAME = "overdispersion"
_APART = (
    "Each type's ratio can follow whatever the other types would explain, so links between them "
    "were left out; links= names any to weigh."
)
_LINKED = "links between types"
_WITHIN, _BY_WEEKDAY = "triggering within bins", " and weekday factors"
_STATED = (
    0.05  # a given kernel's weight at lag 0, above which it says that such triggering is there
)
# The log prior of a kernel with the share s of its mass within a bin is -(s / this)^4. That is
# about 0 up to a fifth, and rules out a half, whose shape the bins could not show.
_RESOLVED = 0.25
_LAPSE = np.log(100)  # nats against each report that was not made


class Counts:
    """A record's counts, the features that they hint at, and the proposals about those."""

    def __init__(self, events: Events, problem: Problem, plan: Plan) -> None:
        self.events, self.plan = events, plan
        table = CountTable.of(events, problem.frame.positions(events), problem.history.targets)
        needs_noise = plan.overdispersion or np.isnan(table.counts).any() or not plan.has_background
        self.may_be_poisson = not needs_noise
        self.table = table.with_gaps_filled(table.step, events.windows[:, 1])
        self.is_poisson = self.may_be_poisson and (
            plan.overdispersion is False or count_noise.are_like_times(table)
        )
        is_daily = events.unit is None or np.isclose(
            table.step, events._clock.read(np.timedelta64(1, "D"), "a day")
        )
        has_weekdays = is_daily and plan.period is None and not self.is_poisson
        self.weekdays = count_noise.weekdays_of(self.table) if has_weekdays else None
        reported, lapses = count_noise.reported(self.table, self.weekdays)
        if lapses and has_weekdays:
            self.weekdays = count_noise.weekdays_of(reported)
        self.may_be_poisson &= not lapses

    @property
    def features(self) -> tuple[Feature, ...]:
        """Of the first model."""
        return () if self.is_poisson else (self._feature(self.weekdays),)

    def first_problem(self, problem: Problem) -> Problem:
        """The record as the first model reads it."""
        if self.is_poisson:
            return problem
        return self._reported(count_noise.first_reporting(self.table, self.weekdays), problem)

    def propose_within_bins(self, selection: Selection) -> Proposal | None:
        """The leader with Poisson counts, whose events may trigger others in their own bin."""
        leader, shape = selection.leader, self.plan.kernel
        if not (self.may_be_poisson and leader.has(NAME)):
            return None
        poisson = leader.without(NAME)
        is_stated = shape is not None and shape.weights[0] > _STATED
        log_prior = float if is_stated else partial(self._log_prior_within, poisson)
        rival = poisson.adding(Feature(_WITHIN, lambda fit: fit, log_prior))
        is_hinted = shape is None and count_noise.may_resolve_kernel(self.table)
        return Proposal([leader, rival], is_worth_trying=lambda: is_stated or is_hinted)

    def propose_no_weekdays(self, selection: Selection) -> Proposal | None:
        """The leader without its weekday factors."""
        leader = selection.leader
        if leader.has(_LINKED) or all(own.version != _BY_WEEKDAY for own in leader.features):
            return None
        plain = (self._feature(None) if own.name == NAME else own for own in leader.features)
        return Proposal([leader, leader.changed(features=tuple(plain))])

    def propose_links(self, selection: Selection) -> Proposal | None:
        """The leader with links between types, if those were left out until now.

        Regions' epidemics rise and fall together, so before each has its own ratio, every link
        would seem to help.
        """
        leader = selection.leader
        if not (leader.has(NAME) and self._links_last(leader.fit.problem)) or leader.has(_LINKED):
            return None

        ratio = leader.fit.problem.frame.ratio
        if ratio is not None and len(ratio.logs) > 1 and self.plan.links is None:
            return Proposal(
                [
                    leader.adding(
                        Feature(_LINKED, lambda fit: fit, note=lambda: _APART, version=" left out")
                    )
                ]
            )

        def change(fit: Refinement) -> Refinement:
            frame = fit.stage.search.problem.frame
            history = replace(fit.problem.history, reporting=frame.reporting)
            problem = replace(fit.problem.reading(frame, history), links=self.plan.links)
            return replace(fit, problem=problem, is_read=True)

        return Proposal([leader.adding(Feature(_LINKED, change))])

    def _links_last(self, problem: Problem) -> bool:
        is_epidemic = self.plan.rules_out_drift and len(problem.mix) > 1
        return is_epidemic or problem.has_many_types

    def _feature(self, weekdays: count_noise.Weekdays | None) -> Feature:
        def change(fit: Refinement) -> Refinement:
            reporting = count_noise.first_reporting(self.table, weekdays)
            problem = self._reported(reporting, fit.problem)
            return replace(
                fit, problem=problem.with_own_links() if self._links_last(problem) else problem
            )

        lapses = count_noise.reported(self.table, weekdays)[1]
        repeats = count_noise.first_reporting(self.table, weekdays).design_effect
        cost = _LAPSE * lapses + (repeats * weekdays.complexity if weekdays else 0)
        note = f"Zeros among far larger counts are taken for reports not made: {lapses:,} of them."
        return Feature(
            NAME,
            change,
            lambda: -cost,
            lambda: note * bool(lapses),
            version=_BY_WEEKDAY * bool(weekdays),
        )

    def _reported(self, reporting: Reporting, problem: Problem) -> Problem:
        frame, shape = replace(problem.frame, reporting=reporting), self.plan.kernel
        history = replace(History.of(self.events, frame, self.plan.has_background), is_rough=True)
        if shape is None:
            kernels = WholeLagKernels.like(problem.kernels, reporting.step)
        else:
            kernels = KnownKernels.like(problem.kernels, shape.by_whole_lags)  # type: ignore[assignment]
        if not self.plan.has_background:
            _require_causes(history, kernels, self.events)
        return replace(problem, frame=frame, history=history, kernels=kernels)

    def _log_prior_within(self, model: Candidate) -> float:
        """From the share of its children that come within one of the shorter bins."""
        stage, width = model.fit.stage, np.quantile(self.table.widths, 0.1)
        curve = stage.kernels.in_lag(model.fit.problem.mix @ stage.rates)
        within, whole = curve.integral(np.array([width / 2, np.inf]))
        return -(float(within / max(whole, 1e-300) / _RESOLVED) ** 4)


def _require_causes(history: History, kernels: Kernels, events: Events) -> None:
    """With no background, raise if a bin has events and none lie within reach before it."""
    at, term = history.scored(), replace(kernels.given({}).terms[0], source=None)
    shape = (
        kernels.curve.values
        if isinstance(kernels, KnownKernels)
        else (term.nodes > 0) & (term.nodes < term.nodes[-1])
    )
    at = at.take(at.weights > 0)
    pressure = at.rows(term) @ shape
    if len(orphans := at.times[pressure <= 1e-12 * pressure.max(initial=0)]):
        when = events._clock.describe(orphans[0] - history.reporting.step / 2)  # type: ignore[union-attr]
        raise InputError(
            f"the events in the bin at {when} have none before them within the kernel's reach, so "
            "they were imported; leave out background=False"
        )
