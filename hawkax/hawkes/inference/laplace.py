"""One type's Laplace posterior through a link, where the likelihood is concave in the rates.

Its integral is by quadrature between events, on one design that every type shares. Each group of
weights learns a variance (MacKay, 1992), so an idle link shrinks away.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from hawkax.core.memory import require_memory
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History, Points
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.link import Link, quadrature, since_last_event, softplus

POINTS, _CURVED = 150_000, 30_000  # of quadrature; and of those, the ones that give the curvature
_TOLERANCE, _LEARNING = 0.05, 12  # nats, and steps
_LOG_SPREAD = 3.0  # of the prior on each variance, about 1


class Prior(NamedTuple):
    """The rates are `factor @ w`. Each row of `groups` marks weights that share a variance."""

    factor: Float[np.ndarray, "p q"]
    groups: Float[np.ndarray, "k q"]


class Design(NamedTuple):
    """Rows at each type's events, and at the points of quadrature, with their weights."""

    at_events: list[Float[np.ndarray, "n p"]]
    at_points: Float[np.ndarray, "m p"]
    weights: Float[np.ndarray, " m"]

    @classmethod
    def of(cls, terms: list[Any], history: History, finest: float) -> "Design":
        """`finest` is the shortest lag that the kernels resolve."""
        timeline, width = history.timeline, sum(term.size for term in terms)
        ends = Points(history, Queries(*map(np.append, timeline.scored, timeline.closes)))
        opened = timeline.opens.times[
            np.searchsorted(timeline.opens.times[1:], ends.elapsed, "right")
        ]
        order = int(np.clip(POINTS // len(ends), 3, 16))
        work = f"a fit of {len(ends):,} events by {width:,} signed columns"
        require_memory(
            len(ends) * (order + 2) * width + 30 * history.targets * width * 100,
            work,
            "give inhibition=False",
        )
        points, weights = quadrature(
            ends, np.maximum(since_last_event(ends), opened), order, finest
        )

        def rows(at: Points) -> np.ndarray:
            return np.concatenate([rows_at(terms, part) for part in at.chunks()])

        return cls(
            [rows(history.scored(k)) for k in range(history.targets)], rows(points), weights.ravel()
        )


class Optimum(NamedTuple):
    """The mode, a root of its covariance, and the log odds that each group is on."""

    rates: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "q p"]
    scale: float
    odds: Float[np.ndarray, " k"]
    trace: list[float]
    converged: bool

    @property
    def evidence(self) -> float:
        """Its logarithm."""
        return self.trace[-1]


def maximize(
    design: Design, rows: np.ndarray, link: Link, priors: list[Prior], most: int
) -> Optimum:
    """Newton's method. On each quadratic model, a prior is chosen and learns its variances."""
    (scale,), points, weights = link.scale, design.at_points, design.weights

    def likelihood(rates: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        seen, drives = rows @ rates / scale, points @ rates / scale
        return (
            np.log(scale * softplus(seen)).sum() - scale * weights @ softplus(drives),
            seen,
            drives,
        )

    rates = priors[0].factor[:, 0] * (
        link.drive[0] / (points[:999] @ priors[0].factor[:, 0]).mean()
    )
    (value, seen, drives), variances = likelihood(rates), [np.ones(len(p.groups)) for p in priors]
    trace: list[float] = []
    for step in range(most):
        slope, active = expit(np.maximum(seen, -80)), expit(drives)
        ratio, bends = slope / softplus(seen), weights * active * (1 - active) / scale
        gradient = ratio @ rows / scale - (weights * active) @ points
        # The points that bend the likelihood most are all taken, and the others by their share.
        chances = np.minimum(bends * (_CURVED / (bends.sum() + 1e-300)), 1)
        taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0))
        parts = [points[taken] * np.sqrt(bends[taken] / chances[taken])[:, None]]
        parts.append(rows * np.sqrt(np.maximum(ratio * (ratio - 1 + slope), 0))[:, None] / scale)
        information = sum(part.T @ part for part in parts)
        # The variances settle first, so that the last steps climb one objective.
        options = [
            _learn(p, v, information, gradient + information @ rates, step < _LEARNING)
            for p, v in zip(priors, variances, strict=True)
        ]
        at = int(np.argmax([option.evidence for option in options]))
        best, variances = options[at], [option.variance for option in options]
        if step == _LEARNING - 1:
            priors, variances = priors[at : at + 1], variances[at : at + 1]
        move = best.rates - rates
        promised = move @ information @ move / 2
        for length in 0.5 ** np.arange(12):  # as far as the quadratic model holds
            reached = likelihood(rates + length * move)
            if reached[0] - value > length * (gradient @ move) - 1.6 * length * promised - 1e-6:
                break
        rates, (value, seen, drives) = rates + length * move, reached
        trace.append(value - best.penalty)
        if converged := promised < _TOLERANCE * (1 + len(rows) / 2000):
            break
    return Optimum(rates, best.root, float(scale), best.odds, trace, bool(converged))


class _Learned(NamedTuple):
    rates: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "q p"]
    variance: Float[np.ndarray, " k"]
    odds: Float[np.ndarray, " k"]
    penalty: float
    evidence: float


def _learn(
    prior: Prior, variance: np.ndarray, information: Any, pull: Any, learn: bool
) -> _Learned:
    """The posterior under the log-likelihood `pull @ rates - rates @ information @ rates / 2`."""
    factor, groups = prior
    curvature, force = factor.T @ information @ factor, pull @ factor
    for again in range(3 * learn, -1, -1):
        precision = np.exp(-np.log(variance) @ groups)
        cholesky = np.linalg.cholesky(curvature + np.diag(precision))
        inverse = np.linalg.inv(cholesky)
        weights = inverse @ force @ inverse
        if again:
            size, known = (
                groups @ (precision * weights**2),
                groups @ (1 - precision * np.sum(inverse**2, axis=0)),
            )
            slope = (size - known) / 2 - np.log(variance) / _LOG_SPREAD**2
            variance = variance * np.exp(
                np.clip(slope / (np.maximum(size, known) / 2 + _LOG_SPREAD**-2), -1, 1)
            )
    penalty = (
        precision @ weights**2
        - np.log(precision).sum()
        + np.sum(np.log(variance) ** 2) / _LOG_SPREAD**2
    )
    penalty = penalty / 2 + np.log(cholesky.diagonal()).sum()
    # Savage and Dickey's ratio for each group, less a nat for the choice of its variance.
    odds = []
    for own in groups.astype(bool):
        covariance = inverse[:, own].T @ inverse[:, own]
        volume = np.linalg.slogdet(covariance)[1] + np.log(precision[own]).sum()
        odds.append(
            (weights[own] @ np.linalg.solve(covariance, weights[own]) + volume) / 2
            - (1 if own.any() else np.inf)
        )
    evidence = force @ weights - weights @ curvature @ weights / 2 - penalty
    return _Learned(
        factor @ weights, inverse @ factor.T, variance, np.array(odds), penalty, evidence
    )
