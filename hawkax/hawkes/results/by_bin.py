"""Simulation of counts one bin at a time, at a cost that does not grow with the counts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaincinv, ndtr

from hawkax.hawkes.records.bins import SLICES
from hawkax.hawkes.records.reporting import LEAST_FACTOR, Reporting
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.run import DrawnGains, Offspring

MAX_COUNT = 10**15  # below which counts are exact as floats


class BinsToCome(NamedTuple):
    """Bins of one `step` that follow each sequence, of which the last may be cut short.

    Attributes:
        edges: counted from each window's end.
        clocks: those ends, on the fit's clock.
    """

    step: float
    edges: Float[np.ndarray, " bins+1"]
    clocks: Float[np.ndarray, " sequences"]

    @classmethod
    def of(cls, step: float, horizon: float, clocks: np.ndarray) -> "BinsToCome":
        """Up to a horizon."""
        count = max(int(np.ceil(horizon / step - 1e-6)), 1)
        return cls(step, np.append(step * np.arange(count), horizon), clocks)

    @property
    def middles(self) -> Float[np.ndarray, " bins"]:
        """Of whole bins."""
        return self.edges[:-1] + self.step / 2

    def inherited(self, process: FittedProcess, history: History) -> list[Float[np.ndarray, "n k"]]:
        """Each term's mean rows in each bin of each sequence, were no more events to come."""
        timeline, count = history.timeline, len(self.middles)
        ends, sides = (
            timeline.bases + timeline.lengths,
            (timeline.offsets[:-1], timeline.offsets[1:]),
        )

        def at(ahead: np.ndarray, method: Any) -> np.ndarray:
            queries = Queries(
                np.add.outer(ahead, ends).ravel(), *(np.tile(a, count) for a in sides)
            )
            return np.vstack([method(part) for part in Points(history, queries).chunks()])

        if process.frame.reporting is not None:
            return [np.maximum(at(self.middles, term.rows), 0) for term in process.terms]
        spans = (
            at(self.edges[:-1] + self.step, t.integral) - at(self.edges[:-1], t.integral)
            for t in process.terms
        )
        return [np.maximum(own, 0) / self.step for own in spans]

    def gains(self, effects: DrawnGains | None, drift: Any, ratio: Any) -> tuple[Any, Any]:
        """On the background and on the triggering, from draws of whichever of these there are."""
        background: Any = 1.0
        triggering: Any = 1.0
        if effects is not None:
            background, triggering = effects.background[:, None], effects.triggering[:, None, :, :1]
        if drift is not None:
            steps = np.minimum(self.middles / self.edges[-1], 1 - 1e-9) * drift.shape[1]
            background = background * drift[:, steps.astype(int), None, None]
        if ratio is not None:
            path, logs = ratio
            periods = path.periods(np.add.outer(self.middles, self.clocks))
            triggering = triggering * np.exp(np.moveaxis(logs[..., periods], 1, -1))
        return background, triggering

    def weights(self, process: FittedProcess) -> Float[np.ndarray, "draws lags types sources"]:
        """The children that an event has in its own bin, and in each of the next."""
        reach = process.kernels[0][0]._reach / self.step
        lags = self.step * np.arange(min(int(reach) + 2, len(self.middles)))
        curves = (term._curve(rates) for term, rates in process.kernels)
        if process.frame.reporting is not None:
            return np.stack([curve(lags).mT * self.step for curve in curves], axis=-1)
        places = self.step * (np.arange(SLICES) + 0.5) / SLICES
        totals = (
            sum(curve.integral(lags + place) for place in places) / SLICES for curve in curves
        )
        return np.stack([np.diff(own, prepend=0).mT for own in totals], axis=-1)


def simulated(
    process: FittedProcess,
    bins: BinsToCome,
    rows: list[np.ndarray],
    gains: tuple[Any, Any],
    limit: float,
    rng: np.random.Generator,
) -> Int[np.ndarray, "draws bins sequences types"]:
    """Counts under each of some draws. A draw ceases once its total has passed the `limit`.

    Args:
        rows: as `BinsToCome.inherited` gives them.
        gains: on the background and on the triggering, in shapes that broadcast to the result's.
    """
    shape = len(process.rates), len(bins.middles), len(bins.clocks), len(process.mix)
    first, reporting = len(process.backgrounds), process.frame.reporting
    immigrants, children = np.zeros(shape), np.zeros(shape)
    for k, ((_, rates), own) in enumerate(zip(process.blocks, rows, strict=True)):
        total = immigrants if k < first else children
        total += bins.step * (own @ rates.mT).reshape(shape)
    immigrants *= gains[0]
    strengths, weights = np.broadcast_to(gains[1], shape), bins.weights(process)
    found, totals = np.zeros(shape, np.int64), np.zeros(len(process.rates))
    for k, share in enumerate(np.diff(bins.edges) / bins.step):
        goes_on = (totals <= limit)[:, None, None]
        means = goes_on * np.minimum(immigrants[:, k] + strengths[:, k] * children[:, k], MAX_COUNT)
        if reporting is None:
            parents = counts = _with_descendants(means, strengths[:, k], weights[:, 0], limit, rng)
        else:
            factors = reporting.factors(bins.clocks + bins.edges[k])[None, :, None]
            noise = _noise(reporting, means.shape, rng)
            counts = rng.poisson(np.minimum(means * factors * noise, MAX_COUNT))
            parents = np.where(factors < LEAST_FACTOR, means, counts / factors)
        found[:, k] = counts if share > 1 - 1e-6 else rng.binomial(counts, share)
        totals += found[:, k].sum(axis=(1, 2))
        later = children[:, k + 1 : k + weights.shape[1]]
        later += parents[:, None] @ weights[:, 1 : 1 + later.shape[1]].mT
    return found


def spread(counts: np.ndarray, edges: np.ndarray, rng: np.random.Generator) -> Offspring:
    """The events of simulated counts, each at a random time in its bin."""
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    paths, bins, sequences, types = np.unravel_index(cells, counts.shape)
    return Offspring(paths, rng.uniform(edges[bins], edges[bins + 1]), types, sequences=sequences)


def _with_descendants(
    means: np.ndarray, strengths: np.ndarray, weights: np.ndarray, limit: float, rng: Any
) -> np.ndarray:
    """Poisson counts, and every generation that they have within their bin."""
    total = new = rng.poisson(means)
    while new.any():
        goes_on = total.sum(axis=(1, 2), keepdims=True) <= limit
        new = rng.poisson(goes_on * np.minimum(strengths * (new @ weights.mT), MAX_COUNT))
        total = total + new
    return total


def _noise(reporting: Reporting, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Gamma factors of mean 1. The types' are tied by a Gaussian copula, if they are correlated."""
    dispersion, shared = reporting.dispersion[None, None], reporting.correlation
    if not shared:
        return rng.gamma(1 / dispersion, dispersion, shape)
    normal = shared**0.5 * rng.standard_normal((*shape[:-1], 1))
    normal = normal + (1 - shared) ** 0.5 * rng.standard_normal(shape)
    return dispersion * gammaincinv(1 / dispersion, ndtr(normal.clip(-8, 8)))
