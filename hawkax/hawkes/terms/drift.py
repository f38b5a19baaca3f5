"""Backgrounds that are linear between nodes in time: a drift, and a cycle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.compiling import namespace
from hawkax.core.constraints import hyperparameter
from hawkax.core.linalg import stable_cholesky
from hawkax.core.memory import require_memory
from hawkax.hawkes.rows.hats import hat_integrals, hat_values, locate
from hawkax.hawkes.rows.statistics import checked_nodes
from hawkax.hawkes.terms.base import Family, Instants, Setting, Term
from hawkax.hawkes.terms.run import Offspring, Run
from hawkax.kernels import Kernel, Matern
from hawkax.kernels.host import gram


class Drift(Term):
    """A background that is linear between increasing `nodes`, and holds its end values beyond.

    Its root is `sqrt(rate)` times a standard normal level plus a Gaussian process, whose
    `covariance` is on an axis that runs from 0 at the first node to 1 at the last.

    Attributes:
        steps: further shapes at the nodes, such as jumps, each added with a standard normal weight.
    """

    nodes: Any = eqx.field(converter=hyperparameter)
    rate: Any = eqx.field(default=1.0, converter=hyperparameter)
    covariance: Kernel = eqx.field(default_factory=lambda: Matern(0.125, 0.3))
    steps: Any = eqx.field(default=None, kw_only=True)
    _structure, _of_prior = ("nodes", "steps", "times", "values"), ("rate", "covariance")

    def __check_init__(self) -> None:
        if not isinstance(self.nodes, jax.core.Tracer):
            checked_nodes(self.nodes, of_lags=False)

    @property
    def size(self) -> int:
        return len(self.nodes)

    def rows(self, at: Any) -> Float[ArrayLike, "n k"]:
        return self._hats(self._coordinate(at.times))

    def integral(self, at: Any) -> Float[ArrayLike, "n k"]:
        beyond = at.times - namespace(at.times, self.nodes).clip(
            at.times, self.nodes[0], self.nodes[-1]
        )
        return hat_integrals(at.times, self.nodes) + beyond[:, None] * self.rows(at)

    def factor(self) -> Float[ArrayLike, "k 1+k"]:
        shares = (self.nodes - self.nodes[0]) / (self.nodes[-1] - self.nodes[0])
        points = self._points(shares)
        matrix = gram(self.covariance, points.reshape(len(points), -1))
        # By way of the correlations, as variances may differ by more than the jitter allows.
        spreads = (matrix.diagonal()[:, None] + 1e-12 * matrix.max()) ** 0.5
        curve = spreads * stable_cholesky(matrix / spreads / spreads.T)
        xp, steps = namespace(curve, self.steps), [] if self.steps is None else [self.steps]
        return self.rate**0.5 * xp.hstack([xp.ones_like(curve[:, :1]), *steps, curve])

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        """Only the two hats about each time are written, unless a subclass has other rows."""
        if type(self).rows is not Drift.rows:
            return super()._fill(at, rows, column)
        (cell, x), each = locate(self._coordinate(at.times), self.nodes), np.arange(len(at))
        rows[each, column + cell] = 1 - x
        rows[each, column + (cell + 1) % self.size] += x
        return None

    def _ceiling(self, rates: Float[Array, "types k"], start: Array, end: Array) -> Array:
        return rates.max(axis=1)

    def _points(self, shares: Any) -> Any:
        return shares

    def _coordinate(self, times: Any) -> Any:
        """Where each time lies on the axis of the nodes."""
        return times

    def _hats(self, coordinates: Any) -> Float[ArrayLike, "n k"]:
        return hat_values(coordinates, self.nodes)

    def _breaks(self, start: float, end: float) -> Float[np.ndarray, " b"]:
        """Times between which the rows are linear, over at least this span."""
        return self.nodes

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Offspring:
        return thinned(self, rates, run, 1.0)


class Cycle(Drift):
    """A background that repeats. Its `nodes` span one period, so the last is the first again.

    The covariance's distances are chords of a circle whose circumference is 1.
    """

    @property
    def size(self) -> int:
        return len(self.nodes) - 1

    def integral(self, at: Any) -> Float[ArrayLike, "n k"]:
        turns, within = self._turns(at.times)
        whole = hat_integrals(self.nodes[-1:], self.nodes)
        return _closed(turns[:, None] * whole + hat_integrals(within, self.nodes))

    def _coordinate(self, times: Any) -> Any:
        return self._turns(times)[1]

    def _hats(self, coordinates: Any) -> Float[ArrayLike, "n k"]:
        return _closed(hat_values(coordinates, self.nodes))

    def _breaks(self, start: float, end: float) -> Float[np.ndarray, " b"]:
        first, last = self._turns(np.array([start, end]))[0]
        require_memory(
            8 * (last - first) * self.size,
            f"{last - first:.3g} turns of a cycle",
            "shorten the span",
        )
        return np.add.outer(np.ptp(self.nodes) * np.arange(first, last + 1), self.nodes[1:]).ravel()

    def _turns(self, times: Any) -> tuple[Any, Any]:
        turns, within = divmod(times - self.nodes[0], self.nodes[-1] - self.nodes[0])
        return turns, within + self.nodes[0]

    def _points(self, shares: Any) -> Any:
        xp, angles = namespace(shares), 2 * np.pi * shares[:-1]
        return xp.stack([xp.cos(angles), xp.sin(angles)], axis=1) / (2 * np.pi)


class Drifts(Family):
    """The priors of a shape: a Matérn process whose variance and scale are learned, plus steps.

    The axis "jumps" is how many of the `jumps` are taken, each at `jump_penalty` nats. Each
    has two nodes of its own, `width` to either side.
    """

    terms: list[Drift]

    def __init__(
        self,
        term: Drift,
        jumps: Any = (),
        width: float = 0.0,
        jump_penalty: float = 0.0,
        kind: str = "",
    ) -> None:
        nodes, self.jumps = np.asarray(term.nodes), np.asarray(jumps)
        self.jump_penalty = jump_penalty
        sides = np.append(self.jumps - width / 2, self.jumps + width / 2)
        clear = np.abs(nodes[1:-1, None] - self.jumps[None]).min(axis=1, initial=np.inf) > width
        nodes = np.union1d(
            np.append(nodes[[0, -1]], nodes[1:-1][clear]), sides.clip(*nodes[[0, -1]])
        )
        nodes = nodes[np.diff(nodes, append=np.inf) > 1e-6 * width]  # two jumps may share a side
        self.terms, self.length = [replace(term, nodes=nodes)], float(np.ptp(nodes))
        self.kind = kind or ("periodic" if isinstance(term, Cycle) else "smooth")
        # A tail longer than the steps cannot be told from drift. Allowed one, the drift wins by
        # more, and intervals on slow triggering cover less often.
        if self.kind == "smooth":
            self.longest_lag = self.length / 32

    @property
    def axes(self) -> dict[str, range]:
        scales = range(3 if self.kind == "response" else 6 + (self.terms[0].size > 48))
        return {self.kind: scales, "jumps": range(len(self.jumps) + 1)}

    def starts(self) -> list[dict[str, int]]:
        """With every jump; and, as their rival, with a rough curve alone."""
        rough = {self.kind: self.axes[self.kind][-2], "jumps": 0}
        return [{self.kind: 2, "jumps": len(self.jumps)}] + [rough] * bool(len(self.jumps))

    def with_prior(self, setting: Setting) -> Iterator[Drift]:
        term, taken = self.terms[0], np.sort(self.jumps[: setting["jumps"]])
        stretch = np.searchsorted(taken, term.nodes[: term.size])
        stretch = stretch % max(len(taken), 1) if isinstance(term, Cycle) else stretch
        steps = 0.7 * (stretch[:, None] == np.arange(len(self.jumps) + 1)[None]) * stretch.any()
        yield replace(term, covariance=Matern(2.0 ** -setting[self.kind]), steps=steps)

    def groups(self, weights: int) -> Float[np.ndarray, "1 q"]:
        """The level and the steps keep their variance, unless only a map's few changes are left."""
        fixed = len(self.jumps) + 2 if weights > self.terms[0].size else 1
        return (np.arange(weights) >= fixed)[None].astype(float)

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        """A drift's scale has a flat prior, which costs log 2 for each halving.

        Its variance is chosen and not summed over. Twice the features pin that down by half as
        much again. Without this, a rough drift follows the swells of slow triggering.
        """
        return self.jump_penalty * setting["jumps"] + 1.5 * np.log(2) * setting.get("smooth", 0)

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        found = {"drift": self.kind, "drift_scale": self.length * 2.0 ** -setting[self.kind]}
        return found | {"jumps": setting["jumps"] or None}


