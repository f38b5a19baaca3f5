"""The fit of kernels that may be negative: the same ELBO and solver, under a softplus link."""

import copy
import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.memory import require_memory
from hawkax.core.team import Team
from hawkax.hawkes.inference import signed_links
from hawkax.hawkes.inference.inhibition_screen import coarse_kernels, notable_links
from hawkax.hawkes.inference.natural_gradient import TYPICAL_VARIANCE
from hawkax.hawkes.inference.priors import Priors
from hawkax.hawkes.inference.problem import DRAWS, Problem
from hawkax.hawkes.inference.solve import Guess, Posterior
from hawkax.hawkes.inference.targets import Target, as_model, summed
from hawkax.hawkes.likelihood.expansion import Expansion
from hawkax.hawkes.likelihood.links import Moments, Softplus
from hawkax.hawkes.rows.hats import hat_masses
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import ALL, BlockedDesign
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.link import Link, Resetting, between_events
from hawkax.hawkes.terms.signed_priors import SignedKernels

_GENTLE, _SHARP = 1.5, 0.15  # the link's scales, as multiples of a type's rate
_POINTS, _CURVED = 150_000, 20_000  # of quadrature; and of those, the ones that give the curvature
_FEWEST_POINTS, _ENOUGH_POINTS, _MOST_POINTS = 3, 5, 16  # between two events
_IN_A_COLUMN = 200  # of those. A column with a gradient and no curvature would run away.
_BACKGROUND_SPREAD = 10.0  # times a type's rate, as it must also make up for what inhibits
_RIVAL_STEPS = 40  # passes, in which the sharp scale must overtake the gentle one
_TOLERANCE = 1e-2  # nats
_STIFFEST = 100.0  # a step shorter than this is lost in the error of the quadrature


class SignedDesign(NamedTuple):
    """One type's events, and the points of quadrature that every type shares.

    Attributes:
        sample: some of the points, with weights that stand for all, if all would be slow.
    """

    link: Softplus
    at_events: BlockedDesign
    at_points: BlockedDesign
    sample: BlockedDesign | None

    @property
    def is_long(self) -> bool:
        """Whether a pass is costly."""
        return self.at_points.is_long

    def expand(self, mean: np.ndarray, covariance: np.ndarray) -> Expansion:
        """The expansion about coefficients with this mean and covariance."""
        moments = Moments(mean, covariance)
        integral = self.at_points.sums(self.link, moments, 2 if self.sample else ALL, False)
        if self.sample:
            integral += self.sample.sums(self.link, moments)[2:]
        parts = zip(self.at_events.sums(self.link, moments), integral, strict=True)
        return Expansion.of(mean, [a + b for a, b in parts], 0 * mean)


class _SignedTarget(Target):
    """Under a softplus the information changes fast with the posterior's mean and spread alike."""

    def _start(self, factor: np.ndarray, trial: Posterior, *settings: Any) -> Posterior:
        """The optimum of the current expansion, to which ever shorter steps must tend."""
        return self.solve(factor, Guess(trial.latent, trial.variance), *settings)

    def _damped(
        self, exact: Any, before: Any, kept: Posterior, stiffness: float
    ) -> tuple[Expansion, float]:
        """A blend of the two expansions, which makes a natural-gradient step of that length."""
        slope = before.gradient + before.information @ (before.centre - exact.centre)
        blend = exact._replace(
            gradient=slope + (exact.gradient - slope) / stiffness,
            information=before.information + (exact.information - before.information) / stiffness,
        )
        level = exact.expected(None, kept.latent) - blend.expected(None, kept.latent)
        return blend._replace(value=exact.value + level), min(stiffness, _STIFFEST) ** 2


class _Optimum(NamedTuple):
    target: Target
    posterior: Posterior
    converged: bool


