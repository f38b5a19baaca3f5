"""Placing the nodes: a search on a wide grid says where a finer one belongs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hawkax.core.memory import require_memory
from hawkax.hawkes.inference import edges, observation, reshaping
from hawkax.hawkes.inference.kernel_end import drop_short_supports, fades_at, sees_further
from hawkax.hawkes.inference.lattice import Candidate
from hawkax.hawkes.inference.priors import Priors
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.inference.stage import Stage, background_chances
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.kernel_priors import Kernels
from hawkax.hawkes.terms.known_kernel import KnownKernels

PILOT_EVENTS, _PILOT_IN_SPACE = 16384, 4096
_MAX_STAGES = 5
_FLOATS_PER_EVENT = 16  # of the record and its timeline
_SHAPE_TOLERANCE = 0.05  # nats


@dataclass(frozen=True, eq=False)
class Refinement:
    """The searches that fit one problem, from a wide grid to a fine one. Each runs on first use.

    Attributes:
        prior: the options of the kernels' prior that the user fixed.
        times: for a problem with places, the same for its times alone, which places the nodes.
        is_read: whether its dispersion and moving ratio were learned already, by a model like it.
    """

    problem: Problem
    prior: dict[str, Any]
    times: "Refinement | None" = None
    is_read: bool = False

    def under(self, prior: dict[str, Any]) -> "Refinement":
        """The refinement of the same problem with other options for the prior."""
        if prior.keys() == self.prior.keys():  # options are added, and never changed
            return self
        return Refinement(self.problem, prior, self.times and self.times.under(prior))

    def require_memory(self, copies: int) -> None:
        """Raise unless there is room for this many copies of the design."""
        _require_memory(self.problem, self.problem.kernels.given(self.prior), copies)

    @property
    def score(self) -> float:
        """The log evidence. With places it is the pilot's, as a whole fit would be slow."""
        return self.stage.evidence if self.times is None else self.pilot.found[0].score

    def fitted(self, method: Callable[["Refinement"], FittedPosterior]) -> FittedPosterior:
        """What a method finds."""
        return method(self)

    @cached_property
    def stage(self) -> Stage:
        """The last search, which sees every event."""
        self.require_memory(1)
        frame = self.problem.frame
        return _choose_with_observation(self) if frame.reporting or frame.ratio else _choose(self)

    @cached_property
    def on_sample(self) -> Stage | None:
        """The first search of a long record, if its sample of the events can rank the models.

        It cannot unless the support is given, as it is too short to show a long tail.
        """
        problem, frame = self.problem, self.problem.frame
        kernels, sample = problem.kernels.given(self.prior), _pilot(problem)
        is_direct = problem.prior_types is None and not (
            problem.shapes or frame.reporting or frame.ratio
        )
        if sample is problem.history or kernels.learns_support or self.times or not is_direct:
            return None
        return _search(problem, sample, kernels, None)

    @cached_property
    def pilot_history(self) -> History:
        """The part of a record with places that its pilot fit sees."""
        return _pilot(self.problem, _PILOT_IN_SPACE)

    @cached_property
    def pilot(self) -> Stage:
        """A coarse fit with places to part of the record, starting from the fit to the times."""
        assert self.times is not None
        problem, stage = self.problem, self.times.stage
        kernels = stage.place(problem.kernels.given(self.prior))
        return _reshape(_search(problem, self.pilot_history, kernels, stage), 3.0)


def _choose_with_observation(refinement: Refinement) -> Stage:
    """Choose the prior and learn the observation in turn, twice.

    A poor dispersion makes any link seem to help, so at first each type has only its own.
    """
    first = refinement.problem
    problem = first if refinement.is_read else first.with_own_links()
    problem = problem.reading(problem.frame, first.history.under(problem.frame.ratio))
    # Types that keep to their own links and a known kernel have nothing more to choose.
    is_settled = (
        isinstance(first.kernels, KnownKernels) and (first.allowed == problem.allowed).all()
    )
    for _ in range(1 if refinement.is_read or (is_settled and len(first.mix) > 1) else 2):
        stage = _choose(replace(refinement, problem=problem), thorough=False)
        learned = observation.learn(stage.search, stage.found[0], first.history)
        problem = first.reading(stage.search.problem.frame, stage.search.history)
    evidence = stage.evidence + learned.leader.score - stage.found[0].score + learned.log_prior
    found = stage.search.contenders(learned.leader, thorough=True)
    return stage._replace(found=found, evidence=evidence, learned=learned)


