"""Learning how much noisier than Poisson some counts are, and how much of that the types share."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkax.core.compiling import quick_array_jit
from hawkax.hawkes.inference import scoring
from hawkax.hawkes.inference.lattice import Candidate
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.likelihood.counts import (
    LEAST_DISPERSION,
    loss_to_variance,
    negative_binomial,
    normaliser,
)
from hawkax.hawkes.records.reporting import Reporting
from hawkax.hawkes.rows.statistics import pad, padded_size
from hawkax.hawkes.rows.term_design import rows_at

# The log dispersion is normal about that which doubles a typical count's variance, with this
# standard deviation; and each type's is normal about that one.
_SPREAD, _TYPE_SPREAD = 4.0, 1.0
_EVIDENT = 2.5  # standard errors, which is about three nats


class Means(NamedTuple):
    """Each scored count, its type, its bin's middle, its mean, and the fit's leverage on it."""

    counts: Float[Any, " n"]
    kinds: Int[Any, " n"]
    times: Float[Any, " n"]
    means: Float[Any, " n"]
    leverages: Float[Any, " n"]


def fitted_means(search: Search, best: Candidate, leverages: Any = None) -> Means:
    """Under a candidate's posterior.

    Args:
        leverages: by [path, period], the degrees of freedom that a moving ratio took there.
    """
    parts, ratio = [], search.history.ratio
    for kind, target, posterior in zip(
        search.problem.targets, search.targets, best.posteriors, strict=True
    ):
        at, (mean, covariance) = search.history.scored(kind), posterior.latent.squared()
        rows = np.vstack([rows_at(target.terms, part) for part in at.chunks()])
        rows *= cast(np.ndarray, at.quadrature)[:, None]
        means, variances = rows @ mean, np.vecdot(rows @ covariance, rows)
        own = 2 * loss_to_variance(at.weights, means, at.dispersion, variances, means)
        parts.append((at.weights, np.full(len(at), kind), at.elapsed, means, own, at.times))
    *columns, times = map(np.concatenate, zip(*parts, strict=True))
    found = Means(*columns)
    if ratio is None or leverages is None:
        return found
    cells = found.kinds % len(leverages) * leverages.shape[1] + ratio.periods(times)
    return found._replace(
        leverages=found.leverages + leverages.ravel()[cells] / np.bincount(cells)[cells]
    )


def learned(reporting: Reporting, found: Means) -> tuple[Reporting, float]:
    """With the best dispersions at these means; and their log prior less their complexity."""
    types, size = len(reporting.dispersion), padded_size(len(found.counts))
    centre, padded = -np.log(found.counts.mean() + 1), Means(*(pad(a, size, 0) for a in found))
    basis = np.hstack([np.full((types, 1), _SPREAD), np.eye(types) * _TYPE_SPREAD])
    slopes: Any = None

    def evaluate(point: np.ndarray) -> float:
        nonlocal slopes
        value, *slopes = jax.device_get(
            quick_array_jit(_derivatives)(centre + basis @ point, padded)
        )
        return float(value - point @ point / 2)

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return slopes[0] @ basis - point, basis.T * np.maximum(slopes[1], np.abs(slopes[0])) @ basis

    start = np.linalg.lstsq(basis, np.log(reporting.dispersion) - centre)[0]
    limits: dict[str, Any] = {"enough": 0.01, "max_steps": 50, "longest": 1.0}
    peak = scoring.climb(evaluate, derivatives, start, np.ones(types + 1), **limits)
    dispersion = np.maximum(np.exp(centre + basis @ peak.point), LEAST_DISPERSION)
    complexity = peak.point @ peak.point / 2 - np.linalg.slogdet(peak.root)[1]
    return replace(reporting, dispersion=dispersion), -float(complexity)


def correlation(reporting: Reporting, found: Means) -> float:
    """Of two types' noise within a bin, from their residuals' products; 0 if not evident."""
    excess = reporting.dispersion[found.kinds] * found.means
    residuals = (found.counts - found.means) / np.sqrt(found.means * (1 + excess) + 1e-300)
    shares, bins = excess / (1 + excess), np.unique(found.times, return_inverse=True)[1]

    def over_pairs(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values) ** 2 - np.bincount(bins, values**2)

    products = over_pairs(residuals * np.sqrt(shares))
    if not products.sum() > _EVIDENT * np.linalg.norm(products) > 0:
        return 0.0
    return float(min(products.sum() / over_pairs(shares).sum(), 1))


def _derivatives(logs: Float[Array, " types"], found: Means) -> tuple[Array, Array, Array]:
    """The restricted log-likelihood, and its slope and curvature in each type's log dispersion.

    As in MacKay (1992), the degrees of freedom that the fit took do not count as small residuals.
    """

    def expected(logs: Array) -> Array:
        counts, dispersion, ones = found.counts, jnp.exp(logs)[found.kinds], 1 + 0 * found.means
        each = negative_binomial(counts, found.means, ones, dispersion)
        each += found.leverages * jnp.log1p(dispersion * found.means) / 2
        return jnp.sum(each + normaliser(counts, ones, dispersion))

    (value, slope), (_, bend) = jax.jvp(
        jax.value_and_grad(expected), (logs,), (jnp.ones_like(logs),)
    )
    return value, slope, -bend
