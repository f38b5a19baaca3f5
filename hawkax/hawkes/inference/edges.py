"""Whether each kernel is on: its evidence, its probability, and draws in which it may be off."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, log_softmax, logsumexp, softmax

from hawkax.hawkes.inference.natural_gradient import TYPICAL_VARIANCE
from hawkax.hawkes.inference.problem import Problem, on_by_chance
from hawkax.hawkes.inference.solve import Posterior
from hawkax.hawkes.inference.targets import Target
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import exposure, exposure_of_type
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.rows.term_design import rows_at

_SIZES = np.geomspace(1e-5, 10, 48)  # of a link, as multiples of its prior mean
EVENTS = 8192  # of each type, on average, that the evidence is taken from
_UNNOTICED = -2.0  # the log odds of a link that was too plain to weigh
_SURE = 6.0  # standard deviations from zero, at which a link is not tried without
_BINS_IN_A_RUN, _FREEDOM = 14, 30.0  # the second is the prior spread of a factor on a run
_WORTH_COLUMNS = 0.05  # the chance below which a 90% interval is zero at both ends


class Links(NamedTuple):
    """By [target, source], the chance that a kernel is on, and its likeliest rates if so.

    Attributes:
        odds: the log Bayes factors; -inf for a link that was not weighed.
        sizes: the posterior mean of each one's branching ratio if it is on; 0 if it is sure.
        least: the chance above which each gets columns.
    """

    chances: Float[np.ndarray, "types sources"]
    rates: Float[np.ndarray, "types sources k"]
    odds: Float[np.ndarray, "types sources"]
    sizes: Float[np.ndarray, "types sources"]
    least: Float[np.ndarray, "types sources"]

    def worth_columns(
        self, on: Bool[np.ndarray, "types sources"], dropped: Bool[np.ndarray, "types sources"]
    ) -> np.ndarray:
        """The likeliest link always is, so that there is a kernel to describe.

        A link that is off waits for a far stronger one to the same target, which may explain it.
        That changes no result, and spares many types the columns of links that would go again.

        Links that can stand in for one another each look needed while all are off, and idle while
        all are on. So of those that were `dropped`, only the strongest to a target may return.
        """
        off = np.where(on, -np.inf, self.odds)
        strongest = off.max(axis=1, keepdims=True)
        soon = on | np.where(dropped, off == strongest, off >= strongest / 5 - 2)
        likely = self.chances >= np.where(on, self.least / 2, self.least)
        best = np.argmax(self.odds) == np.arange(on.size).reshape(on.shape)
        return (self.odds > -np.inf) & ((likely & soon) | best)


def weigh(
    problem: Problem,
    terms: list[Any],
    targets: list[Target],
    found: list[Posterior],
    without: Callable[[int, int], np.ndarray],
    kept: dict[Any, np.ndarray],
) -> Links:
    """Set each link against a fit that lacks it, whose rates `without(target, link)` gives.

    `kept` holds rows from one call to the next, for as long as the terms stay the same.
    """
    priors, whole = targets[0].priors, problem.history
    allowed, weighed = problem.allowed[problem.targets], problem.notable[problem.targets]
    odds = np.where(weighed, np.inf, np.where(allowed, _UNNOTICED, np.nan))
    # A link between types whose ratios move would take over from those, however weak its evidence.
    least, sizes = np.full(odds.shape, _WORTH_COLUMNS), np.zeros(odds.shape)
    least[(problem.targets[:, None] != np.arange(odds.shape[1])) & bool(whole.ratio)] = 0.5
    rates, common, tried = np.zeros((*odds.shape, priors.size)), np.zeros(priors.size), []
    for k, (target, own) in enumerate(zip(targets, found, strict=True)):
        mean, covariance = own.latent.squared()
        tried.append(
            others := {
                j: mean for j in np.flatnonzero(weighed[k]).tolist() if j not in target.sources
            }
        )
        for link, source in enumerate(target.sources):
            masses = target.exposure[run := priors.run(link)]
            if masses @ mean[run] > _SURE * np.sqrt(masses @ covariance[run, run] @ masses):
                common += mean[run]
            elif priors.backgrounds:
                others[source] = without(k, link)
            elif len(target.sources) > 1:  # an event needs a cause, so a trace of it stays
                others[source] = mean.copy()
                others[source][run] *= 1e-3
    if any(tried):
        sample = whole.over(
            whole.timeline.thinned(EVENTS * max(whole.targets, 2), problem.census.span)
        )
        watched = problem.team.holders.sum(exposure(terms, sample))
        shapes, chances = priors.kernels.shapes()
        # A link is as likely as not to be shaped like those that are sure. That finds faint links
        # which no one shape of the many would.
        if common.any():
            shapes = np.vstack([shapes, common / priors.kernels.mass(common)])
            chances = np.append(chances, 0) - np.log(2)
    for k, (target, others) in enumerate(zip(targets, tried, strict=True)):
        if not others:
            continue
        kind, backgrounds = problem.targets[k], terms[: len(priors.backgrounds)]
        seen = exposure_of_type(backgrounds, sample, kind, watched[target.columns], problem.team)
        sums = _sums(problem, sample, terms, kind, target, others, kept)
        for source, (gradient, information, counted) in sums.items():
            due, its = _by_term(target, others[source]) @ seen, watched[priors.run(source)]
            if whole.reports is not None:
                due, its = np.split(counted, [-priors.size])
            room = target.share / problem.shares[source]
            odds[k, source], rates[k, source], sizes[k, source] = _evidence(
                gradient, information, due, its, shapes, chances, room
            )
    return Links(_chances(odds, problem), rates, np.where(weighed, odds, -np.inf), sizes, least)


def _chances(odds: Float[np.ndarray, "types sources"], problem: Problem) -> np.ndarray:
    """Counts say little of links between types, so there a type expects about one from another.

    Types that share their noise repeat one another's evidence, both as targets and as sources.
    """
    if (reporting := problem.frame.reporting) is None or (count := odds.shape[1]) == 1:
        return link_chances(odds)
    is_own, repeats = problem.targets[:, None] == np.arange(count), reporting.design_effect
    own = link_chances(np.where(is_own, odds, np.nan), 1 / (1 + repeats), repeats)
    return own + link_chances(np.where(is_own, np.nan, odds), 1 / (count + 1), repeats**2)


def _by_term(target: Target, rates: Float[np.ndarray, " p"]) -> Float[np.ndarray, "terms p"]:
    """Each term's part of the rates that are learned."""
    owners = np.repeat(np.arange(len(target.terms)), [term.size for term in target.terms])
    return rates * (target.held == 0) * (owners == np.arange(len(target.terms))[:, None])