@dataclass(frozen=True, eq=False)
class Signed:
    """The signed fit of a problem, which runs on first use.

    Attributes:
        prior: the options of the kernels' prior that the user fixed.
        exciting: a fit whose kernels only excite, which gives the reach and the marks' strength.
        take_turns: whether a second kernel ends at the next event of any type, or of its source.
    """

    problem: Problem
    prior: dict[str, Any]
    exciting: FittedPosterior | None
    take_turns: bool

    @property
    def score(self) -> float:
        """The ELBO, with the hyperparameters' log prior, and less what the quadrature misses."""
        return _score(*self._optima) + self._quadrature_error()

    def fitted(self, _: Any) -> FittedPosterior:
        """What the default method finds; no other has a softplus link."""
        problem, (setting, optima), exciting = self.problem, self._optima, self.exciting
        targets = [own.target for own in optima]
        runs = (own.target.settle(setting, own.posterior, problem.max_steps) for own in optima)
        found, traces = zip(*runs, strict=True)
        converged, trace = all(own.converged for own in optima), summed(traces)
        diagnostics = Diagnostics(converged, len(trace), "ELBO", trace)
        diagnostics.check()
        pairs = list(zip(targets, found, strict=True))
        rates = np.zeros((1 + DRAWS, len(targets), sum(targets[0].priors.widths)))
        odds = np.full(self._on.shape, -np.inf)
        for k, (target, own) in enumerate(pairs):
            odds[k, target.sources] = signed_links.log_odds(target, own)
        chances = signed_links.chances(odds, problem.allowed & self._on)
        for k, (target, own) in enumerate(pairs):
            weights = signed_links.switched(target, own, chances[k, target.sources], problem.rng)
            factor = target.factor(setting) * target.deviations(own)
            rates[:, k, target.columns] = weights @ factor.T
        scales = np.array([target.link.scale for target in targets])  # type: ignore[union-attr]
        shape = {name: np.full(len(rates), value) for name, value in self._shape.items()}
        chosen = {"inhibition": True, "link_scale": scales[:10].tolist()}
        chosen |= targets[0].priors.kernels.describe(setting, np.nan)
        problem = replace(problem, backgrounds=targets[0].priors.backgrounds)
        kernels = list(targets[0].priors.kernels.terms)
        fitted = problem.posterior(kernels, rates, shape, diagnostics, chosen, {}, False)
        link, function = Link(scales, self._typical), Softplus(scales, self._order)
        model, posterior = as_model(problem, targets, setting, {}, list(found), function)
        return replace(
            fitted.through(link),
            chances=chances,
            parameters=exciting.parameters if exciting else {},
            model=model,
            posterior=posterior,
        )

    @property
    def _typical(self) -> Float[np.ndarray, " types"]:
        return self.problem.shares * self.problem.census.rate

    @property
    def _shape(self) -> dict[str, Any]:
        return self.exciting.centre.shape if self.exciting else {}

    @property
    def _spans(self) -> int:
        """Between one event and the next, or the end of a watched stretch."""
        timeline = self.problem.history.timeline
        return int(
            self.problem.team.holders.sum(len(timeline.scored.times) + len(timeline.closes.times))
        )

    @property
    def _order(self) -> int:
        """The more types, the closer together the events lie, beside the length of a kernel."""
        least = _FEWEST_POINTS if self.problem.has_many_types else _ENOUGH_POINTS
        most = np.clip(2 * _MOST_POINTS // self.problem.history.targets, least, _MOST_POINTS)
        return int(np.clip(_POINTS // self._spans, _FEWEST_POINTS, most))

    @cached_property
    def _on(self) -> Bool[np.ndarray, "types sources"]:
        """The links that have columns: all, unless there are many types."""
        problem = self.problem
        return notable_links(problem) if problem.has_many_types else np.ones_like(problem.allowed)

    @cached_property
    def _optima(self) -> tuple[Setting, list[_Optimum]]:
        """Each type chooses its link's scale, and then they choose one lengthscale together."""
        problem, priors = self.problem, self._priors()
        problem.progress("fitting kernels that may inhibit")
        count, first, steps = problem.history.targets, priors.starts()[0], problem.max_steps
        optima = []
        for k, rate in enumerate(self._typical):
            is_used = np.append(np.ones(len(priors.backgrounds), bool), self._on[k])
            terms = list(itertools.compress(priors.terms, is_used))
            if not k or problem.history.gains_differ or (self._on[k] != self._on[k - 1]).any():
                at_points, sample = self._quadrature(terms, problem.history.of_type(k))
            at_events = BlockedDesign(
                terms, problem.history.scored(k), at_points.exposure, problem.team
            )
            design = SignedDesign(Softplus(_GENTLE * rate), at_events, at_points, sample)
            optima.append(gentle := self._begin(priors, k, design))
            if at_points.count * count < 4 * _POINTS and not problem.has_many_types:
                target = copy.copy(gentle.target)
                target.link = Softplus(_SHARP * rate)
                target.design = design._replace(link=target.link)
                sharp = _polished(target, first, gentle.posterior, _RIVAL_STEPS, _value(gentle))
                optima[k] = max(gentle, sharp, key=_value)
        best = first
        for name, values in priors.axes.items():
            settings = [best.moved(**{name: k}) for k in values[:: -1 - len(values) // 12]]
            tried = {own: [_solved(each, own) for each in optima] for own in settings}
            best = max(settings, key=lambda own: _score(own, tried[own]))
            optima = tried[best]
        optima = [_best_way(each, k, best) for k, each in enumerate(optima)]
        return best, [_polished(each.target, best, each.posterior, steps) for each in optima]

    def _quadrature_error(self) -> float:
        """Its excess over the exciting fit's exact integral, which a signed fit's must be near.

        A long record has few points between events, and their error would outweigh the evidence.
        """
        if self.exciting is None or self._order == _MOST_POINTS:
            return 0.0
        process, history = self.exciting.centre, self.problem.history
        finest = self._optima[1][0].target.priors.kernels.terms[0].nodes[1]
        points = between_events(history, self._order, finest)
        early, late = map(process.compensator, history.ends())
        excess = process.intensity(points) @ points.quadrature - np.sum(late - early)
        return float(self.problem.team.holders.sum(excess))

    def _priors(self) -> Priors:
        problem, prior, count = self.problem, self.prior, self.problem.history.targets
        wait = 1 / (problem.shares @ self._typical)
        reach = 10 * wait
        if self.exciting:
            reach = np.clip(self.exciting.hyperparameters["kernel_end"], 6 * wait, 30 * wait)
        offset = np.inf if prior.get("axis") == "linear" else prior.get("lag_offset")
        nodes = prior.get("num_nodes", 24 if count == 1 else 14)
        if offset == np.inf:  # even nodes must still resolve what happens within one wait
            reach = min(reach, nodes * wait / 2)
        kernels = coarse_kernels(problem, self._shape, nodes, reach, offset)
        if count > 1:
            ending = np.where(self.take_turns, problem.census.rate, self._typical).tolist()
            kernels = [
                Resetting(**vars(term), by_any=self.take_turns, ending_rate=rate)
                for term, rate in zip(kernels, ending, strict=True)
            ]
        backgrounds = [family.signed() for family in problem.backgrounds]
        return Priors(backgrounds, SignedKernels(kernels, problem.census.rate, prior))  # type: ignore[arg-type]

    def _quadrature(
        self, terms: list[Any], history: History
    ) -> tuple[BlockedDesign, BlockedDesign | None]:
        """The design at every point, and at a sample of them if it is long."""
        problem, order, none = self.problem, self._order, np.zeros(sum(t.size for t in terms))
        work = f"a fit of {self._spans:,} events by {len(none):,} signed columns"
        floats = (self._spans * (order + 2) + 3000 * problem.history.targets) * len(none)
        floats *= history.targets if history.gains_differ else 1
        require_memory(floats, work, "give inhibition=False", problem.team.devices)
        points = between_events(history, order, terms[-1].nodes[1])
        whole = BlockedDesign(terms, points, none, problem.team)
        if not whole.is_long or whole.count < 2 * _CURVED:
            return whole, None
        return whole, BlockedDesign(terms, _sample(terms, points, problem.team), none, problem.team)

    def _begin(self, priors: Priors, kind: int, design: SignedDesign) -> _Optimum:
        """One type's optimum under the first prior, from a steady rate."""
        share, setting = self.problem.shares[kind], priors.starts()[0]
        target = _SignedTarget(priors, share, np.flatnonzero(self._on[kind]).tolist())
        target.link, target.design = design.link, design
        allowed = np.repeat(self.problem.allowed[kind, target.sources], priors.size)
        sizes = np.append(np.full(len(target.scales) - len(allowed), _BACKGROUND_SPREAD), allowed)
        target.scales = share * sizes / np.sqrt(TYPICAL_VARIANCE) ** target.groups.any(axis=0)
        mean = np.zeros(len(target.columns))
        mean[: priors.widths[0]] = Link(design.link.scale, self._typical[kind]).drive
        start = Moments(mean, np.zeros(2 * mean.shape))
        target.expansion = design.expand(*start)
        guess = Guess(start, np.full(len(target.groups), TYPICAL_VARIANCE))
        trial = target.solve(target.factor(setting), guess, True, _TOLERANCE)
        return _polished(target, setting, trial, self.problem.max_steps)


def _sample(terms: list[Any], points: Points, team: Team) -> Points:
    """Some of the points, with weights that stand for all, and with enough in every column."""
    is_used = np.vstack([rows_at(terms, part) != 0 for part in points.chunks()])
    (skipped, count), each = team.holders.span(len(points)), team.holders.sum(is_used.sum(axis=0))
    chances = np.full(len(points), _CURVED / count)
    for column in np.flatnonzero((each > 0) & (each * _CURVED < _IN_A_COLUMN * count)):
        chances = np.maximum(chances, is_used[:, column] * min(_IN_A_COLUMN / each[column], 1))
    # Multiples of the golden ratio fall evenly on every point of the rule, whatever its order.
    taken = (skipped + np.arange(len(points))) * (np.sqrt(5) - 1) / 2 % 1 < chances
    return replace(points, quadrature=points.quadrature / chances).take(taken)


def _value(optimum: _Optimum) -> float:
    return float(np.nan_to_num(optimum.posterior.objective, nan=-np.inf))


def _score(setting: Setting, optima: list[_Optimum]) -> float:
    priors = optima[0].target.priors
    return sum(map(_value, optima)) - priors.neg_log_prior(setting, np.zeros(sum(priors.widths)))


def _polished(
    target: Target, setting: Setting, trial: Posterior, max_steps: int, rival: float = -np.inf
) -> _Optimum:
    enough = 5 * _TOLERANCE * (1 + target.design.at_events.count / 2000)
    found, _, converged = target.polish(setting, trial, True, _TOLERANCE, max_steps, enough, rival)
    return _Optimum(target, found, converged)


def _solved(optimum: _Optimum, setting: Setting) -> _Optimum:
    """Under another prior, on the same expansion."""
    target, guess = optimum.target, Guess(optimum.posterior.latent, optimum.posterior.variance)
    return optimum._replace(posterior=target.solve(target.factor(setting), guess, True, _TOLERANCE))


def _best_way(optimum: _Optimum, kind: int, setting: Setting) -> _Optimum:
    """With any kernels that act only until the next event, or without them.

    Such a kernel can offset any amount of summed self-excitation at the rates that were seen, but
    not at higher ones, where a simulation would run away. So a stable way is taken if there is one,
    and then that without the type's own summed kernel is tried too.
    """
    priors, sources = optimum.target.priors, len(optimum.target.sources)
    if not isinstance(term := priors.kernels.terms[0], Resetting):
        return optimum
    is_summed = np.tile(np.arange(term.size) < len(term.nodes), sources)
    is_own = is_summed & (np.repeat(optimum.target.sources, term.size) == kind)

    def keeping(kept: np.ndarray) -> _Optimum:
        target = copy.copy(optimum.target)
        target.scales = target.scales * np.append(np.ones(len(target.scales) - len(kept)), kept)
        return _solved(optimum._replace(target=target), setting)

    def is_stable(way: _Optimum) -> bool:
        return way.posterior.latent.mean[priors.first :][is_own] @ hat_masses(term.nodes) < 1

    if is_stable(optimum):
        return max(optimum, keeping(is_summed), key=_value)
    ways = (keeping(kept) for kept in (is_summed, ~is_own))
    polished = (_polished(way.target, setting, way.posterior, _RIVAL_STEPS) for way in ways)
    return max(filter(is_stable, polished), key=_value)
