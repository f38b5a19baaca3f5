"""Kernels that may be negative: a Laplace posterior for the same terms, through a link.

The likelihood is concave in the rates. Its integral is by quadrature between events, on one design
that every type shares. Each link learns a variance (MacKay, 1992), so an idle one shrinks away.
"""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.special import expit

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.memory import require_memory
from hawkax.hawkes.inference.problem import Problem, normal_draws
from hawkax.hawkes.model.axis import LagAxis
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History, Points
from hawkax.hawkes.rows.passes import exposure
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.link import Link, Resetting, quadrature, since_last_event, softplus
from hawkax.hawkes.terms.process import Findings, Process
from hawkax.hawkes.terms.trigger import Trigger

_POINTS, _CURVED = 150_000, 30_000  # of quadrature; and of those, the ones that give the curvature
_SCALES = (0.15, 1.5)  # of the link, as multiples of a type's rate
_LENGTHSCALES = (0.1, 0.25, 0.6)
_SAMPLE = 16_384  # events
_DEFICIT, _PLAIN = 4.0, 12.0  # standard errors
_TOLERANCE, _LEARNING, _MOST_STEPS = 0.05, 12, 40  # nats, and steps
_LOG_SPREAD = 3.0  # of the prior on each variance, about 1


def is_hinted(problem: Problem, process: Process) -> bool:
    """Whether, at some lags after some type, another is clearly rarer than a fit says."""
    return _deficit(problem, process) > np.sqrt(_DEFICIT**2 + 2 * np.log(problem.history.targets))


def is_plain(problem: Problem) -> bool:
    """Whether one is so much rarer than its mean rate that no exciting fit is worth making."""
    return _deficit(problem, None) > _PLAIN


