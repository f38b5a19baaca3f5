"""The search over lag axes, supports and lengthscales, on one design.

Every candidate prior is a different map onto the same nodes, so all of them share each pass over
the events. The result is a weighted set of posteriors, not one winner.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hawkax.hawkes import marginal
from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.expansion import BlockedDesign, Expansion
from hawkax.hawkes.marginal import Posterior, Roots
from hawkax.kernels import Kernel

SCALES = range(-2, 11)  # lengthscale 2^(-scale / 2): from 2 down to 1.5 node spacings
TYPICAL_LENGTHSCALE = 0.5
NEGLIGIBLE = 4.0  # nats below the best candidate
_NEIGHBOURHOOD = 40  # most candidates to expand for the average
_GAIN_TOLERANCE = 0.01


class Setting(NamedTuple):
    """A point of the lattice. `branch` tells apart optima whose roots change sign differently."""

    warp: int
    cut: int
    scale: int
    branch: int = 0
    level: int = 0


class Candidate(NamedTuple):
    """A setting, its posterior and the score that ranks it."""

    setting: Setting
    posterior: Posterior
    score: float


@dataclass(frozen=True, eq=False)
class Space:
    """The priors on offer. A hyperparameter that the user fixed has one value.

    Attributes:
        offsets: the lag axes, from linear to the most logarithmic.
        cuts: the nodes at which the kernel may end.
        background: the background's prior mean, 0 for cascades.
        steady_lag: supports beyond this need the data's backing.
    """

    nodes: Float[np.ndarray, " g"]
    offsets: list[float]
    cuts: range
    covariance: Kernel
    learn_lengthscale: bool
    learn_variance: bool
    background: float
    steady_lag: float
    _factors: dict[tuple[int, ...], Array] = field(default_factory=dict)

    def axis(self, setting: Setting) -> LagAxis:
        """The lag axis of a setting."""
        return LagAxis(float(self.nodes[setting.cut]), self.offsets[setting.warp])

    def lengthscale(self, setting: Setting) -> float:
        """What a setting multiplies the covariance's own lengthscale by."""
        return 2 ** (-setting.scale / 2) if self.learn_lengthscale else 1.0

    def surprise(self, setting: Setting) -> float:
        """Minus the log prior of a setting, which is flat apart from these two terms."""
        beyond = max(np.log(self.nodes[setting.cut] / self.steady_lag), 0)
        roughness = np.log(self.lengthscale(setting) / TYPICAL_LENGTHSCALE)
        return 2 * beyond**2 * (len(self.cuts) > 1) + roughness**2 / 2 * self.learn_lengthscale

    def factor(self, setting: Setting) -> Array:
        """The prior factor of a setting."""
        if (key := setting[:3]) not in self._factors:
            self._factors[key] = marginal.prior_factor(
                self.covariance,
                self.lengthscale(setting),
                self.axis(setting),
                self.nodes,
                self.background,
            )
        return self._factors[key]

    def neighbours(self, setting: Setting) -> Iterator[Setting]:
        """The settings one move away."""
        moves: list[tuple[str, range, tuple[int, ...]]] = [
            ("scale", SCALES if self.learn_lengthscale else range(0), (-1, 1)),
            ("warp", range(len(self.offsets)), (-1, 1)),
            ("cut", self.cuts, (-self.cuts.step, self.cuts.step)),
        ]
        for name, allowed, steps in moves:
            for step in steps:
                if (value := getattr(setting, name) + step) in allowed:
                    yield setting._replace(**{name: value})


Evaluate = Callable[[Setting, Posterior], Candidate]


