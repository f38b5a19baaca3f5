"""Whether each signed kernel is on: its evidence, its probability, and draws in which it is off."""

import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax, logsumexp

from hawkax.hawkes.inference.edges import link_chances
from hawkax.hawkes.inference.natural_gradient import LOG_VARIANCE_SPREAD, TYPICAL_VARIANCE
from hawkax.hawkes.inference.problem import normal_draws, on_by_chance
from hawkax.hawkes.inference.solve import Posterior
from hawkax.hawkes.inference.targets import Target

_SETS = 40  # of links that are off together, each of which takes a factorisation


def chances(odds: Float[np.ndarray, "types sources"], allowed: np.ndarray) -> np.ndarray:
    """A type nearly always acts on itself, which says nothing of the links between types."""
    is_own = np.eye(len(odds), dtype=bool)
    own, others = (link_chances(np.where(allowed & at, odds, np.nan)) for at in (is_own, ~is_own))
    return own + others


def log_odds(target: Target, found: Posterior) -> Float[np.ndarray, " sources"]:
    """Each link's log Bayes factor, averaged over the prior of its variance.

    What the data say of a link's weights is their posterior over their prior, which is Gaussian.
    """
    nodes, sources = len(target.priors.kernels.terms[0].nodes), len(target.sources)
    count, odds, normal = sources * target.priors.size, [], np.linspace(-3, 3, 25)
    means, roots = (np.asarray(a)[-count:] for a in (found.weights.mean, found.weights.factor))
    learned, groups = target.deviations(found)[-count:] ** 2, target.groups[:, -count:]
    for own in (slice(k, k + nodes) for k in range(0, count, nodes)):
        spreads, axes = np.linalg.eigh(roots[own] @ roots[own].T)
        precisions, pulls = np.maximum(1 / spreads - 1, 0), means[own] @ axes / spreads
        ratios = TYPICAL_VARIANCE * np.exp(LOG_VARIANCE_SPREAD * normal[:, None]) / learned[own][0]
        ratios = ratios if groups[:, own].any() else np.ones((len(normal), 1))
        logs = ratios * pulls**2 / (1 + ratios * precisions) - np.log1p(ratios * precisions)
        value = logsumexp(logs.sum(axis=1) / 2 + log_softmax(-(normal**2) / 2))
        odds.append(value if target.scales[-count:][own].any() else -np.inf)
    return np.reshape(odds, (sources, -1)).max(axis=1)


def switched(
    target: Target, found: Posterior, on: Float[np.ndarray, " sources"], rng: np.random.Generator
) -> Float[np.ndarray, "1+draws q"]:
    """The mean of the weights and then draws, with each link on only by its chance.

    The posterior is conditioned on the weights of those that are off being zero, so the background
    and the other links make up for them.
    """
    mean, root = np.asarray(found.weights.mean), np.asarray(found.weights.factor)
    draws, covariance = mean + normal_draws(rng, len(mean)) @ root.T, root @ root.T
    # A stream of its own, so that the mean does not depend on the seed.
    off = ~on_by_chance(np.random.default_rng(0), on, _SETS)
    if not off.any():
        return np.vstack([mean, draws])
    sets, places, counts = np.unique(off, False, True, True, axis=0)
    of_draw, average = places[rng.permutation(len(draws)) % _SETS], np.zeros(len(mean))
    for k, (links, count) in enumerate(zip(sets, counts, strict=True)):
        zero = np.repeat(links, target.priors.size)
        zero = np.pad(zero, (len(mean) - len(zero), 0))
        rows = np.vstack([mean, draws[of_draw == k]])
        slopes = np.linalg.solve(covariance[np.ix_(zero, zero)], covariance[zero])
        rows -= rows[:, zero] @ slopes
        rows[:, zero] = 0
        average += rows[0] * count / _SETS
        draws[of_draw == k] = rows[1:]
    return np.vstack([average, draws])
