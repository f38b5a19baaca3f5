"""The search over priors on one design.

Every prior is a different map onto the same columns, so all share each pass over the events.
Candidates are ranked on the expansions, and a leader counts only once a pass has confirmed it.
Given a prior, each type of event has an expansion and a posterior of its own.
"""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hawkax.hawkes.inference import edges, sign_changes
from hawkax.hawkes.inference.lattice import NEGLIGIBLE, Candidate, Lattice, best_of, weights
from hawkax.hawkes.inference.priors import Priors
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.solve import Guess, Posterior
from hawkax.hawkes.inference.targets import Target, summed
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import BlockedDesign, exposure, exposure_of_type
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.trigger import reshaped

_TOLERANCE, _WORTH_A_PASS = 1e-3, 0.5  # nats
_NEIGHBOURHOOD = 40  # the most candidates whose neighbours join the average, at a cost of 1
_RELINKS = 12


class Search:
    """Alternate passes over the events with searches that need none.

    Attributes:
        on: by [target, source], the kernels that have columns.
        settled: whether the prior was chosen on a few of the types, and stays.
        chances: of each link, if they were weighed and none had to change.
        sizes: of each link in doubt, were it on.
        trace: the best confirmed score after each pass.
        cost: of a candidate, relative to one for a constant and one kernel. Where it is high, the
            search only climbs, and averages over the candidates on its way.
    """

    def __init__(
        self, problem: Problem, history: History, priors: Priors, on: Any, shape: dict[str, float]
    ) -> None:
        self.problem, self.history, self.priors = problem, history, priors
        self.trace: list[float] = []
        self.converged, self.learns, self.sizes = False, True, np.zeros(np.shape(on))
        self.settled = problem.prior_types is not None
        self._branches, self._weighed = itertools.count(1), list[np.ndarray]()
        self.targets: list[Target] = []
        self.terms, self.on = priors.terms, on
        self.build(shape)

    def build(self, shape: dict[str, float]) -> None:
        """Make the designs, with the kernels in this shape."""
        self.targets = []  # frees the last ones first
        self.chances: Any = None
        self._rows: dict[Any, np.ndarray] = {}
        self.terms, self.shape = reshaped(self.priors.terms, shape), shape
        self.exposure = self.problem.team.holders.sum(exposure(self.terms, self.history))
        self._switch(self.on)

    def observe(self, history: History, frame: Frame, best: Candidate) -> Candidate:
        """Make the designs for the record as it is read in another way, and find `best` again."""
        self.problem, self.history = self.problem.reading(frame, history), history
        chances = self.chances
        self.build(self.shape)
        self.chances = chances
        return self.polish(best)

    def explore(self, rates: np.ndarray | None, setting: Setting | None) -> Candidate:
        """A confirmed leader, from whatever rates and setting an earlier search found."""
        if not self.on.any():
            self._relink(self.polish(self._begin(None, self.priors.starts()[0], False)[1]))
        cold, rough = rates is None, any(target.design.is_long for target in self.targets)
        # With places a few events are nearly impossible, and a sample of the rows misses them.
        rough = rough and self.history.places is None
        lattice, best = self._begin(rates, setting, rough)
        if cold:
            lattice = self._around(best := self._recentre(best, rough and setting is not None))
        for name, values in self.priors.axes.items() if not self.settled else ():
            cheap = name == "cut" and self.cost < _NEIGHBOURHOOD / 4
            if setting is None or cheap or name not in self.priors.kernels.axes:
                best = lattice.sweep(best, name, values[::2] if name == "scale" else values)
        best = self._climb(lattice, best)
        if rough:
            best = self._recentre(best, True)
            best = self._climb(self._around(best), best)
        best = self.polish(best)
        # Links are weighed on a sample, so a long record keeps those that its pilot found.
        short = len(self.history.timeline.scored.times) <= edges.EVENTS * self.history.targets
        for _ in range(_RELINKS if short and self.on.size > 1 and self.priors.backgrounds else 0):
            if (guess := self._relink(best)) is None:
                break
            best = self.polish(self.evaluate(best.setting, guess))
        return best

    def contenders(self, best: Candidate, *, thorough: bool) -> list[Candidate]:
        """The candidates that matter, best first: all around the leader, or along its support."""
        while not self.settled:
            lattice = self._around(best)
            top = self._climb(lattice, best)
            if self.cost < _NEIGHBOURHOOD:
                lattice.sweep(top, "cut", self.priors.axes["cut"])
            if thorough:
                lattice.fill(int(_NEIGHBOURHOOD / self.cost))
            if not self.converged or lattice.best.score < best.score + _WORTH_A_PASS:
                return lattice.contenders(lattice.best, self._crossings)
            expansions, rival = [t.expansion for t in self.targets], self.polish(lattice.best)
            if rival.score < best.score + _WORTH_A_PASS / 4:  # the expansion had flattered it
                for target, expansion in zip(self.targets, expansions, strict=True):
                    target.expansion = expansion
                self.converged = True
                return lattice.contenders(best, self._crossings)
            best = rival
        return [best]

    def evaluate(self, setting: Setting, guess: list[Guess]) -> Candidate:
        """The marginal ELBO's optimum for a setting, under the current expansions."""
        return self._scored(setting, [self._solve(k, setting, own) for k, own in enumerate(guess)])

    def polish(self, start: Candidate) -> Candidate:
        """A candidate's optimum, confirmed by passes over the events."""
        limits = self.learns, self._tolerance, self.problem.max_steps
        pairs = zip(self.targets, start.posteriors, strict=True)
        runs = (target.polish(start.setting, own, *limits) for target, own in pairs)
        found, traces, converged = zip(*runs, strict=True)
        best = self._scored(start.setting, list(found))
        for score in summed(traces) + (best.score - sum(own.objective for own in found)):
            self.trace.append(max([score, *self.trace[-1:]]))
        self.converged = all(converged)
        return best

    def whole(self, parts: list[np.ndarray]) -> Float[np.ndarray, "... types p"]:
        """Each type's values for its own columns, with zeros in the others."""
        found = np.zeros((*parts[0].shape[:-1], len(parts), len(self.exposure)))
        for k, (target, part) in enumerate(zip(self.targets, parts, strict=True)):
            found[..., k, target.columns] = part
        return found

    def rates(self, *found: Candidate) -> Float[np.ndarray, "types p"]:
        """The posterior mean of the rates, averaged over some candidates."""
        by_type = zip(*(candidate.rates for candidate in found), strict=True)
        return self.whole([weights(found) @ np.array(own) for own in by_type])

    def weigh_links(self, best: Candidate) -> edges.Links:
        """The evidence for each link, given the others as they are in a candidate."""

        def without(target: int, link: int) -> np.ndarray:
            factor = self.targets[target].factor(best.setting)
            factor[self.priors.run(link)] = 0
            found = self.targets[target].solve(factor, best.guess[target], True, self._tolerance)
            return found.latent.squared()[0]

        found = best.posteriors
        links = edges.weigh(self.problem, self.terms, self.targets, found, without, self._rows)
        self.sizes = links.sizes
        return links

    def _switch(self, on: Bool[np.ndarray, "types sources"]) -> None:
        """Give columns to these links. A type whose links stay as they were keeps its design."""
        first, kept = len(self.priors.backgrounds), self.targets
        self.on, self.targets = on, []
        for k, kind in enumerate(self.problem.targets):
            sources = np.flatnonzero(on[k]).tolist()
            if kept and kept[k].sources == sources:
                self.targets.append(kept[k])
                continue
            self.targets.append(target := Target(self.priors, self.problem.shares[kind], sources))
            target.terms = self.terms[:first] + [self.terms[first + j] for j in sources]
            team, shared = self.problem.team, self.exposure[target.columns]
            target.exposure = exposure_of_type(target.terms, self.history, kind, shared, team)
            scored = self.history.scored(kind)
            target.design = BlockedDesign(target.terms, scored, target.exposure, team, compact=True)
        widths = np.array([len(target.columns) for target in self.targets])
        self.cost = max(float(np.sum(np.maximum(widths / 49, 0.6) ** 2.5)), 1.0)
        self._tolerance = _TOLERANCE * min(self.cost, 10.0)

    def _relink(self, best: Candidate) -> list[Guess] | None:
        """Turn links on and off by their chances, unless that gives a set that was weighed before.

        If any changed, it returns a start for the next solve.
        """
        found, before, rates = self.weigh_links(best), self.targets, self.rates(best)
        self._weighed.append(self.on)
        on = found.worth_columns(self.on, np.any(self._weighed, axis=0) & ~self.on)
        if any(np.array_equal(on, earlier) for earlier in self._weighed):
            self.chances = found.chances
            return None
        for k, source in np.argwhere(on & ~self.on):
            rates[k, self.priors.run(source)] = found.rates[k, source]
        self._switch(on)
        self.chances = None
        guess = best.guess
        for k, target in enumerate(self.targets):
            if target is not before[k]:
                target.expansion = target.design.expand(own := rates[k, target.columns])
                guess[k] = target.guess(own)
        return guess

    def _begin(self, rates: Any, setting: Setting | None, rough: bool) -> tuple[Lattice, Candidate]:
        """Expand about some rates, and try a setting there, or else every start."""
        guess = []
        for k, target in enumerate(self.targets):
            own = target.first_rates(setting) if rates is None else rates[k, target.columns]
            target.expansion = target.design.expand(own, rough=rough)
            guess.append(target.guess(own))
        lattice = Lattice(self.evaluate, self.priors.axes, self.priors.allows)
        starts = self.priors.starts() if setting is None else [setting]
        starts = starts[:: -5 if self.cost > _NEIGHBOURHOOD / 2 else 1]
        return lattice, best_of(lattice.visit(start, guess) for start in starts)

    def _solve(self, k: int, setting: Setting, guess: Guess) -> Posterior:
        target = self.targets[k]
        return target.solve(target.factor(setting), guess, self.learns, self._tolerance)

    def _scored(self, setting: Setting, found: list[Posterior]) -> Candidate:
        total = np.zeros(len(self.exposure))
        for target, own in zip(self.targets, found, strict=True):
            total[target.columns] += own.latent.mean**2
        score = float(sum(own.objective for own in found)) - self.priors.neg_log_prior(
            setting, total
        )
        return Candidate(setting, found, score if np.isfinite(score) else -np.inf)

    def _recentre(self, best: Candidate, rough: bool) -> Candidate:
        if not rough:
            return self.polish(best)
        for target, rates in zip(self.targets, best.rates, strict=True):
            target.expansion = target.design.expand(rates, rough=True)
        return self.evaluate(best.setting, best.guess)

    def _around(self, start: Candidate) -> Lattice:
        lattice = Lattice(self.evaluate, self.priors.axes, self.priors.allows)
        lattice.seen[start.setting] = start
        return lattice

    def _crossings(self, candidate: Candidate) -> Any:
        found = candidate.posteriors
        return tuple(sign_changes.crossings(found[k].latent, run) for k, run in self._runs())

    def _runs(self) -> list[tuple[int, slice]]:
        """The target and columns of each kernel in the lag alone, if it pays to flip them."""
        if self.priors.size != self.priors.kernels.count or self.cost * self.on.sum() > 10:
            return []
        counts = enumerate(self.on.sum(axis=1))
        return [(k, self.priors.run(link)) for k, count in counts for link in range(count)]

    def _climb(self, lattice: Lattice, start: Candidate) -> Candidate:
        """Climb, and again from wherever a leap or a change of sign leads to another optimum."""
        if self.settled:
            return start
        start, priors = lattice.climb(start), self.priors
        for setting in priors.kernels.leaps(start.setting, self.rates(start)[:, priors.first :]):
            if all(setting[name] in values for name, values in priors.axes.items()):
                leapt = lattice.visit(setting, start.guess)
                if leapt.score > start.score - 3 * NEGLIGIBLE:
                    start = best_of([start, lattice.climb(leapt)])
        best = start
        for k, run in self._runs():
            own, found = start.posteriors[k], start.posteriors
            for changed in sign_changes.flipped(own.latent, run, start.setting["cut"]):
                setting = start.setting.moved(branch=next(self._branches))
                other = self._solve(k, setting, Guess(changed, own.variance))
                candidate = self._scored(setting, [*found[:k], other, *found[k + 1 :]])
                lattice.seen[setting] = candidate
                distinct = self._crossings(candidate) != self._crossings(start)
                if distinct and candidate.score > start.score - 2 * NEGLIGIBLE:
                    best = best_of([best, lattice.climb(candidate)])
        return best
