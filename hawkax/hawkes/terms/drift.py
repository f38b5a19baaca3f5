"""Backgrounds that are linear between nodes in time: a drift, and a cycle."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.constraints import hyperparameter
from hawkax.core.linalg import stable_cholesky
from hawkax.hawkes.rows.hats import hat_integrals, hat_values, namespace
from hawkax.hawkes.rows.statistics import checked_nodes
from hawkax.hawkes.terms.base import Family, Instants, Setting, Term
from hawkax.hawkes.terms.run import Brood, Run
from hawkax.kernels import Kernel, Matern


class Drift(Term):
    """A background that is linear between increasing `nodes`, and holds its end values beyond.

    Its root is `sqrt(rate)` times a standard normal level plus a Gaussian process, whose
    `covariance` is on an axis that runs from 0 at the first node to 1 at the last.
    """

    nodes: Any = eqx.field(converter=hyperparameter)
    rate: Any = eqx.field(default=1.0, converter=hyperparameter)
    covariance: Kernel = eqx.field(default_factory=lambda: Matern(0.125, 0.3))

    def __check_init__(self) -> None:
        if not isinstance(self.nodes, jax.core.Tracer):
            checked_nodes(self.nodes, of_lags=False)

    @property
    def size(self) -> int:
        return len(self.nodes)

    def rows(self, at: Any) -> Float[ArrayLike, "n k"]:
        return hat_values(at.times, self.nodes)

    def integral(self, at: Any) -> Float[ArrayLike, "n k"]:
        beyond = at.times - namespace(at.times, self.nodes).clip(
            at.times, self.nodes[0], self.nodes[-1]
        )
        return hat_integrals(at.times, self.nodes) + beyond[:, None] * self.rows(at)

    def factor(self) -> Float[ArrayLike, "k 1+k"]:
        shares = (self.nodes - self.nodes[0]) / (self.nodes[-1] - self.nodes[0])
        return _factor(self.covariance, self._points(shares), self.rate)

    def _points(self, shares: Any) -> Any:
        return shares

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Brood:
        """By thinning, from the highest node that the span touches."""
        early, late = (self.integral(Instants(run.clocks + ahead)) for ahead in (0, run.length))
        masses = np.sum(np.subtract(late, early), axis=0)
        peaks = np.max(rates * (masses > 1e-12 * masses.max()), axis=-1)
        most = peaks * (run.length * len(run.clocks))
        paths, types = run.scatter(most, np.sum(rates @ masses) / max(most.sum(), 1e-300))
        times = run.rng.random(len(paths)) * run.length
        clocks, heights = times + run.rng.choice(run.clocks, len(times)), np.zeros(len(times))
        for part in (slice(k, k + 2**16) for k in range(0, len(times), 2**16)):
            rows = self.rows(Instants(clocks[part]))
            heights[part] = np.vecdot(rows, rates[paths[part], types[part]])
        return Brood(paths, times, types).take(
            run.rng.random(len(paths)) * peaks[paths, types] < heights
        )


class Cycle(Drift):
    """A background that repeats. Its `nodes` span one period, so the last is the first again.

    The covariance's distances are chords of a circle whose circumference is 1.
    """

    @property
    def size(self) -> int:
        return len(self.nodes) - 1

    def rows(self, at: Any) -> Float[ArrayLike, "n k"]:
        return _closed(hat_values(self._turns(at.times)[1], self.nodes))

    def integral(self, at: Any) -> Float[ArrayLike, "n k"]:
        turns, within = self._turns(at.times)
        whole = hat_integrals(self.nodes[-1:], self.nodes)
        return _closed(turns[:, None] * whole + hat_integrals(within, self.nodes))

    def _turns(self, times: Any) -> tuple[Any, Any]:
        turns, within = divmod(times - self.nodes[0], self.nodes[-1] - self.nodes[0])
        return turns, within + self.nodes[0]

    def _points(self, shares: Any) -> Any:
        xp, angles = namespace(shares), 2 * np.pi * shares[:-1]
        return xp.stack([xp.cos(angles), xp.sin(angles)], axis=1) / (2 * np.pi)


class Drifts(Family):
    """The priors of a drift or a cycle: a Matérn process whose variance and scale are learned."""

    terms: list[Drift]

    def __init__(self, term: Drift) -> None:
        self.terms, self.length = [term], float(np.ptp(term.nodes))
        self.kind = "periodic" if isinstance(term, Cycle) else "smooth"
        if self.kind == "smooth":  # a tail longer than the steps cannot be told from drift
            self.longest_lag = self.length / 32

    @property
    def axes(self) -> dict[str, range]:
        return {self.kind: range(6)}

    def starts(self) -> list[dict[str, int]]:
        return [{self.kind: 3}]

    def factor(self, setting: Setting) -> Float[np.ndarray, "k q"]:
        covariance = Matern(2.0 ** -setting[self.kind])
        return np.asarray(replace(self.terms[0], covariance=covariance).factor())

    def groups(self, weights: int) -> Float[np.ndarray, "1 q"]:
        return np.minimum(np.arange(weights), 1.0)[None]

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return {"drift": self.kind, "drift_scale": self.length * 2.0 ** -setting[self.kind]}


@jax.jit
def _factor(covariance: Kernel, points: Array, rate: Array) -> Array:
    return jnp.sqrt(rate) * jnp.pad(
        stable_cholesky(covariance(points)), ((0, 0), (1, 0)), constant_values=1
    )


def _closed(columns: Any) -> Any:
    """With the last column added to the first."""
    xp = namespace(columns)
    return xp.concatenate([columns[:, :1] + columns[:, -1:], columns[:, 1:-1]], axis=1)
