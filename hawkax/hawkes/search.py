"""The search over priors on one design.

Every prior is a different map onto the same nodes, so all share each pass over the events.
Candidates are ranked on the expansion, and a leader counts only once a pass has confirmed it.
"""

import itertools

import equinox as eqx
import jax
import numpy as np

from hawkax.core.errors import NumericalError
from hawkax.hawkes import marginal, signs
from hawkax.hawkes.expansion import BlockedDesign, Expansion
from hawkax.hawkes.lattice import NEGLIGIBLE, Candidate, Lattice, best_of
from hawkax.hawkes.marginal import Guess, Roots
from hawkax.hawkes.space import Setting, Space

_GAIN_TOLERANCE = 0.02  # nats
_WORTH_A_PASS = 0.5


class Search:
    """Alternate passes over the events with searches that need none.

    Attributes:
        trace: the best confirmed score after each pass.
    """

    expansion: Expansion

    def __init__(self, design: BlockedDesign, space: Space, max_steps: int) -> None:
        self.design, self.space, self.max_steps = design, space, max_steps
        self.trace: list[float] = []
        self.converged = False
        self._branches = itertools.count(1)

    def explore(self, rates: np.ndarray, setting: Setting | None) -> Candidate:
        """A confirmed leader, from first rates and, if an earlier search found one, a setting."""
        near = setting is not None
        spread, rough = np.zeros((len(rates), len(rates))), self.design.is_long
        self.expansion = jax.device_put(self.design.expand(rates, spread, rough=rough))
        variance = marginal.TYPICAL_VARIANCE if self.space.learn_variance else 1.0
        guess = Guess(Roots(np.sqrt(rates), spread), variance)
        lattice = Lattice(self.evaluate, self.space.neighbours)
        starts = self.space.corners() if setting is None else [setting]
        best = best_of(lattice.visit(start, guess) for start in starts)
        if not near:
            lattice = self._around(best := self.polish(best))
        for name, values in self.space.directions().items():
            if not near or name == "cut":
                best = lattice.sweep(best, name, values[::2] if name == "scale" else values)
        best = self._try_signs(lattice, lattice.climb(best))
        if rough:
            mean = best.posterior.roots.rates()[0]
            self.expansion = jax.device_put(self.design.expand(mean, spread, rough=True))
            lattice = self._around(best := self.evaluate(best.setting, best.guess))
            best = self._try_signs(lattice, lattice.climb(best))
        return self.polish(best)

    def contenders(self, best: Candidate, *, thorough: bool) -> list[Candidate]:
        """The candidates that matter, best first: all around the leader, or along its support."""
        while True:
            lattice = self._around(best)
            top = self._try_signs(lattice, lattice.climb(best))
            lattice.sweep(top, "cut", self.space.cuts)
            if thorough:
                lattice.fill()
            if not self.converged or lattice.best.score < best.score + _WORTH_A_PASS:
                return lattice.contenders(lattice.best)
            expansion, rival = self.expansion, self.polish(lattice.best)
            if rival.score < best.score + _WORTH_A_PASS / 4:  # the expansion had flattered it
                self.expansion, self.converged = expansion, True
                return lattice.contenders(best)
            best = rival

    def evaluate(self, setting: Setting, guess: Guess) -> Candidate:
        """The marginal ELBO's optimum for a setting, under the current expansion."""
        factor, learn = self.space.factor(setting), self.space.learn_variance
        found = jax.tree.map(np.asarray, marginal.solve(self.expansion, factor, guess, learn))
        score = float(found.objective) - self.space.surprise(setting, found.roots)
        return Candidate(setting, found, score if np.isfinite(score) else -np.inf)

    def polish(self, trial: Candidate) -> Candidate:
        """Re-expand about a candidate's optimum until it stops gaining: Newton's method.

        A step that loses is taken again with a stiffer model, as in Levenberg and Marquardt's.
        """
        kept, stiffness, self.converged = trial._replace(score=-np.inf), 1.0, False
        while len(self.trace) < self.max_steps and not self.converged:
            rates = trial.posterior.roots.rates()
            expansion = self.design.expand(*rates)
            score = float(expansion.expected(*rates) - trial.posterior.penalty)
            score -= self.space.surprise(trial.setting, trial.posterior.roots)
            if score > kept.score:
                kept, stiffness = trial._replace(score=score), max(stiffness / 1.5, 1)
            elif np.isfinite(kept.score):
                expansion, stiffness = self.expansion, stiffness * 3
            else:
                raise NumericalError(
                    f"the marginal ELBO is {score}; check any hyperparameters that you set"
                )
            stiffened = eqx.tree_at(lambda e: e.stiffness, expansion, np.float64(stiffness))
            self.expansion = jax.device_put(stiffened)
            trial = self.evaluate(kept.setting, kept.guess)
            self.trace.append(max([kept.score, *self.trace[-1:]]))
            self.converged = trial.score - kept.score < _GAIN_TOLERANCE
        return best_of([trial, kept]) if self.converged else kept

    def _around(self, start: Candidate) -> Lattice:
        lattice = Lattice(self.evaluate, self.space.neighbours)
        lattice.seen[start.setting] = start
        return lattice

    def _try_signs(self, lattice: Lattice, start: Candidate) -> Candidate:
        best, roots = start, start.posterior.roots
        for changed in signs.flipped(roots, start.setting.cut):
            setting = start.setting._replace(branch=next(self._branches))
            candidate = lattice.visit(setting, start.guess._replace(roots=changed))
            distinct = signs.crossings(candidate.posterior.roots) != signs.crossings(roots)
            if distinct and candidate.score > start.score - 2 * NEGLIGIBLE:
                best = best_of([best, lattice.climb(candidate)])
        return best