def _choose(refinement: Refinement, thorough: bool = True) -> Stage:
    problem = refinement.problem
    if problem.prior_types is not None:
        # These choose the prior for all, so rare types borrow their strength.
        few = _choose(
            replace(refinement, problem=replace(problem, chosen=problem.prior_types)), thorough
        )
        stage = _search(problem, pilot := _pilot(problem), few.kernels, few)
        if pilot is not problem.history:
            stage = _search(problem, problem.history, few.kernels, stage)
        best, peak = (
            stage.found[0],
            few.peak._replace(
                shift=np.zeros((len(few.peak.point), *stage.search.rates(stage.found[0]).shape))
            ),
        )
        return Stage(stage.search, [best], peak, best.score, _chances(stage.search, best))
    if (first := refinement.on_sample) is not None:
        stage = _search(problem, problem.history, first.place(first.kernels), first)
    elif refinement.times is None:
        stage = _reshape(_locate(problem, problem.kernels.given(refinement.prior)))
    else:
        stage = _reshape(_in_space(problem, refinement.pilot))
    ends = {c.setting["cut"]: c.score for c in stage.found[::-1]}
    evidence = np.logaddexp.reduce(list(ends.values())) + np.log(stage.kernels.axes["cut"].step)
    # An explosive cascade's growth fixes its ratio only for a given end, so every end must count.
    # On a constant background, intervals then cover four times in five, and not two in three.
    fades, end = fades_at(stage), stage.kernels.nodes[-1]
    explodes = not (fades or refinement.times) and stage.ratio > 1
    if (reach := min(stage.kernels.limit, 4 * end) if explodes else fades) > 1.5 * end:
        longer = replace(stage.kernels, grid=stage.kernels.grid._replace(reach=reach))
        stage = _reshape(_search(problem, problem.history, longer, stage))
    leader = stage.found[0] if explodes else drop_short_supports(stage, fades)
    found = stage.search.contenders(leader, thorough=thorough)
    chances = _chances(stage.search, found[0])
    return stage._replace(found=found, evidence=evidence, chances=chances)


def _chances(search: Search, best: Candidate) -> Any:
    if not search.priors.kernels.has_idle_links:
        return search.on.astype(float)
    return search.weigh_links(best).chances if search.chances is None else search.chances


def _require_memory(problem: Problem, kernels: Kernels, copies: int) -> None:
    team, width = problem.team, sum(Priors(problem.backgrounds, kernels).widths)
    rows = len(problem.history.timeline.times) // (1 if team.apart else team.processes.count)
    if problem.has_many_types:
        count = problem.history.targets
        require_memory(2 * problem.draws * count**2, f"a fit of {count:,} types", "use fewer")
        links = np.minimum(
            problem.notable.sum(axis=1), 1 + problem.notable.sum() // len(problem.mix)
        )
        width -= (len(problem.mix) - links.max()) * kernels.terms[0].size
    floats = rows * (copies * width + _FLOATS_PER_EVENT) + 30 * problem.history.targets * width**2
    remedy = "use the default method, fewer nodes or types, part of the record, or several machines"
    with team.processes.together():
        work = f"a design of {rows:,} events by {width:,} columns"
        require_memory(floats, work, remedy, team.devices)


def _pilot(problem: Problem, events: int = PILOT_EVENTS) -> History:
    """A part of a long record that serves for the early stages, or else the whole."""
    whole, span = problem.history, problem.census.span
    count = max(events, edges.EVENTS * whole.targets * (whole.targets > 1))
    return whole if span[1] <= count else whole.over(whole.timeline.thinned(count, span))


