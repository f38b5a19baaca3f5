"""Maximising the marginal ELBO on a `Layout`. Given the prior, each target type stands alone."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from hawkax.core.errors import NumericalError
from hawkax.hawkes import marginal
from hawkax.hawkes.expansion import BlockedDesign, Expansion
from hawkax.hawkes.joint_prior import Choice, JointPrior
from hawkax.hawkes.layout import Rows
from hawkax.hawkes.marginal import Guess, Posterior, Roots
from hawkax.hawkes.model import Problem
from hawkax.hawkes.timeline import Queries

_TOLERANCE, _WORTH_A_MOVE, _AFFORDABLE = 0.03, 0.3, 2.0  # nats
_FIRST_STEPS, _LONG = 8, 40_000


class Target(NamedTuple):
    """One type's posterior, the expansion about it, and its objective by a pass over the events."""

    posterior: Posterior
    expansion: Expansion
    score: float
    converged: bool


class JointSearch:
    """Alternates passes over the events with solves that need none, for every type."""

    def __init__(self, problem: Problem, prior: JointPrior, choice: Choice) -> None:
        self.problem, self.prior, self.choice = problem, prior, choice
        self.targets: list[Target] = []
        self.trace: list[float] = []

    def settle(self, strength: float | None = None) -> float:
        """The objective at the best posteriors, on a new design if `strength` is given."""
        if strength is not None:
            self._build(strength)
        guesses = [_guess(t.posterior) for t in self.targets] or [*map(self._start, self._designs)]
        reusable = strength is None and self.targets
        known = [t.expansion for t in self.targets] if reusable else [None] * len(guesses)
        self.targets = [
            self._settle(k, *start) for k, start in enumerate(zip(guesses, known, strict=True))
        ]
        self.trace.append(sum(t.score for t in self.targets) - self.prior.surprise(self.choice))
        return self.trace[-1]

    def restart(self, moves: list[Choice]) -> None:
        """Keep the best of these changes to the prior, each fitted afresh."""
        best, base = (self.trace[-1], self.choice, self.targets), self.choice
        for move in moves:
            self.choice, self.targets = base | move, []
            if (score := self.settle()) > best[0]:
                best = score, self.choice, self.targets
            self.trace.pop()
        self.trace[-1], self.choice, self.targets = best

    def lengthen(self) -> None:
        """Move each end outward while that costs little: the likeliest ones clip the tail."""
        before = self.choice
        for name in [name for name in ("end", "area_end") if name in self.choice]:
            floor, last = self.trace[-1] - _AFFORDABLE, len(self.prior.options[name]) - 1
            for k in range(self.choice[name] + 1, min(self.choice[name] + 2, last) + 1):
                self._adopt(self.choice | {name: k}, floor)
        if self.choice != before:
            self.settle()

    def climb(self) -> None:
        """Move one hyperparameter at a time while expansions promise a gain and passes agree."""
        for _ in range(3):
            before, confirmed = (self.choice, self.targets), self.trace[-1]
            best = self._adopt(self.choice, -np.inf)
            for (name, values), step in itertools.product(self.prior.options.items(), (-1, 1)):
                while 0 <= (k := self.choice[name] + step) < len(values):
                    best = self._adopt(self.choice | {name: k}, best)
                    if self.choice[name] != k:
                        break
            if self.choice == before[0] or self.settle() < confirmed:
                (self.choice, self.targets), self.trace[-1] = before, confirmed
                return

    def factor(self, target: int, choice: Choice | None = None) -> np.ndarray:
        """One type's prior factor."""
        level = (self._designs[target].count + 0.5) / self.problem.timeline.duration
        return self.prior.factor(choice or self.choice, level * self.problem.background)

    def _build(self, strength: float) -> None:
        self.problem.progress("building the design")
        self._designs: list[BlockedDesign] = []  # frees the last ones first
        rows = Rows(self.prior.layout, self.problem.timeline, strength)
        exposure = np.append(0, rows.exposure())

        def fill(block: np.ndarray, queries: Queries) -> None:
            rows.at_events(queries, block[: len(queries.times), 1:])

        for target in range(self.prior.layout.types):
            self._designs.append(
                BlockedDesign(rows.of_type(target), exposure, fill, self.problem.team)
            )

    def _start(self, design: BlockedDesign) -> Guess:
        """A few steps of EM, from half the events being triggered."""
        layout, first = self.prior.layout, np.zeros(len(design.exposure))
        background, kernels = layout.split(first[1:])
        rate = (design.count + 0.5) / self.problem.timeline.duration
        background[:] = rate / 2 / len(background) * self.problem.background
        kernels[:] = 0.5 * rate / self.problem.rate / layout.masses.size / layout.masses
        kernels *= layout.nodes <= self.prior.values(self.choice)["end"]
        rates, none = first, np.zeros((len(first),) * 2)
        for _ in range(_FIRST_STEPS):
            gradient = design.expand(rates, none, rough=True).gradient
            rates = first * (rates * gradient + 0.2) / (first * design.exposure + 0.2)
        return Guess(
            Roots(np.sqrt(rates), none), np.full(len(self.prior.groups), marginal.TYPICAL_VARIANCE)
        )

    def _solve(self, expansion: Expansion, factor: np.ndarray, guess: Guess) -> Posterior:
        return jax.device_get(
            marginal.solve(expansion, factor, guess, True, self.prior.groups, _TOLERANCE / 4)
        )

    def _adopt(self, choice: Choice, best: float) -> float:
        """Take this choice if it beats the best objective so far, and return the new best."""
        self.problem.progress("choosing the prior")
        found = [
            self._solve(t.expansion, self.factor(k, choice), _guess(t.posterior))
            for k, t in enumerate(self.targets)
        ]
        total = sum(float(posterior.objective) for posterior in found) - self.prior.surprise(choice)
        if not total > best + _WORTH_A_MOVE:
            return best
        self.choice = choice
        self.targets = [t._replace(posterior=p) for t, p in zip(self.targets, found, strict=True)]
        return total

    def _settle(self, target: int, guess: Guess, expansion: Expansion | None) -> Target:
        design, factor = self._designs[target], self.factor(target)
        if expansion is None:
            for _ in range(2 if design.count > _LONG else 1):
                expansion = design.expand(*guess.roots.rates(), rough=design.count > _LONG)
                guess = _guess(self._solve(expansion, factor, guess))
            expansion = design.expand(*guess.roots.rates(), rough=design.count > _LONG)
        best, stiffness = None, 1.0
        for _ in range(self.problem.max_steps):
            stiff = eqx.tree_at(lambda e: e.stiffness, expansion, np.float64(stiffness))
            found = self._solve(stiff, factor, guess)
            if best is not None and not found.objective > best.score + _TOLERANCE:
                return best._replace(converged=True)
            exact = design.expand(*(moments := found.roots.rates()))
            score = float(exact.expected(*moments) - found.penalty)
            if best is None and not np.isfinite(score):
                raise NumericalError(
                    "the objective is not finite; check any hyperparameters that you set"
                )
            if best is None or score > best.score:
                best, expansion, guess = Target(found, exact, score, False), exact, _guess(found)
                stiffness = max(stiffness / 2, 1)
            else:  # the expansion flattered the step, so shorten it
                stiffness *= 4
        assert best is not None
        return best


def _guess(posterior: Posterior) -> Guess:
    return Guess(posterior.roots, posterior.variance)