class HiddenRates(Drifts):
    """The priors of a rate that changes within a few of its many nodes."""

    def __init__(self, term: Drift) -> None:
        super().__init__(term)
        self.longest_lag = self.length / (term.size - 1) / 3

    @property
    def axes(self) -> dict[str, range]:
        return {"smooth": range(2, 8), "jumps": range(1)}

    def starts(self) -> list[dict[str, int]]:
        return [{"smooth": 6, "jumps": 0}]

    def with_prior(self, setting: Setting) -> Iterator[Drift]:
        term = self.terms[0]
        covariance = Matern(2.0 ** -setting["smooth"], nu=0.5)
        yield replace(term, covariance=covariance, steps=np.zeros((term.size, 1)))

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return float(np.log(len(self.axes["smooth"])))


def thinned(
    term: Term, rates: Float[np.ndarray, "paths types k"], run: Run, ceiling: float
) -> Offspring:
    """The events of a term whose rows sum to at most `ceiling`, by thinning its highest rate."""
    early, late = (term.integral(Instants(run.clocks + ahead)) for ahead in (0, run.length))
    masses = np.sum(np.subtract(late, early), axis=0)
    peaks = ceiling * np.max(rates * (masses > 1e-12 * masses.max()), axis=-1)
    most = peaks * (run.length * run.backgrounds(rates))
    share = np.sum(rates @ masses) / max(peaks.sum() * run.length * len(run.clocks), 1e-300)
    found = run.immigrants(rates, *run.scatter(most, share))
    paths, types = found.paths, found.types
    clocks, heights = found.times + run.clocks[found.sequences], np.zeros(len(paths))
    for part in (slice(k, k + 2**16) for k in range(0, len(paths), 2**16)):
        heights[part] = np.vecdot(
            term.rows(Instants(clocks[part])), rates[paths[part], types[part]]
        )
    return found.take(run.rng.random(len(paths)) * peaks[paths, types] < heights)


def _closed(columns: Any) -> Any:
    """With the last column added to the first."""
    xp = namespace(columns)
    return xp.concatenate([columns[:, :1] + columns[:, -1:], columns[:, 1:-1]], axis=1)
