"""A branching ratio that moves through time, as a factor on all the kernels to a type."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

DRAWS_KEY = "log_ratio"  # under which a process's shape holds its own `logs`


@dataclass(frozen=True, eq=False)
class RatioPath:
    """The factor's logarithm in each of some even periods. Beyond them it holds its end values.

    Its prior is the process of Uhlenbeck and Ornstein (1930): a random walk that is pulled back to
    zero, with the covariance `variance * exp(-lag / timescale)`.

    Attributes:
        start, period: where the first period begins on the fit's clock, and the length of each.
        logs: one path for all the types, or one for each.
        pace_doubt: the posterior standard deviation of the logarithm of a step's size.
        resting: what the logarithm returns to after the record. It is below zero if the typical
            ratio is above 1, since growth does not last.
        doubts: the variance of each entry that was predicted from earlier events, and not fitted.
    """

    start: float
    period: float
    logs: Float[np.ndarray, "paths periods"]
    variance: float = 0.0
    timescale: float = np.inf
    pace_doubt: float = 0.0
    resting: float = 0.0
    doubts: Float[np.ndarray, "paths periods"] | None = None

    @property
    def edges(self) -> Float[np.ndarray, " periods+1"]:
        """Of the periods."""
        return self.start + self.period * np.arange(self.logs.shape[1] + 1)

    @property
    def memory(self) -> float:
        """The share of the logarithm that is left after one period."""
        return float(np.exp(-self.period / self.timescale))

    @property
    def innovation(self) -> float:
        """The variance that each period adds."""
        return self.variance * (1 - self.memory**2)

    def periods(self, times: Float[np.ndarray, "*n"]) -> Int[np.ndarray, "*n"]:
        """The period of each time."""
        return np.searchsorted(self.edges[1:-1], times)

    def factors(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n paths"]:
        """At each time."""
        return np.exp(self.logs.T[self.periods(times)])

    def periods_until(self, time: float) -> int:
        """How many further periods it takes to reach a time."""
        return max(int(np.ceil((time - self.edges[-1]) / self.period - 1e-9)), 0)

    def expected(self, logs: Any) -> Any:
        """A period after these values, beyond the record."""
        return self.resting + self.memory * (logs - self.resting)

    def continued(
        self, logs: Float[np.ndarray, "*draws paths periods"], count: int, rng: Any
    ) -> Any:
        """Some paths with `count` more periods, drawn from the prior given their last."""
        later = rng.normal(0, self.innovation**0.5, (count, *logs.shape[:-1]))
        later *= np.exp(rng.normal(0, self.pace_doubt, (1, *logs.shape[:-2], 1)))
        for k in range(count):
            later[k] += self.expected(later[k - 1] if k else logs[..., -1])
        return np.concatenate([logs, np.moveaxis(later, 0, -1)], axis=-1)

    def at(self, logs: Float[np.ndarray, "paths periods"]) -> "RatioPath":
        """With other values."""
        return replace(self, logs=logs)
