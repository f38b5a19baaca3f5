"""The marks of new events: those that were fitted, with an exponential tail that can pass them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.terms.fitted import FittedProcess

_TAIL, _FEWEST, _MOST, _FEWEST_VALUES = 0.1, 20, 1000, 6
# Of the excesses' standard deviation over their mean: 0.58 if they are uniform, 1 if exponential.
_LIGHTEST, _HEAVIEST = 0.7, 2.0


class _Law(NamedTuple):
    """One type's sorted marks. From position `body` on they are geometric, in steps of `step`.

    Attributes:
        scales: the mean excess in that tail, for each path. For magnitudes this is the law of
            Gutenberg and Richter (1944), and a scale is 1 / (b log 10).
    """

    pool: Float[np.ndarray, " n"]
    body: int
    step: float
    scales: Float[np.ndarray, " paths"]

    @classmethod
    def of(cls, pool: np.ndarray, paths: int, rng: np.random.Generator | None) -> "_Law":
        size = min(int(np.clip(_TAIL * len(pool), _FEWEST, _MOST)), len(pool))
        top = (pool := np.sort(pool))[np.searchsorted(pool, pool[-size]) :]
        if len(top) >= _FEWEST and len(steps := np.diff(np.unique(top))) >= _FEWEST_VALUES:
            excess, step = top - top[0], float(steps.min())
            if _LIGHTEST < excess.std() / (excess.mean() + step / 2) < _HEAVIEST:
                doubt = np.ones(paths) if rng is None else rng.gamma(len(top), 1 / len(top), paths)
                scale = step / np.log1p(step / excess.mean())
                return cls(pool, len(pool) - len(top), step, scale / doubt)
        return cls(pool, len(pool), 1.0, np.zeros(paths))

    def from_up(self, mark: float, paths: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The chance of this mark or a larger one."""
        below = np.searchsorted(self.pool, mark - 1e-9 * abs(mark))
        if below <= self.body and (below < self.body or self.body == len(self.pool)):
            return np.full(len(paths), 1 - below / len(self.pool))
        steps = max(np.ceil((mark - self.pool[self.body]) / self.step - 1e-6), 0)
        return (1 - self.body / len(self.pool)) * np.exp(-steps * self.step / self.scales[paths])

    def at(self, rarities: Float[np.ndarray, " n"], paths: Int[np.ndarray, " n"]) -> np.ndarray:
        """The inverse of `from_up`."""
        count = len(self.pool)
        index = np.minimum(((1 - rarities) * count).astype(int), count - 1)
        marks, far = self.pool[index], index >= self.body
        if far.any():
            excess = self.scales[paths[far]] * np.log((1 - self.body / count) / rarities[far])
            marks[far] = self.pool[self.body] + self.step * (np.maximum(excess, 0) // self.step)
        return marks


class Marks(NamedTuple):
    """The law of each type's marks on each path, up to the `largest` that is possible."""

    laws: list[_Law]
    largest: float

    @classmethod
    def of(
        cls, process: FittedProcess, paths: int, rng: Any = None, largest: float = np.inf
    ) -> "Marks | None":
        """If the process has marks. With `rng`, each path draws its tail from the posterior."""
        if not process.frame.marked:
            return None
        pools = [term.typical_marks for term in process.kernels.terms]
        if largest < (seen := max(pool.max() for pool in pools)):
            raise InputError(f"max_mark is {largest:g}, below the largest fitted mark, {seen:g}")
        return cls([_Law.of(pool, paths, rng) for pool in pools], largest)

    def take(self, paths: slice) -> "Marks":
        """For some of the paths."""
        return self._replace(laws=[law._replace(scales=law.scales[paths]) for law in self.laws])

    @property
    def end(self) -> float:
        """The mark above which there is no chance of any."""
        ends = (np.inf if law.scales.any() else law.pool[-1] for law in self.laws)
        return float(min(max(ends), self.largest))

    def draw(
        self, types: np.ndarray, paths: np.ndarray, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """A mark for each event, and the chance of one as large."""
        marks, ranks = np.zeros(len(types)), 1 - rng.random(len(types))
        for law, own in self._by_type(types):
            beyond = self._beyond(law, paths[own])
            marks[own] = law.at(beyond + (1 - beyond) * ranks[own], paths[own])
        return marks, ranks

    def from_up(self, mark: float, types: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """For each event, the chance that it would be given this mark or a larger one."""
        found = np.zeros(len(types))
        for law, own in self._by_type(types):
            beyond = self._beyond(law, paths[own])
            found[own] = np.maximum(law.from_up(mark, paths[own]) - beyond, 0) / (1 - beyond)
        return found

    def effective(self, marks: np.ndarray, types: np.ndarray) -> Float[np.ndarray, " n"]:
        """Marks as they count for triggering: up to one ten times rarer than the largest fitted.

        Nothing is known of their effect beyond, and an unbounded one can have no finite mean.
        """
        return np.minimum(
            marks,
            np.array([law.pool[-1] + np.log(10) * law.scales.mean() for law in self.laws])[types],
        )

    def _beyond(self, law: _Law, paths: np.ndarray) -> Any:
        if self.largest == np.inf or not law.scales.any():
            return 0.0
        return law.from_up(self.largest + law.step / 1000, paths)

    def _by_type(self, types: np.ndarray) -> list[tuple[_Law, np.ndarray]]:
        return [(self.laws[k], np.flatnonzero(types == k)) for k in np.unique(types)]
