"""Learning how a record is read: the dispersion of its counts, and a ratio that moves.

Each is found in turn with the other held, and with the terms' posterior at its best.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.inference import dispersion, moving_ratio
from hawkax.hawkes.inference.lattice import Candidate
from hawkax.hawkes.inference.moving_ratio import PathPosterior
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.records.ratio_path import RatioPath
from hawkax.hawkes.rows.history import History

_MOST_ROUNDS, _ENOUGH = 25, 0.05  # the second in nats for each type


class Learned(NamedTuple):
    """The search's leader under what was learned, and what that adds to its score."""

    leader: Candidate
    log_prior: float
    path: PathPosterior | None
    converged: bool


def learn(search: Search, best: Candidate, plain: History) -> Learned:
    """Change the search's frame and history to the best ones. `plain` has no moving ratio."""
    ratio, reporting = search.problem.frame.ratio, search.problem.frame.reporting
    path, scores, weights = None, [-np.inf], ratio and _weights(ratio, plain)
    repeats = reporting.design_effect if reporting and ratio and len(ratio.logs) == 1 else 1.0

    def evaluate(ratio: RatioPath | None) -> float:
        nonlocal best
        frame = replace(search.problem.frame, ratio=ratio, reporting=reporting)
        best = search.observe(replace(plain, reporting=reporting).under(ratio), frame, best)
        return best.score / repeats

    def differentiate() -> moving_ratio.Slopes:
        gradient, information, shifts = moving_ratio.slopes_at(search, best)
        return moving_ratio.Slopes(gradient / repeats, information / repeats, shifts)

    for _ in range(_MOST_ROUNDS):
        search.problem.progress(
            "learning " + ("how the ratio moves" if ratio else "the dispersion")
        )
        log_prior = 0.0
        if ratio is not None:
            path = moving_ratio.learned(ratio, weights, differentiate(), evaluate, differentiate)  # type: ignore[arg-type]
            ratio, log_prior = path.ratio, repeats * path.log_prior
        if reporting is not None:
            means = dispersion.fitted_means(search, best, path and path.leverages)
            reporting, own = dispersion.learned(reporting, means)
            log_prior += own
            if path is None:
                evaluate(ratio)
        scores.append(best.score + log_prior)
        if converged := abs(scores[-1] - scores[-2]) < _ENOUGH * len(search.targets):
            break
    if reporting is not None:
        reporting = replace(reporting, correlation=dispersion.correlation(reporting, means))
    if ratio is not None:
        kernels, rates = search.priors.kernels, search.rates(best)[:, search.priors.first :]
        typical = kernels.mass(
            search.problem.mix @ rates.sum(axis=0).reshape(-1, search.priors.size)
        )
        ratio = replace(ratio, resting=-float(np.log(max(typical, 1))))
    evaluate(ratio)
    return Learned(best, scores[-1] - best.score, path, converged)


def _weights(ratio: RatioPath, history: History) -> Float[np.ndarray, "paths periods"]:
    """Each period's share of the events of each path."""
    at, found = history.scored(), np.full(ratio.logs.shape, 1e-3)
    paths: Any = 0 if history.types is None else history.types[at.queries.stop] % len(found)
    np.add.at(found, (paths, ratio.periods(at.times)), at.weights)
    return found / found.sum(axis=1, keepdims=True)