def _sums(
    problem: Problem,
    sample: History,
    terms: list[Any],
    k: int,
    target: Target,
    others: dict,
    kept: dict,
) -> dict[int, Any]:
    """For each source, the gradient and information in each term's size and in its columns.

    An overdispersed count is worth a Poisson one that is watched for a shorter time. The third
    result is the exposure over those times.
    """
    scored, first = sample.scored(k), len(target.priors.backgrounds)

    def rows(term: int) -> np.ndarray:
        if (k, term) not in kept:
            kept[k, term] = np.vstack([rows_at([terms[term]], at) for at in scored.chunks()])
        return kept[k, term]

    own, sums = (
        np.hstack([rows(term) for term in (*range(first), *(first + j for j in target.sources))]),
        {},
    )
    runs = _blocks(scored)
    for source, rates in others.items():
        parts, blocks = own @ _by_term(target, rates).T, runs[:, : 0 if source == k else None]
        level, triggered = (
            parts.sum(axis=1, keepdims=True),
            parts[:, first:].sum(axis=1, keepdims=True),
        )
        steady = level.mean() * scored.gain(terms[first]) if blocks.size else 0.0
        free = (_FREEDOM * blocks * column for column in (level, triggered, steady))
        shares = np.hstack([parts, *free, rows(first + source)])
        weights, counted = scored.weights, np.zeros(shares.shape[1])
        if scored.quadrature is not None:
            worth = 1 / (1 + scored.dispersion * scored.quadrature * (own @ rates))
            weights, counted = weights * worth, (worth * scored.quadrature) @ shares
        shares /= np.maximum(own @ rates[:, None], 1e-100)
        sums[source] = weights @ shares, (shares.T * weights) @ shares, counted
    return problem.team.holders.sum(sums)