def _deficit(problem: Problem, process: Process | None) -> float:
    """The greatest, in standard errors."""
    whole, typical, worst = problem.history, problem.shares * problem.census.rate, 0.0
    sample = whole.over(
        whole.timeline.thinned(_SAMPLE if process else _SAMPLE // 4, problem.census.span)
    )
    scored = sample.scored()
    types = np.zeros(len(scored), int) if whole.types is None else whole.types[scored.queries.stop]
    rates = typical[types] if process is None else process.causes(sample)[1]
    for term in _kernels(
        problem, process.shape if process else {}, 10, 3 / (problem.shares @ typical)
    ):
        # Each hat alone, and with all the earlier ones.
        runs = np.hstack([np.eye(term.size), np.triu(np.ones((term.size, term.size)))])
        shares = np.vstack([rows_at([term], at) for at in scored.chunks()]) / rates[:, None]
        own = [shares[types == k] for k in range(whole.targets)]
        sums = np.array([np.vstack([part.sum(axis=0), part.T @ part]) for part in own])
        sums, due = problem.team.holders.sum((sums, exposure([term], sample) @ runs))
        noise = np.maximum(np.vecdot(runs.T @ sums[:, 1:], runs.T), due / typical[:, None])
        worst = min(worst, np.min((sums[:, 0] @ runs - due) / np.sqrt(noise + 1e-300)))
    return -float(worst)


def fit_signed(problem: Problem, exciting: Findings | None) -> tuple[Findings, float]:
    """The findings and the log evidence. The marks' strength is that of the exciting fit."""
    history, census, count = problem.history, problem.census, problem.history.targets
    typical = problem.shares * census.rate
    wait, shape = 1 / (problem.shares @ typical), exciting.centre.shape if exciting else {}
    reach = (
        np.clip(exciting.hyperparameters["kernel_end"], 6 * wait, 30 * wait)
        if exciting
        else 10 * wait
    )
    kernels = _kernels(problem, shape, 24 if count == 1 else 14, reach)
    if count > 1:
        kernels = [Resetting(**vars(term)) for term in kernels]
    terms = problem.background_terms + kernels
    problem.progress("fitting kernels that may inhibit")
    design, fits = _Design.of(terms, history, kernels[0].nodes[1]), []
    for k, rate in enumerate(typical):
        priors = [
            _prior(problem, kernels, k, *way) for way in product(_LENGTHSCALES, {count > 1, False})
        ]
        scales = _SCALES if len(design.weights) * count < 4 * _POINTS else _SCALES[1:]
        links = (Link(np.array([scale * rate]), np.array([rate])) for scale in scales)
        most = min(problem.max_steps, _MOST_STEPS)
        optima = (_maximize(design, design.at_events[k], link, priors, most) for link in links)
        fits.append(max(optima, key=lambda optimum: optimum.evidence))
    steps = max(len(own.trace) for own in fits)
    trace = np.sum([np.pad(own.trace, (0, steps - len(own.trace)), "edge") for own in fits], axis=0)
    diagnostics = Diagnostics(all(own.converged for own in fits), steps, "log evidence", trace)
    noises = (
        np.vstack([0 * own.root[0], normal_draws(problem.rng, len(own.root)) @ own.root])
        for own in fits
    )
    rates = np.stack([own.rates + noise for own, noise in zip(fits, noises, strict=True)], axis=1)
    shape = {k: np.full(len(rates), value) for k, value in shape.items()}
    chosen = {"inhibition": True, "link_scale": [own.scale for own in fits][:10]}
    found = problem.findings(kernels, rates, shape, diagnostics, chosen, {}, False)
    link = Link(np.array([own.scale for own in fits]), typical)
    centre, draws = (replace(process, link=link) for process in (found.centre, found.draws))
    odds = np.array([own.odds[-count * min(count, 2) :] for own in fits]).reshape(count, count, -1)
    chances = expit(odds.max(axis=-1)) * problem.allowed
    return replace(
        found,
        centre=centre,
        draws=draws,
        chances=chances,
        parameters=exciting.parameters if exciting else {},
    ), float(trace[-1])


def _kernels(problem: Problem, shape: dict[str, Any], nodes: int, reach: float) -> list[Trigger]:
    gaps, kernels = problem.census.gaps, problem.kernels
    reach = kernels.support or min(reach, kernels.limit)
    lags = LagAxis(reach, min(gaps[len(gaps) // 10] if len(gaps) else reach, reach / 4)).nodes(
        nodes
    )
    return [Trigger(lags, **source, **shape) for source in kernels.sources]


class _Prior(NamedTuple):
    """The rates are `factor @ w`. Each row of `groups` marks weights that share a variance."""

    factor: Float[np.ndarray, "p q"]
    groups: Float[np.ndarray, "k q"]


def _prior(
    problem: Problem, kernels: list[Trigger], target: int, length: float, resets: bool
) -> _Prior:
    """A Matérn process on the nodes' own axis, which fades to zero at the last."""
    rate, places = (
        problem.shares[target] * problem.census.rate,
        np.linspace(0, 1, len(kernels[0].nodes)),
    )
    gaps = np.sqrt(3) * np.abs(places[:, None] - places) / length
    curve = rate * np.linalg.cholesky((1 + gaps) * np.exp(-gaps)) * np.sqrt(1 - places)[:, None]
    factors, groups = [], []
    for family in problem.backgrounds:
        own = family.factor(Setting(family.starts()[0]))
        factors.append(10 * rate * own / np.sqrt(problem.census.rate))
        groups.append(family.groups(own.shape[1]))
    for on in np.outer(
        problem.allowed[target], [True, resets][: kernels[0].size // len(curve)]
    ).flat:
        factors.append(curve[:, : on * len(curve)])
        groups.append(np.ones((1, on * len(curve))))
    return _Prior(block_diag(*factors), block_diag(*groups))


class _Design(NamedTuple):
    """Rows at each type's events, and at the points of quadrature, with their weights."""

    at_events: list[Float[np.ndarray, "n p"]]
    at_points: Float[np.ndarray, "m p"]
    weights: Float[np.ndarray, " m"]

    @classmethod
    def of(cls, terms: list[Any], history: History, finest: float) -> "_Design":
        timeline, width = history.timeline, sum(term.size for term in terms)
        ends = Points(history, Queries(*map(np.append, timeline.scored, timeline.closes)))
        opened = timeline.opens.times[
            np.searchsorted(timeline.opens.times[1:], ends.elapsed, "right")
        ]
        order = int(np.clip(_POINTS // len(ends), 3, 16))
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


class _Optimum(NamedTuple):
    rates: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "q p"]
    scale: float
    odds: Float[np.ndarray, " k"]
    trace: list[float]
    converged: bool

    @property
    def evidence(self) -> float:
        return self.trace[-1]


def _maximize(
    design: _Design, rows: np.ndarray, link: Link, priors: list[_Prior], most: int
) -> _Optimum:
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
    return _Optimum(rates, best.root, float(scale), best.odds, trace, bool(converged))


class _Learned(NamedTuple):
    rates: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "q p"]
    variance: Float[np.ndarray, " k"]
    odds: Float[np.ndarray, " k"]
    penalty: float
    evidence: float


def _learn(
    prior: _Prior, variance: np.ndarray, information: Any, pull: Any, learn: bool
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
    penalty += groups.any(axis=1).sum()  # a nat for the choice of each variance
    # Savage and Dickey's ratio for each group, less the same.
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