class Lattice:
    """Candidates scored so far under one expansion."""

    def __init__(
        self, evaluate: Evaluate, neighbours: Callable[[Setting], Iterable[Setting]]
    ) -> None:
        self.evaluate, self.neighbours = evaluate, neighbours
        self.seen: dict[Setting, Candidate] = {}

    @property
    def best(self) -> Candidate:
        """The candidate of highest score."""
        return _best(self.seen.values())

    def visit(self, setting: Setting, guess: Posterior) -> Candidate:
        """Score a setting, once."""
        if setting not in self.seen:
            self.seen[setting] = self.evaluate(setting, guess)
        return self.seen[setting]

    def walk(self, start: Candidate, settings: Iterable[Setting], drop: float) -> Candidate:
        """The best along a path, left once the score is `drop` below that best."""
        best = last = start
        for setting in settings:
            last = self.visit(setting, last.posterior)
            best = _best([best, last])
            if last.score < best.score - drop:
                break
        return best

    def climb(self, start: Candidate) -> Candidate:
        """Take the first move that gains, until none does."""
        while True:
            moves = (self.visit(to, start.posterior) for to in self.neighbours(start.setting))
            if (better := next((c for c in moves if c.score > start.score), None)) is None:
                return start
            start = better

    def fill(self) -> None:
        """Visit the neighbours of the candidates that matter, best first."""
        expanded: set[Setting] = set()
        while len(expanded) < _NEIGHBOURHOOD:
            rest = [c for c in self.seen.values() if c.setting not in expanded]
            if not rest or (top := _best(rest)).score < self.best.score - NEGLIGIBLE / 2:
                return
            expanded.add(top.setting)
            for setting in self.neighbours(top.setting):
                self.visit(setting, top.posterior)

    def contenders(self) -> list[Candidate]:
        """The distinct candidates that matter, best first."""
        floor, distinct = self.best.score - NEGLIGIBLE, {}
        for candidate in sorted(self.seen.values(), key=lambda c: c.score):
            if candidate.score >= floor:
                distinct[candidate.setting[:3], _crossings(candidate.posterior.roots)] = candidate
        return sorted(distinct.values(), key=lambda c: -c.score)


class Search:
    """Alternate passes over the events with searches that need none."""

    expansion: Expansion

    def __init__(self, design: BlockedDesign, space: Space, max_steps: int) -> None:
        self.design, self.space, self.max_steps = design, space, max_steps
        self.trace: list[float] = []
        self.converged = False
        self._branches = 0

    def run(self, rates: np.ndarray, setting: Setting, *, near: bool) -> list[Candidate]:
        """The contenders, from initial `rates` that are `near` the optimum or only a guess."""
        spread = np.zeros((len(rates), len(rates)))
        self.expansion = self.design.expand(rates, spread)
        variance = marginal.TYPICAL_VARIANCE if self.space.learn_variance else 1.0
        guess: Any = Posterior(Roots(np.sqrt(rates), spread), variance, *[None] * 4)  # type: ignore
        best = self.evaluate(setting, guess)
        if not near:
            best = self.polish(best)
        best = self.polish(self.survey(best))
        while True:
            lattice = Lattice(self.evaluate, self.space.neighbours)
            lattice.seen[best.setting] = best
            self.try_signs(lattice, lattice.climb(best))
            lattice.fill()
            if lattice.best.score < best.score + 0.5 or not self.converged:
                return lattice.contenders()
            expansion, rival = self.expansion, self.polish(lattice.best)
            if rival.score < best.score + 0.1:
                # The expansion flattered a distant candidate, so trust it only nearby.
                self.expansion, self.converged = expansion, True
                return [best, *(c for c in lattice.contenders() if c.score < best.score)]
            best = rival

    def evaluate(self, setting: Setting, guess: Posterior) -> Candidate:
        """The marginal ELBO's optimum for a setting, under the current expansion."""
        factor, learn = self.space.factor(setting), self.space.learn_variance
        found = marginal.solve(self.expansion, factor, guess.roots, float(guess.variance), learn)
        found = jax.tree.map(np.asarray, found)
        score = float(found.objective) - self.space.surprise(setting)
        return Candidate(setting, found, score if np.isfinite(score) else -np.inf)

    def polish(self, candidate: Candidate) -> Candidate:
        """Re-expand about a candidate's optimum until it stops moving: Newton's method."""
        reached, stride, self.converged = -np.inf, 1.0, False
        while len(self.trace) < self.max_steps and not self.converged:
            mean, covariance = candidate.posterior.roots.rates()
            expansion = self.design.expand(mean, covariance)
            value = float(expansion.expected(mean, covariance) - candidate.posterior.penalty)
            value -= self.space.surprise(candidate.setting)
            predicted = candidate.score
            overshot = not value > (reached if reached > -np.inf else predicted - 20) - 0.05
            if overshot and stride > 0.1:
                stride /= 2
                centre = self.expansion.centre + stride * (mean - self.expansion.centre)
                expansion = self.design.expand(centre, covariance)
            else:
                reached, stride, overshot = value, 1.0, False
            self.expansion = jax.device_put(expansion)
            candidate = self.evaluate(candidate.setting, candidate.posterior)
            self.trace.append(value)
            self.converged = not overshot and candidate.score - value < _GAIN_TOLERANCE
        return candidate

    def survey(self, start: Candidate) -> Candidate:
        """Walk each direction of the lattice to its end, past dips that would stop a climb."""
        lattice, space = Lattice(self.evaluate, self.space.neighbours), self.space
        best = lattice.seen[start.setting] = start
        for name, values in (
            ("scale", SCALES[::2] if space.learn_lengthscale else range(0)),
            ("cut", space.cuts),
            ("warp", range(len(space.offsets))),
        ):
            origin = best
            at = getattr(origin.setting, name)
            for path in ([v for v in values[::-1] if v < at], [v for v in values if v > at]):
                settings = (origin.setting._replace(**{name: value}) for value in path)
                best = _best([best, lattice.walk(origin, settings, drop=20)])
        return self.try_signs(lattice, lattice.climb(best))

    def try_signs(self, lattice: Lattice, start: Candidate) -> Candidate:
        """Let f change sign where the kernel dips. No path of small steps gets there."""
        roots, best = start.posterior.roots, start
        for signs in _sign_changes(roots.mean, start.setting.cut):
            self._branches += 1
            flipped = Roots(signs * roots.mean, np.outer(signs, signs) * roots.covariance)
            setting = start.setting._replace(branch=self._branches)
            candidate = lattice.visit(setting, start.posterior._replace(roots=flipped))
            distinct = _crossings(candidate.posterior.roots) != _crossings(roots)
            if distinct and candidate.score > start.score - 2 * NEGLIGIBLE:
                best = _best([best, lattice.climb(candidate)])
        return best


