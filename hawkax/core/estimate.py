"""A quantity with its uncertainty."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory

_CHUNK = 2048


class Estimate:
    """A number or array, with draws from its posterior or sampling distribution.

    Attributes:
        mean: the posterior mean, or the maximum-likelihood estimate.
    """

    mean: Any

    def __init__(
        self,
        mean: Any,
        draw: Callable[[slice], Float[np.ndarray, "draws k"]],
        *,
        is_mode: bool = False,
    ) -> None:
        # `draw` gives the draws for a slice of the flattened entries, so that a long array
        # costs memory only when all its draws are asked for.
        self.mean = np.asarray(mean, float)[()]
        self._draw, self._is_mode = draw, is_mode

    @classmethod
    def scalar(
        cls, mean: Any, draws: Float[np.ndarray, " draws"], *, is_mode: bool = False
    ) -> "Estimate":
        """An estimate of one number."""
        return cls(mean, lambda _: draws[:, None], is_mode=is_mode)

    @property
    def draws(self) -> Float[np.ndarray, "draws ..."]:
        """The draws, along the first axis. They are joint across all estimates of one fit."""
        return self._reduce(lambda draws: draws)

    @property
    def std(self) -> Any:
        """The posterior standard deviation, or the standard error."""
        return self._reduce(lambda draws: draws.std(axis=0))

    @property
    def mode(self) -> Any:
        """The mode of the Gamma distribution of this mean and variance, or the estimate itself.

        It is 0 wherever the standard deviation exceeds the mean, and mirrored for a negative mean.
        """
        if self._is_mode:
            return self.mean
        size = np.abs(self.mean)
        return np.sign(self.mean) * np.maximum(size - self.std**2 / np.where(size > 0, size, 1), 0)

    def quantile(self, q: Any) -> Any:
        """Pointwise quantiles. An array of levels becomes the first axis."""
        return self._reduce(lambda draws: np.quantile(draws, levels(q), axis=0))

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """The central (lower, upper) interval that holds `level` of the probability."""
        lower, upper = self.quantile(central(level))
        return lower, upper

    def __repr__(self) -> str:
        if self.mean.ndim:
            return f"<Estimate of shape {self.mean.shape}>"
        return in_words(self)

    def _reduce(self, statistic: Callable[[np.ndarray], np.ndarray]) -> Any:
        starts = range(0, max(self.mean.size, 1), _CHUNK)
        parts = (statistic(self._draw(slice(k, k + _CHUNK))) for k in starts)
        first, remedy = next(parts), "ask for fewer at once, or only for the mean and interval"
        require_memory(2 * first.size * len(starts), f"drawing {self.mean.size:,} values", remedy)
        flat = np.concatenate([first, *parts], -1)
        return flat.reshape(flat.shape[:-1] + self.mean.shape)[()]


class Normal(NamedTuple):
    """The mean and variance of a number, or of each entry of an array."""

    mean: Any
    variance: Any

    @property
    def std(self) -> Any:
        """The standard deviation, or the standard error."""
        return self.variance**0.5

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """The central (lower, upper) interval that holds `level` of the probability."""
        half = NormalDist().inv_cdf(central(level)[1]) * self.std
        return self.mean - half, self.mean + half


def in_words(number: Estimate | Normal) -> str:
    """One number's mean and interval."""
    return "{:.4g} (90% interval {:.4g} to {:.4g})".format(number.mean, *number.interval())


def levels(q: Any) -> Float[np.ndarray, "..."]:
    """`q` as an array of probabilities."""
    array = np.asarray(q, float)
    if not np.all((array >= 0) & (array <= 1)):
        raise InputError(f"a quantile must be between 0 and 1, not {q}")
    return array


def central(level: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}")
    return (1 - level) / 2, (1 + level) / 2
