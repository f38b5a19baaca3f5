"""An input through a filter: the rate that outside events, or a signal, add at each lag."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hawkax.core.compiling import namespace
from hawkax.core.linalg import stable_cholesky
from hawkax.hawkes.records.inputs import Series
from hawkax.hawkes.rows.hats import hat_values
from hawkax.hawkes.terms.base import Family, Setting, Term
from hawkax.hawkes.terms.run import Offspring, Run
from hawkax.kernels import RBF, Kernel
from hawkax.kernels.host import gram

_STEPS = 3  # between two nodes, through each of which a filter is level
_LENGTHSCALES = 2.0 ** -np.arange(0, 4.5, 0.5)
_ENDS = (0.25, 0.4, 0.6, 0.8, 1.0)  # as shares of the nodes


class Input(Term):
    """The integral of `filter(lag) * input(t - lag)`, for a filter with values at `nodes`.

    Attributes:
        envelope: the prior standard deviation of the filter's root at each node.
        covariance: of that root, on an axis that runs from 0 at the first node to 1 at the last.
    """

    name: str = eqx.field(static=True)
    series: Series = eqx.field(static=True)
    nodes: Any
    envelope: Any = 1.0
    covariance: Kernel = eqx.field(default_factory=lambda: RBF(0.25))

    _structure, _of_prior = ("nodes", "envelope"), ("covariance",)

    @property
    def size(self) -> int:
        return len(self.nodes)

    def rows(self, at: Any) -> Float[np.ndarray, "n k"]:
        return self._filtered(at, 1)

    def integral(self, at: Any) -> Float[np.ndarray, "n k"]:
        return self._filtered(at, 2)

    def factor(self) -> Float[Any, "k k"]:
        root = stable_cholesky(gram(self.covariance, np.linspace(0, 1, self.size)[:, None]))
        return namespace(self.envelope).reshape(self.envelope, (-1, 1)) * root

    @property
    def _cells(self) -> tuple[Float[np.ndarray, " cells+1"], Float[np.ndarray, "cells k"]]:
        """The lags that bound the filter's steps, and each node's weight in each step."""
        index = np.arange(self.size)
        lags = np.interp(np.arange(_STEPS * index[-1] + 1) / _STEPS, index, self.nodes)
        return lags, hat_values((lags[1:] + lags[:-1]) / 2, self.nodes)

    def _filtered(self, at: Any, order: int) -> Float[np.ndarray, "n k"]:
        lags, weights = self._cells
        sequences = None if self.series.labels is None else at.sequences
        running = self.series.running(np.asarray(at.times) - lags[:, None], sequences, order)
        return -np.diff(running, axis=0).T @ weights

    def _highest(
        self, rates: Float[np.ndarray, "... k"], sequence: int
    ) -> Float[np.ndarray, "..."]:
        """A bound on what it adds in a sequence, at these coefficients."""
        (lags, weights), (times, values) = self._cells, self.series.part(sequence)
        steps = rates @ weights.T
        if values is None:
            crowd = np.searchsorted(times, times + lags[-1], "right") - np.arange(len(times))
            return np.maximum(steps.max(axis=-1), 0) * crowd.max(initial=0)
        values = np.append(values, self.series.excess(self.series.before))
        return np.maximum(steps * values.min(), steps * values.max()) @ np.diff(lags)

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Offspring:
        """Each unit of input within reach of the run has children, as an event would."""
        (lags, weights), generations = self._cells, []
        masses = np.maximum(rates @ weights.T, 0) * np.diff(lags)
        for sequence, own, paths in run.each_sequence(self.series.labels is not None):
            clock, (times, values) = run.clocks[sequence], self.series.part(own)
            early, late = clock - lags[-1], clock + run.length
            times = times[(times > early) & (times < late)]
            if values is not None:
                totals = self.series.running(times := np.r_[early, times, late], own, 1)
            amount = len(times) if values is None else totals[-1] - totals[0]
            means = masses * (amount * paths[:, None] * run.backgrounds(rates, sequence))[..., None]
            path, types, cell = run.scatter(means, run.length / (late - early))
            if values is None:
                causes = times[run.rng.integers(max(len(times), 1), size=len(path))]
            else:
                causes = np.interp(run.rng.uniform(totals[0], totals[-1], len(path)), totals, times)
            when = causes - clock + run.rng.uniform(lags[cell], lags[cell + 1])
            children = Offspring(path, when, types, sequences=np.full(len(path), sequence))
            generations.append(children.take((when > 0) & (when <= run.length)))
        return Offspring.join(generations)


class Inputs(Family):
    """The priors of a filter: where it ends, how smooth it is, and a variance that is learned.

    Attributes:
        mean: of the signal, which is its baseline where effects may be negative.
    """

    terms: list[Input]

    def __init__(self, term: Input, mean: float) -> None:
        self.terms, self.mean = [term], mean
        self._names = f"end of {term.name}", f"scale of {term.name}"

    def signed(self) -> "Inputs":
        """With the signal counted from its mean, so that the constant is the typical drive."""
        series = replace(self.terms[0].series, baseline=self.mean, is_clipped=False)
        return Inputs(replace(self.terms[0], series=series), self.mean)

    @property
    def axes(self) -> dict[str, range]:
        return dict(zip(self._names, (range(len(_ENDS)), range(len(_LENGTHSCALES))), strict=True))

    def starts(self) -> list[dict[str, int]]:
        return [dict(zip(self._names, (len(_ENDS) - 1, len(_LENGTHSCALES) // 2 + 1), strict=True))]

    def with_prior(self, setting: Setting) -> Iterator[Input]:
        (term,), (end, scale) = self.terms, (setting[name] for name in self._names)
        envelope = term.envelope * (np.linspace(0, 1, term.size) <= _ENDS[end])
        yield replace(term, envelope=envelope, covariance=RBF(_LENGTHSCALES[scale]))

    def groups(self, weights: int) -> Float[np.ndarray, "1 q"]:
        return np.ones((1, weights))

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        (term,), end = self.terms, _ENDS[setting[self._names[0]]]
        return {self._names[0]: float(np.interp(end, np.linspace(0, 1, term.size), term.nodes))}
