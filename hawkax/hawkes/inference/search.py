"""The search over priors on one design.

Every prior is a different map onto the same columns, so all share each pass over the events.
Candidates are ranked on the expansions, and a leader counts only once a pass has confirmed it.
Given a prior, each type of event has an expansion and a posterior of its own.
"""

import itertools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.errors import NumericalError
from hawkax.hawkes.inference import sign_changes
from hawkax.hawkes.inference.lattice import NEGLIGIBLE, Candidate, Lattice, best_of
from hawkax.hawkes.inference.priors import Priors
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.model import marginal
from hawkax.hawkes.model.expansion import Expansion
from hawkax.hawkes.model.marginal import Guess, Posterior, Roots
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import BlockedDesign
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.trigger import reshaped

_GAIN_TOLERANCE, _SOLVE_TOLERANCE = 0.02, 1e-3  # nats
_WORTH_A_PASS = 0.5
_NEIGHBOURHOOD = 40  # the most candidates whose neighbours join the average, at a cost of 1
_EM_STEPS, _FEW_TYPES = 6, 3


class Search:
    """Alternate passes over the events with searches that need none.

    Attributes:
        trace: the best confirmed score after each pass.
        cost: of a candidate, relative to one for a constant and one kernel. Where it is high, the
            search only climbs, and averages over the candidates on its way.
    """

    designs: list[BlockedDesign]
    expansions: list[Expansion]

    def __init__(self, problem: Problem, history: History, priors: Priors) -> None:
        self.problem, self.history, self.priors = problem, history, priors
        self.trace: list[float] = []
        self.converged, self.learns = False, True
        self._branches = itertools.count(1)
        self.build({each.field: 0.0 for each in problem.shapes})
        counts = np.array([design.count for design in self.designs]) + 0.5
        self.shares = counts / counts.sum()
        self.cost = max(len(counts) * (sum(priors.widths) / 49) ** 2.5, 1.0)

    def build(self, shape: dict[str, float]) -> None:
        """Make the design, with the kernels in this shape."""
        self.designs = []  # frees the last ones first
        self.terms = reshaped(self.priors.terms, shape)
        self.designs = BlockedDesign.each(self.terms, self.history, self.problem.team)

    def explore(self, rates: np.ndarray | None, setting: Setting | None) -> Candidate:
        """A confirmed leader, from whatever rates and setting an earlier search found."""
        cold, rough = rates is None, any(design.is_long for design in self.designs)
        rates = self._first_rates(setting) if rates is None else rates
        self._expand(rates, rough)
        variance = np.full(len(self.priors.groups), marginal.TYPICAL_VARIANCE)
        guess = [Guess(Roots(np.sqrt(own), np.zeros(2 * own.shape)), variance) for own in rates]
        lattice = Lattice(self.evaluate, self.priors.axes)
        starts = self.priors.starts() if setting is None else [setting]
        best = best_of(lattice.visit(start, guess) for start in starts)
        if cold:
            lattice = self._around(best := self._recentre(best, rough and setting is not None))
        for name, values in self.priors.axes.items():
            if setting is None or (name == "cut" and len(self.designs) <= _FEW_TYPES):
                best = lattice.sweep(best, name, values[::2] if name == "scale" else values)
        best = self._climb(lattice, best)
        if rough:
            best = self._recentre(best, True)
            best = self._climb(self._around(best), best)
        return self.polish(best)

    def contenders(self, best: Candidate, *, thorough: bool) -> list[Candidate]:
        """The candidates that matter, best first: all around the leader, or along its support."""
        while True:
            lattice = self._around(best)
            top = self._climb(lattice, best)
            if self.cost < _NEIGHBOURHOOD:
                lattice.sweep(top, "cut", self.priors.axes["cut"])
            if thorough:
                lattice.fill(int(_NEIGHBOURHOOD / self.cost))
            if not self.converged or lattice.best.score < best.score + _WORTH_A_PASS:
                return lattice.contenders(lattice.best, self._crossings)
            expansions, rival = self.expansions, self.polish(lattice.best)
            if rival.score < best.score + _WORTH_A_PASS / 4:  # the expansion had flattered it
                self.expansions, self.converged = expansions, True
                return lattice.contenders(best, self._crossings)
            best = rival

    def evaluate(self, setting: Setting, guess: list[Guess]) -> Candidate:
        """The marginal ELBO's optimum for a setting, under the current expansions."""
        factor = self.priors.factor(setting)
        return self._scored(setting, [self._solve(k, factor, own) for k, own in enumerate(guess)])

    def polish(self, start: Candidate) -> Candidate:
        """Re-expand about a candidate's optimum until it stops gaining: Newton's method.

        A step that loses is taken again with a stiffer model, as in Levenberg and Marquardt's.
        """
        factor, trials = self.priors.factor(start.setting), list(start.posteriors)
        kept = [trial._replace(objective=-np.inf) for trial in trials]  # type: ignore[arg-type]
        stiffness, moving = np.ones(len(kept)), list(range(len(kept)))
        self.expansions = list(self.expansions)
        for _ in range(self.problem.max_steps):
            for k in moving:
                expansion = self.designs[k].expand(*(rates := trials[k].roots.rates()))
                objective = expansion.expected(*rates) - trials[k].penalty
                if objective > kept[k].objective:
                    kept[k] = trials[k]._replace(objective=objective)
                    stiffness[k] = max(stiffness[k] / 1.5, 1)
                elif np.isfinite(kept[k].objective):
                    expansion, stiffness[k] = self.expansions[k], stiffness[k] * 3
                else:
                    raise NumericalError(
                        f"the marginal ELBO is {objective}; check any hyperparameters that you set"
                    )
                self.expansions[k] = jax.device_put(replace(expansion, stiffness=stiffness[k]))
                trials[k] = self._solve(k, factor, Guess(kept[k].roots, kept[k].variance))
            self.trace.append(max([self._scored(start.setting, kept).score, *self.trace[-1:]]))
            gains = [new.objective - old.objective for new, old in zip(trials, kept, strict=True)]
            if not (moving := [k for k in moving if gains[k] >= _GAIN_TOLERANCE]):
                kept = [trials[k] if gain > 0 else kept[k] for k, gain in enumerate(gains)]
                break
        self.converged = not moving
        return self._scored(start.setting, kept)

    def deviations(self, found: Posterior) -> Float[np.ndarray, " q"]:
        """The prior standard deviation that a posterior learned for each weight."""
        return np.exp(np.log(found.variance) @ self.priors.groups / 2)

    def factors(self, candidate: Candidate) -> list[Float[np.ndarray, "p q"]]:
        """Each type's whole prior under a candidate, for standard normal weights."""
        factor, pairs = self.priors.factor(candidate.setting), (self.shares, candidate.posteriors)
        return [
            factor * share**0.5 * self.deviations(own) for share, own in zip(*pairs, strict=True)
        ]

    def _solve(self, target: int, factor: np.ndarray, guess: Guess) -> Posterior:
        own, groups = factor * np.sqrt(self.shares[target]), self.priors.groups
        tolerance = _SOLVE_TOLERANCE * min(self.cost, 10.0)
        found = marginal.solve(self.expansions[target], own, guess, self.learns, groups, tolerance)
        return jax.tree.map(np.asarray, found)

    def _scored(self, setting: Setting, found: list[Posterior]) -> Candidate:
        surprise = self.priors.surprise(setting, sum(own.roots.mean**2 for own in found))  # type: ignore[arg-type]
        score = float(sum(own.objective for own in found)) - surprise
        return Candidate(setting, found, score if np.isfinite(score) else -np.inf)

    def _first_rates(self, setting: Setting | None) -> Float[np.ndarray, "types p"]:
        """A few steps of plain EM, from an equal share of the events in each family."""
        widths, exposure, found = self.priors.widths, self.designs[0].exposure, []
        live = (exposure > 0) & (setting is None or self.priors.factor(setting).any(axis=1))
        per_event = live / np.where(live, exposure, 1)
        for design in self.designs:
            rates = per_event * (design.count + 0.5) / np.repeat(widths, widths) / len(widths)
            for _ in range(_EM_STEPS):
                # A share of an event in each column keeps empty stretches of lag above zero.
                counts = rates * design.expand(rates, rough=True).gradient
                rates = per_event * (counts + min(24.5, design.count / 4 + 0.1) / len(rates))
            found.append(rates)
        return np.array(found)

    def _expand(self, rates: Float[np.ndarray, "types p"], rough: bool) -> None:
        pairs = zip(self.designs, rates, strict=True)
        self.expansions = jax.device_put([design.expand(own, rough=rough) for design, own in pairs])

    def _recentre(self, best: Candidate, rough: bool) -> Candidate:
        if not rough:
            return self.polish(best)
        self._expand(best.rates, True)
        return self.evaluate(best.setting, best.guess)

    def _around(self, start: Candidate) -> Lattice:
        lattice = Lattice(self.evaluate, self.priors.axes)
        lattice.seen[start.setting] = start
        return lattice

    def _crossings(self, candidate: Candidate) -> Any:
        runs = self._runs()
        return tuple(
            sign_changes.crossings(own.roots, r) for own in candidate.posteriors for r in runs
        )

    def _runs(self) -> list[slice]:
        """The columns of each kernel that is a curve in the lag alone, if it pays to flip them."""
        kernels, first = self.priors.kernels, sum(self.priors.widths[:-1])
        if kernels.terms[0].size > kernels.count or self.cost * len(kernels.terms) > 10:
            return []
        starts = range(first, sum(self.priors.widths), kernels.count)
        return [slice(start, start + kernels.count) for start in starts]

    def _climb(self, lattice: Lattice, start: Candidate) -> Candidate:
        """Climb, and then again from wherever a change of sign leads to another optimum."""
        best = start = lattice.climb(start)
        for (k, own), run in itertools.product(enumerate(start.posteriors), self._runs()):
            for changed in sign_changes.flipped(own.roots, run, start.setting["cut"]):
                setting, found = (
                    start.setting.moved(branch=next(self._branches)),
                    [*start.posteriors],
                )
                found[k] = self._solve(k, self.priors.factor(setting), Guess(changed, own.variance))
                candidate = lattice.seen[setting] = self._scored(setting, found)
                distinct = self._crossings(candidate) != self._crossings(start)
                if distinct and candidate.score > start.score - 2 * NEGLIGIBLE:
                    best = best_of([best, lattice.climb(candidate)])
        return best