def _blocks(scored: Points) -> Bool[np.ndarray, "n blocks"]:
    """Which run of bins each count is in, if the ratio moves.

    The ratio could follow any slow change that a link would explain. So a link between types is
    weighed with three things left free in each run: the level, the triggering, and that path.
    """
    ratio, reporting = scored.history.ratio, scored.history.reporting
    if ratio is None or reporting is None:
        return np.zeros((len(scored), 0), bool)
    runs = (scored.times - ratio.start) // max(ratio.period, _BINS_IN_A_RUN * reporting.step)
    return runs[:, None] == np.unique(runs)[None]


def _evidence(
    gradient: Float[np.ndarray, " terms+k"],
    information: Float[np.ndarray, "terms+k terms+k"],
    expected: Float[np.ndarray, " terms"],
    watched: Float[np.ndarray, " k"],
    shapes: Float[np.ndarray, "s k"],
    priors: Float[np.ndarray, " s"],
    room: float,
) -> tuple[float, Float[np.ndarray, " k"], float]:
    """The log likelihood ratio over simple shapes and sizes; the best of them; and the mean size.

    `room` is the target's events for each of the source's, which bounds the size.
    """
    count = len(expected)
    across, exposure = shapes @ information[count:], (shapes @ watched)[:, None]
    own, shared = np.vecdot(across[:, count:], shapes) + 1e-200, across[:, :count]
    # The other terms can mimic part of the kernel, and give way to it. The share `free` is left.
    # None can give more than it has, so a unit of prior precision holds one that is all but idle.
    mimics = shared @ np.linalg.pinv(information[:count, :count] + np.eye(count), 1e-9, True)
    free = np.clip(1 - np.vecdot(mimics, shared) / own, 1e-3, 1)[:, None]
    total = shapes @ gradient[count:] - mimics @ (gradient[:count] - expected)
    # A quadratic would understate a few close pairs. These many events, which each gain as much
    # from the kernel, have the same slope and curvature.
    total = np.maximum(total, 1e-50)[:, None]
    events, sizes = total**2 / own[:, None], TYPICAL_VARIANCE * min(room, 1) * _SIZES[None]
    logs = events / free * np.log1p(free * sizes * total / events) - exposure * sizes
    logs += priors[:, None] + log_softmax(np.log(_SIZES) - _SIZES)[None]
    shape, size = np.unravel_index(np.argmax(logs), logs.shape)
    return (
        float(logsumexp(logs)),
        sizes[0, size] * shapes[shape],
        float(np.sum(softmax(logs) * sizes)),
    )


def link_chances(
    odds: Float[np.ndarray, "types sources"], expected: float = 0.5, design_effect: float = 1.0
) -> Float[np.ndarray, "types sources"]:
    """All links share one chance of being on, so many idle ones lower it.

    Args:
        expected: the mean of that chance's prior, which is Beta(1, b).
        design_effect: how many links' evidence is worth that of one independent link.
    """
    values, places, counts = np.unique(np.clip(odds[~np.isnan(odds)], -50, 50), False, True, True)
    shares, found = np.linspace(0, 1, 402)[1:-1] ** 3, np.zeros(odds.shape)
    logs = counts / design_effect @ np.log1p(np.outer(np.expm1(values), shares))
    logs += np.log(np.gradient(shares)) + (1 / expected - 2) * np.log1p(-shares)
    chances = expit(np.add.outer(values, np.log(shares / (1 - shares)))) @ softmax(logs)
    found[~np.isnan(odds)] = np.round(chances, 12)[places]
    return found


def switched(
    rates: Float[np.ndarray, "1+draws p"],
    exposure: Float[np.ndarray, " p"],
    first: int,
    chances: Float[np.ndarray, " links"],
    factors: Float[np.ndarray, " links"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "1+draws p"]:
    """A mean and draws with each kernel on only by its chance. The kernels begin at `first`.

    One that is on is multiplied by its entry of `factors`.
    The backgrounds take over the events of a kernel that is off; with none, the other kernels do.
    """
    if np.all(chances > 1 - 1e-6):
        return rates
    kept = np.vstack([chances, on_by_chance(rng, chances, len(rates) - 1)])
    rates, before, heirs = rates.copy(), rates @ exposure, slice(first or None)
    rates[:, first:] *= np.repeat(
        kept * factors[None], (len(exposure) - first) // len(chances), axis=1
    )
    own = rates[:, heirs] @ exposure[heirs]
    rates[:, heirs] *= np.maximum(
        1 + (before - rates @ exposure) / np.where(own > 0, own, np.inf), 0
    )[:, None]
    return rates
