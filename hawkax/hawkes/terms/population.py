"""The population from which sequences draw their effects, and the filter that follows one of them.

A sequence has a gain on its background, for all types or for each, and one on its triggering. The
filter keeps their means g and their covariance R relative to those means. It is the point-process
filter of Eden et al. (2004), in a form that is exact for one gain with a Gamma distribution.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkax.core.compiling import namespace


class Population(NamedTuple):
    """The prior of a sequence's gains. Each variance is relative to the squared mean.

    The triggering's gain is steady within each period of a sequence's life. Between two periods,
    its logarithm keeps the share `memory` of its distance from the `profile`. The
    triggering is also multiplied by the sequence's size so far, to the power `-depletion`, as those
    who might still be reached run out (Rizoiu et al., 2018).

    Attributes:
        shared, own: the variance of the background's gain that the types share, and that each has
            besides.
        strength: the variance of the triggering's gain at first.
        wander: what is added to that as each period ends.
        profile: the logarithm of the triggering's typical gain in each period.
        forgetting: the rate, for each event, at which the background's gains are drawn back to
            their prior. Above 0, they wander within a sequence as an autoregression.
    """

    shared: Any
    own: Any
    strength: Any
    wander: Any
    memory: Any
    depletion: Any
    profile: Float[Any, " periods"]
    forgetting: Any = 0.0

    def prior(self, size: int) -> tuple[Float[Any, " gains"], Float[Any, "gains gains"]]:
        """The mean and the relative covariance of so many gains, as a sequence begins."""
        xp, is_background = namespace(*self), np.arange(size) < size - 1
        variances = xp.where(is_background, self.own, self.strength)
        shared = self.shared * np.outer(is_background, is_background)
        return xp.exp(self.profile[0] * ~is_background), xp.diag(variances) + shared

    def carried(self, gain: Any, period: Any) -> Any:
        """The triggering's expected gain in a period, from its gain in the one before."""
        xp = namespace(gain, self.profile)
        before, now = (self.profile[k] for k in (period - 1, period))
        return xp.exp(now + self.memory * (xp.log(gain) - before))

    def after_event(
        self, gains: Float[np.ndarray, "n #types"], rng: np.random.Generator
    ) -> Float[np.ndarray, "n #types"]:
        """Draws of the background's gains, from those before an event. They stay log-normal."""
        shared, whole = np.log1p([self.shared, self.shared + self.own])
        noise = rng.normal(0, np.sqrt(whole - shared), gains.shape)
        noise += rng.normal(0, np.sqrt(shared), (len(gains), 1))
        kept = np.exp(-self.forgetting)
        return gains**kept * np.exp(np.sqrt(1 - kept**2) * noise - (1 - kept) * whole / 2)


class Steps(NamedTuple):
    """What happens to a record from one edge to the next, for a typical sequence.

    Attributes:
        is_first: whether a sequence begins at the edge.
        expected: the events that each gain multiplies, since the edge before.
        counts, rates: the events at the edge, and the part of their rate that each gain multiplies.
        period: that which begins at the edge, or else 0.
        sizes: the sequence's events before the edge, or 1 if there are none.
    """

    is_first: Bool[Any, " n"]
    expected: Float[Any, "n gains"]
    counts: Float[Any, " n"]
    rates: Float[Any, "n gains"]
    period: Int[Any, " n"]
    sizes: Float[Any, " n"]

    def padded(self, size: int) -> "Steps":
        """With further steps in which nothing happens."""
        more = 0, size - len(self.counts)
        return Steps(*(np.pad(a, (more, *[(0, 0)] * (a.ndim - 1))) for a in self))


def filtered(population: Population, steps: Steps) -> tuple[Array, Array, Array]:
    """Each step's log probability given the earlier ones, and g and R after it.

    Given only NumPy's arrays, it loops in Python and calls no device.
    """
    xp = namespace(*population, *steps)
    prior = population.prior(size := steps.expected.shape[1])
    is_triggering = xp.arange(size) == size - 1

    def advance(belief: tuple[Array, Array], step: Steps) -> Any:
        mean, spread = (xp.where(step.is_first, *both) for both in zip(prior, belief, strict=True))
        # Nothing happens until the edge: a count of zero, under a negative binomial law.
        left = xp.where(is_triggering, xp.maximum(step.sizes, 1) ** -population.depletion, 1)
        due = mean * step.expected * left
        pull = xp.sum(spread * due[None], axis=1)
        excess = xp.sum(due * pull) / (due.sum() + 1e-100) + 1e-12
        value = -due.sum() * xp.log1p(excess) / excess
        mean = mean * _factor(-pull)
        # Then come the edge's events, each of which makes the next likelier.
        rate = xp.sum(mean * step.rates * left) + 1e-100
        shares = mean * step.rates * left / rate
        pull = xp.sum(spread * shares[None], axis=1)
        variance = xp.sum(shares * pull)
        value += step.counts * xp.log(rate) + _contagion(step.counts, variance)
        mean = mean * _factor(step.counts * pull)
        spread -= step.counts * pull[:, None] * pull[None] / (1 + step.counts * variance)
        moves = is_triggering & (step.period > 0)
        kept = xp.where(moves, population.memory, 1)
        spread = spread * kept[:, None] * kept[None] + xp.diag(population.wander * moves)
        mean = xp.where(moves, population.carried(mean[-1], step.period), mean)
        kept = xp.exp(-population.forgetting * step.counts * ~is_triggering)
        mean, spread = _drawn_back(mean, spread, kept, prior[1])
        return (mean, spread), (value, mean, spread)

    if xp is not np:
        return jax.lax.scan(advance, prior, steps)[1]
    belief, found = prior, []
    for step in zip(*steps, strict=True):
        belief, own = advance(belief, Steps(*step))
        found.append(own)
    return jax.tree.map(lambda *each: np.array(each), *found)


def gamma_like(normal: Any, variance: Any) -> Any:
    """Variables of mean 1 that are nearly Gamma, from normal ones (Wilson and Hilferty, 1931)."""
    return np.maximum(1 - variance / 9 + normal * np.sqrt(variance) / 3, 0) ** 3


def _drawn_back(mean: Array, spread: Array, kept: Array, prior: Array) -> tuple[Array, Array]:
    """A belief after one step of an autoregression about 1, whose covariance is `prior`."""
    xp, after = namespace(mean), kept * mean + (1 - kept)
    units = xp.where(after > 1e-100, after, 1)
    left = xp.where(after > 1e-100, kept * mean / units, 1)
    added = (1 - xp.outer(kept, kept)) * prior / xp.outer(units, units)
    return after, spread * xp.outer(left, left) + added


def _factor(change: Array) -> Array:
    """1 + change for a rise, and its reciprocal's form for a fall, so that it stays positive."""
    xp = namespace(change)
    return (1 + xp.maximum(change, 0)) / (1 - xp.minimum(change, 0))


def _contagion(count: Array, variance: Array) -> Array:
    """The sum of log(1 + k variance) over k from 1 to count - 1, as an integral."""
    xp = namespace(variance)
    ends = (variance + 1e-7) * xp.stack([0.5, xp.maximum(count, 1) - 0.5])
    low, high = (1 + ends) * xp.log1p(ends) - ends
    return (high - low) / (variance + 1e-7)