def weights(candidates: list[Candidate]) -> Float[np.ndarray, " k"]:
    """Posterior probabilities of the candidates."""
    scores = np.array([candidate.score for candidate in candidates])
    odds = np.exp(scores - scores.max())
    return odds / odds.sum()


def mean_rates(candidates: list[Candidate]) -> Float[np.ndarray, " p"]:
    """The posterior mean of the rates, averaged over the candidates."""
    means = [candidate.posterior.roots.rates()[0] for candidate in candidates]
    return weights(candidates) @ np.array(means)


def _best(candidates: Iterable[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


def _crossings(roots: Roots) -> int:
    """How often f changes sign between nodes where it is clearly not zero."""
    mean, variance = roots.mean[1:], roots.covariance.diagonal()[1:]
    return np.count_nonzero(np.diff(np.sign(mean[mean**2 > variance])))


def _sign_changes(mean: np.ndarray, cut: int) -> Iterator[np.ndarray]:
    """Signs that flip f after each of its deepest dips, and after all of them."""
    size = np.abs(mean[1 : cut + 2])
    walls = np.minimum(np.maximum.accumulate(size), np.maximum.accumulate(size[::-1])[::-1])
    inner = np.arange(1, len(size) - 1)
    lowest = (size[inner] < size[inner - 1]) & (size[inner] <= size[inner + 1])
    dips = inner[lowest & (size[inner] < 0.7 * walls[inner])]
    dips = dips[np.argsort(size[dips] - walls[dips])]
    # The lowest node goes with its larger neighbour, as the zero lies towards the smaller.
    flips = [
        np.where(np.arange(len(mean)) > dip + (size[dip + 1] < size[dip - 1]), -1.0, 1.0)
        for dip in dips
    ]
    yield from flips[:2]
    if len(flips) > 1:
        yield np.prod(flips, axis=0)
