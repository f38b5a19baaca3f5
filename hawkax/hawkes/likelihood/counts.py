"""The negative binomial law of a bin's count, of mean m and variance m + dispersion * m^2."""

from typing import Any

import jax.scipy.special
import scipy.special
from jaxtyping import Float

from hawkax.core.compiling import namespace

LEAST_DISPERSION = 1e-10  # below which the normaliser would lose its digits

Bins = Float[Any, "*bins"]


def negative_binomial(counts: Bins, rates: Bins, exposures: Bins, dispersion: Bins) -> Bins:
    """The part of each count's log probability that depends on its rate: m = exposure * rate."""
    xp = namespace(counts, rates, exposures, dispersion)
    dispersion = xp.maximum(dispersion, LEAST_DISPERSION)
    spent = (counts + 1 / dispersion) * xp.log1p(dispersion * exposures * rates)
    return counts * xp.log(xp.where(counts > 0, rates, 1)) - spent


def normaliser(counts: Bins, exposures: Bins, dispersion: Bins) -> Bins:
    """The rest of that log probability."""
    xp = namespace(counts, exposures, dispersion)
    gammaln = (scipy.special if xp.__name__ == "numpy" else jax.scipy.special).gammaln
    size = 1 / xp.maximum(dispersion, LEAST_DISPERSION)
    ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
    return ways + counts * xp.log(xp.where(counts > 0, exposures / size, 1))


def loss_to_variance(
    counts: Bins, means: Bins, dispersion: Bins, variances: Bins, rates: Any = 1.0
) -> Bins:
    """What a rate's variance takes from its count's expected log probability, to second order.

    The curvature is n / (m^2 (1 + dispersion m)). Its expectation is Fisher's information, and
    unlike the observed curvature it is never negative.
    """
    squares = namespace(counts, rates).where(counts > 0, rates, 1) ** 2
    return counts * variances / squares / (1 + dispersion * means) / 2
