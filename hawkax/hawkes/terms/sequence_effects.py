"""Sequences that differ: the gains that each one's own past implies, and draws of them.

Gains are filtered against a reference process, which stands for a typical sequence and is held
fixed. So they are a known function of the past, and a likelihood with them is an ordinary one.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hawkax.core.compiling import quick_array_jit
from hawkax.core.host import is_called_back
from hawkax.core.precision import in_float64
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.gains import Gains
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.rows.statistics import padded_size
from hawkax.hawkes.rows.unseen import Unseen
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.population import Population, Steps, filtered, gamma_like
from hawkax.hawkes.terms.run import DrawnGains

# Beyond the greatest age that was fitted, a cascade's gain halves after each of so many doublings.
LATER_PERIODS = 8


class Edges(NamedTuple):
    """Where the filter steps, in order, with each step's sequence."""

    queries: Queries
    sequences: Int[np.ndarray, " n"]
    steps: Steps


@dataclass(frozen=True, eq=False)
class SequenceEffects:
    """A population of gains, and the process that they multiply.

    Attributes:
        ages: at which each period of a sequence's life begins, after the first.
    """

    reference: FittedProcess
    population: Population
    ages: Float[np.ndarray, " periods-1"]

    @property
    def size(self) -> int:
        """The number of gains: the background's, shared or by type, and the triggering's."""
        return 1 + (len(self.reference.mix) if self.population.own else 1)

    @in_float64
    def filtered(self, history: History) -> Gains:
        """Every sequence's gains through a record."""
        plain, (queries, sequences, steps) = self._plain(history), self.edges(history)
        means, spreads = self._beliefs(steps)

        def expected(queries: Queries) -> np.ndarray:
            return plain.recorded(self.reference.immigrants, [Points(plain, queries)])[0].sum(
                axis=1
            )

        # While nothing happens, each type's share of the immigrants fails to come.
        shares = np.append(self.reference.mix if self.size > 2 else 1, 0)
        decays = np.maximum(np.einsum("nij,nj->ni", spreads, means * shares), 0)
        decays[:, -1 if history.margins is None else slice(None)] = 0  # a bin is seen whole
        means = means.copy()
        means[:, -1] *= (steps.sizes + steps.counts) ** -self.population.depletion
        return Gains(history.timeline, queries, sequences, means, decays, expected)

    def edges(self, history: History) -> Edges:
        """Where a watch opens or closes, a period begins, or an event comes."""
        history, reference = self._plain(history), self.reference
        timeline, scored = history.timeline, history.scored(fading=reference.fading)
        scored = scored.take(scored.elapsed > timeline.bases[scored.sequences])  # not a given one
        background, whole, _ = reference.causes(history, scored)
        kinds = 0 if self.size == 2 else history.types[scored.queries.stop]  # type: ignore[index]
        rates = np.zeros((len(scored), self.size))
        rates[np.arange(len(scored)), kinds] = background
        rates[:, -1] = np.maximum(whole - background, 0)
        owners, periods = np.nonzero(self.ages < timeline.lengths[:, None])
        parts = [
            (timeline.sequence(timeline.opens), timeline.opens.times),
            (scored.sequences, _when_seen(scored)),
            (owners, timeline.bases[owners] + self.ages[periods]),
            (timeline.sequence(timeline.closes), timeline.closes.times),
        ]
        sequences, times = map(np.concatenate, zip(*parts, strict=True))
        order, ends = np.lexsort((times, sequences)), np.cumsum([len(own) for own, _ in parts])

        def placed(values: Any, part: int) -> np.ndarray:
            found = np.zeros((len(times), *np.shape(values)[1:]), np.result_type(values))
            found[ends[part] - len(values) : ends[part]] = values
            return found[order]

        sequences, times = sequences[order], times[order]
        first, stop = timeline.offsets[sequences], timeline.offsets[sequences + 1]
        queries = Queries(times, first, np.searchsorted(timeline.times, times).clip(first, stop))
        one = np.ones(ends[0], int)
        is_watched = np.cumsum(placed(one, 0) - placed(one, 3)) > 0  # after each edge
        expected = np.diff(self._integrals(Points(history, queries)), axis=0, prepend=0)
        expected = np.maximum(expected, 0) * np.append(False, is_watched[:-1])[:, None]
        counts = placed(scored.weights * (whole > 0) * 1.0, 1)
        is_first = np.diff(sequences, prepend=-1) > 0
        before = np.cumsum(counts) - counts
        sizes = before - before[is_first][np.cumsum(is_first) - 1] + 1  # with the given one
        if (noise := history.reporting) is not None:  # a noisy count is worth fewer events
            worth = 1 / (1 + np.mean(noise.dispersion * noise.before) * noise.step)
            expected, counts = worth * expected, worth * counts
        steps = Steps(is_first, expected, counts, placed(rates, 1), placed(periods + 1, 2), sizes)
        return Edges(queries, sequences, steps)

    @in_float64
    def beliefs(self, history: History) -> tuple[np.ndarray, np.ndarray]:
        """The mean and relative covariance of each sequence's gains, at its window's end."""
        _, sequences, steps = self.edges(history)
        last = np.searchsorted(sequences, np.arange(len(history.timeline.lengths)), "right") - 1
        means, spreads = self._beliefs(steps)
        return means[last], spreads[last]

    def draw(
        self,
        beliefs: Any,
        ages: np.ndarray,
        sizes: np.ndarray,
        length: float,
        paths: int,
        rng: np.random.Generator,
    ) -> DrawnGains:
        """Gains through a run for sequences of these ages and sizes, from beliefs or the prior."""
        means, spreads = beliefs or (own[None] for own in self.population.prior(self.size))
        variances = spreads.diagonal(axis1=1, axis2=2)
        units = np.sqrt(np.maximum(variances, 1e-300))
        correlations = spreads / units[:, None] / units[..., None] + 1e-9 * np.eye(self.size)
        noise = rng.standard_normal((paths, *means.shape))
        normal = np.einsum("sij,psj->psi", np.linalg.cholesky(correlations), noise)
        gains = np.maximum(means * gamma_like(normal, variances), 1e-300)
        now = np.searchsorted(self.ages, ages)
        last = np.searchsorted(self.ages, ages.max() + length)
        strengths, wander = [gains[..., -1]], self.population.wander
        for period in range(now.min() + 1, last + 1):
            shocks = gamma_like(rng.standard_normal(gains.shape[:2]), wander)
            moved = np.maximum(self.population.carried(strengths[-1], period) * shocks, 1e-300)
            strengths.append(np.where(period > now, moved, strengths[-1]))
        changes, depletion = self.ages[now.min() : last], self.population.depletion
        both = gains[..., :-1], np.stack(strengths, -1)
        after_event = self.population.after_event if self.population.forgetting else None
        return DrawnGains(*both, changes, ages, sizes, depletion, after_event)

    def typical(self, draws: FittedProcess, sequences: int, events: int) -> FittedProcess:
        """Draws of the population's mean process, from draws that take that mean as known."""
        mean, spread = self.population.prior(self.size)
        independent = sequences + events * self.population.forgetting / 2
        beliefs = np.ones((1, len(mean))), spread[None] / independent
        rng = np.random.default_rng(sequences)
        gains = self.draw(beliefs, np.zeros(1), np.ones(1), 0.0, len(draws.rates), rng)
        factors = np.where(draws.is_baseline, gains.background.mT, gains.triggering)
        return replace(draws, rates=draws.rates * factors.astype(draws.rates.dtype))

    def _beliefs(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        if is_called_back():
            return filtered(jax.device_get(self.population), steps)[1:]  # type: ignore[return-value]
        padded, count = steps.padded(padded_size(len(steps.counts))), len(steps.counts)
        found = jax.device_get(quick_array_jit(filtered)(self.population, padded))
        return found[1][:count], found[2][:count]

    def _plain(self, history: History) -> History:
        """The record as the reference process reads it."""
        frame, timeline = self.reference.frame, history.timeline
        unseen = None if frame.unseen is None else Unseen.of(timeline, frame.unseen)
        unseen = history.unseen if history.reporting else unseen
        own: dict[str, Any] = {
            "ratio": None,
            "unseen": unseen,
            "detection": frame.detection,
            "_kept": {},
        }
        return replace(history, places=None, gains=None, is_rough=False, **own)

    def _integrals(self, at: Points) -> Float[np.ndarray, "n gains"]:
        """An antiderivative of what each gain multiplies. Triggering is left out if it is known."""
        immigrants = at.history.recorded(self.reference.immigrants, [at])[0]
        immigrants = immigrants if self.size > 2 else immigrants.sum(axis=1, keepdims=True)
        if not self.population.strength and not len(self.ages):
            return np.pad(immigrants, ((0, 0), (0, 1)))
        return np.hstack([immigrants, at.history.recorded(self.reference.children, [at])[0]])


def _when_seen(scored: Points) -> Float[np.ndarray, " n"]:
    """An event's time; or for a count, just before its bin ends."""
    if (margins := scored.history.margins) is None:
        return scored.elapsed
    return scored.elapsed + (1 - 1e-6) * margins[scored.queries.stop, 1]
