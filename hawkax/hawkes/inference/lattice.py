"""Walking a lattice of scored candidates, and averaging over them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.inference.solve import Guess, Posterior
from hawkax.hawkes.terms.base import Setting

NEGLIGIBLE = 4.0  # nats below the best candidate
_HOPELESS = 12.0


class Candidate(NamedTuple):
    """A setting, each type's posterior under it, and the score that ranks it.

    Besides the priors' axes, a setting may have a "branch", which tells apart optima of one prior
    whose roots change sign differently.
    """

    setting: Setting
    posteriors: list[Posterior]
    score: float

    @property
    def guess(self) -> list[Guess]:
        """These posteriors as the start of another solve."""
        return [Guess(own.latent, own.variance) for own in self.posteriors]

    @property
    def rates(self) -> list[Float[np.ndarray, " p"]]:
        """The posterior means, of each type's own columns."""
        return [own.latent.mean**2 + own.latent.covariance.diagonal() for own in self.posteriors]


class Lattice:
    """The candidates scored so far by one objective."""

    def __init__(
        self,
        evaluate: Callable[[Setting, list[Guess]], Candidate],
        axes: dict[str, range],
        allows: Callable[[Setting], bool],
    ) -> None:
        self.evaluate, self.axes, self.allows = evaluate, axes, allows
        self.seen: dict[Setting, Candidate] = {}

    @property
    def best(self) -> Candidate:
        """The candidate of highest score."""
        return best_of(self.seen.values())

    def visit(self, setting: Setting, guess: list[Guess]) -> Candidate:
        """Score a setting, once."""
        if not self.allows(setting):
            return Candidate(setting, [], -np.inf)
        if setting not in self.seen:
            self.seen[setting] = self.evaluate(setting, guess)
        return self.seen[setting]

    def sweep(self, start: Candidate, name: str, values: range) -> Candidate:
        """The best along one field, going both ways past dips that would stop a climb."""
        best, at = start, start.setting[name]
        for path in ([v for v in values[::-1] if v < at], [v for v in values if v > at]):
            last = start
            for value in path:
                last = self.visit(start.setting.moved(**{name: value}), last.guess)
                best = best_of([best, last])
                if last.score < best.score - _HOPELESS:
                    break
        return best

    def climb(self, start: Candidate) -> Candidate:
        """Go along each axis in turn for as long as that gains, until none does."""
        while True:
            before = start
            for name, values in self.axes.items():
                for step in (-values.step, values.step):
                    while (to := start.setting[name] + step) in values:
                        moved = self.visit(start.setting.moved(**{name: to}), start.guess)
                        if not moved.score > start.score:
                            break
                        start = moved
            if start is before:
                return start

    def fill(self, most: int) -> None:
        """Visit the neighbours of up to `most` candidates that matter, best first."""
        expanded: set[Setting] = set()
        while len(expanded) < most:
            rest = [c for c in self.seen.values() if c.setting not in expanded]
            if not rest or (top := best_of(rest)).score < self.best.score - NEGLIGIBLE / 2:
                return
            expanded.add(top.setting)
            for name, values in self.axes.items():
                for to in (top.setting[name] - values.step, top.setting[name] + values.step):
                    if to in values:
                        self.visit(top.setting.moved(**{name: to}), top.guess)

    def contenders(self, leader: Candidate, signs: Callable[[Candidate], Any]) -> list[Candidate]:
        """`leader` and the distinct candidates not far below it, best first."""
        distinct = {}
        for candidate in sorted([*self.seen.values(), leader], key=lambda c: c.score):
            if leader.score - NEGLIGIBLE <= candidate.score <= leader.score:
                distinct[candidate.setting.moved(branch=0), signs(candidate)] = candidate
        return sorted(distinct.values(), key=lambda c: -c.score)


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    """The candidate of highest score."""
    return max(candidates, key=lambda candidate: candidate.score)


def weights(candidates: Iterable[Candidate]) -> Float[np.ndarray, " k"]:
    """Posterior probabilities of the candidates.

    A search tries most priors at the likeliest ends of the kernel, so a plain sum would overrate
    those. So each end weighs as much as its best candidate, which nearly doubles how often the
    interval on an explosive ratio covers.
    """
    scores, cuts = np.array([(each.score, each.setting["cut"]) for each in candidates]).T
    odds, cuts = np.exp(scores - scores.max()), cuts.astype(int)
    np.maximum.at(best := np.zeros(cuts.max() + 1), cuts, odds)
    odds *= best[cuts] / np.bincount(cuts, odds)[cuts]
    return odds / odds.sum()
