"""Refitting with what the residuals hint at, and keeping it if the evidence pays for it."""

from typing import Any, NamedTuple

import jax
import numpy as np
import paramax

from hawkax.core.blocks import padded_rows
from hawkax.gp import structure
from hawkax.gp.learning import Learned, Model, in_numpy, learn
from hawkax.gp.propagation import Data, Settings
from hawkax.gp.sized import Sized
from hawkax.gp.structure import Column, NoiseCurve
from hawkax.kernels.base import Kernel, Product
from hawkax.kernels.host import Rows
from hawkax.kernels.periodic import Periodic
from hawkax.kernels.stationary import RBF

_MOST_PARTS, _NOISE_ROUNDS = 3, 3


class Extension(NamedTuple):
    """What every refit shares. `search` holds the last arguments of `learn`."""

    points: Rows
    values: Column
    mean: float
    seed: int
    settings: Settings
    search: tuple[Any, ...]

    def with_parts(self, found: Learned, data: Data) -> Learned:
        """With a season or a shorter scale added to the kernel, while one helps."""
        for _ in range(_MOST_PARTS):
            (kernel, likelihood), before = found.model, found
            for parts, price in structure.further_parts(self.points, *self._left_out(found)):
                starts = [(_periods_held(kernel + part), likelihood) for part in parts]
                if _gain(tried := self._learn(starts, data), before) > price:
                    found = tried
                    break
            if found is before:
                break
        return found

    def with_noise(
        self, found: Learned, data: Data, is_forced: bool
    ) -> tuple[Learned, NoiseCurve | None]:
        """With a scale of noise that varies smoothly, which is learned in turn with the rest."""
        tried, factors = found, np.ones(len(self.points))
        kernel, likelihood = found.model[0], Sized(found.model[1])
        for k in range(_NOISE_ROUNDS):
            misses = self._left_out(tried)[0]
            curve, promise, price = structure.noise_curve(self.points, misses, factors, self.seed)
            if not (k or promise > 0 or is_forced):
                return found, None
            factors, rows = curve(self.points), padded_rows(len(self.points))[0]
            pairs = jax.device_put(np.column_stack([self.values, factors])[rows])
            tried = self._learn([(_periods_held(kernel), likelihood)], data._replace(y=pairs))
            kernel, likelihood = tried.model  # type: ignore[assignment]
        return (tried, curve) if is_forced or _gain(tried, found) > price else (found, None)

    def _left_out(self, found: Learned) -> tuple[Column, Column]:
        return structure.left_out(found.posterior, len(self.points), self.mean)

    def _learn(self, starts: list[Model], data: Data) -> Learned:
        return learn(list(map(in_numpy, starts)), data, self.settings, *self.search)


def _gain(tried: Learned, before: Learned) -> float:
    return float(tried.trace[-1] - before.trace[-1]) if tried.converged else -np.inf


def _periods_held(kernel: Kernel) -> Kernel:
    """The evidence is far too sharp in a period for one search to move it with the rest."""

    def is_season(part: Any) -> bool:
        return isinstance(part, Product) and isinstance(part.left, Periodic)

    def held(part: Any) -> Any:
        if not is_season(part):
            return part
        season, period = part.left, paramax.non_trainable(np.asarray(part.left.period))
        change = RBF(
            *(paramax.non_trainable(np.asarray(own)) for own in (part.right.lengthscale, 1.0))
        )
        return Periodic(period, season.smoothness, season.variance, season.column) * change

    return jax.tree.map(held, kernel, is_leaf=is_season)