def _locate(problem: Problem, wide: Kernels) -> Stage:
    """Find the kernel from a grid that is wide enough for any. The last stage sees every event."""
    whole, pilot, first = problem.history, _pilot(problem), wide
    if pilot is whole:
        return _refine(problem, whole, wide)
    if wide.learns_support:
        watched = problem.team.holders.sum(pilot.timeline.duration)
        first = replace(wide, grid=wide.grid._replace(reach=min(wide.limit, watched / 2)))
    stage = _search(problem, pilot, first, None)
    if wide.learns_support:
        stage = _refine(problem, pilot, stage.place(wide), stage)
    stage = _search(problem, whole, stage.place(wide), stage)
    if not (wide.learns_support and sees_further(stage)):
        return stage
    on = stage.search.on
    del stage  # free its design before the next is built
    return _refine(problem, whole, wide, on=on)


def _refine(
    problem: Problem,
    history: History,
    kernels: Kernels,
    last: Stage | None = None,
    slack: float = 1,
    on: Any = None,
) -> Stage:
    """Search and move the nodes, until they are where the search wants them."""
    for _ in range(_MAX_STAGES):
        last = _search(problem, history, kernels, last, on)
        if kernels.serves(wanted := last.place(kernels), slack):
            break
        kernels = wanted
    assert last is not None
    return last


def _search(
    problem: Problem, history: History, kernels: Kernels, last: Stage | None, on: Any = None
) -> Stage:
    count = len(history.timeline.scored.times)
    problem.progress(f"searching lags up to {kernels.grid.reach:.3g} on {count:,} events")
    rates: Any = None
    setting, allowed = None, problem.allowed[problem.targets]
    # Among several links, those that are on are found from a fit of the backgrounds alone.
    if on is None:
        is_own = problem.targets[:, None] == np.arange(allowed.shape[1])
        on = allowed & (
            (allowed.size == 1 or not problem.backgrounds) | (is_own & bool(history.ratio))
        )
    if last is not None:
        setting = Setting({k: v for k, v in last.found[0].setting.items() if k != "branch"})
        setting = kernels.nearest(last.kernels, setting)
        *backgrounds, old = last.search.priors.split(last.search.rates(*last.found))
        if last.search.problem is problem:
            on, new = last.search.on, kernels.carried(last.kernels, old)
            rates = None if new is None else np.hstack([*backgrounds, new])
            for family in problem.backgrounds if history is problem.history else ():
                family.redraw(partial(background_chances, last))
            del last.search.targets
    shape = {
        each.field: last.search.shape.get(each.field, 0.0) if last else 0.0
        for each in problem.shapes
    }
    search = Search(problem, history, Priors(problem.backgrounds, kernels), on, shape)
    if last is not None and on is last.search.on:
        search.chances = last.search.chances
    return Stage(search, search.contenders(search.explore(rates, setting), thorough=False))


def _reshape(stage: Stage, enough: float = _SHAPE_TOLERANCE) -> Stage:
    """Find the best shape of the kernels' rows, and the best prior with it."""
    search, found = stage.search, stage.found
    if not search.shape:
        return stage
    for _ in range(2):
        peak, leader = reshaping.climb(search, found[0], enough)
        found = search.contenders(leader, thorough=False)
        if found[0].score < leader.score + 1 + enough:
            break
    return Stage(search, found, peak)


def _in_space(problem: Problem, stage: Stage) -> Stage:
    """Fit the whole of a record with places, starting from its pilot fit.

    Each search draws the map again, on the events that the last took for background. A map that
    holds children takes from the kernel, so that goes on until the ratio moves by under its
    standard error. A pilot that saw only a sample cannot show such a move.
    """
    if not stage.kernels.serves(wanted := stage.place(stage.kernels), 2.5):
        stage = _refine(problem, stage.search.history, wanted, stage, slack=2.5)
    for _ in range(_MAX_STAGES):
        before, is_sample = stage.ratio, stage.search.history is not problem.history
        stage = _search(problem, problem.history, stage.kernels, stage)
        if is_sample or (stage.ratio - before) ** 2 * problem.census.events < max(stage.ratio, 0.1):
            break
    return stage
