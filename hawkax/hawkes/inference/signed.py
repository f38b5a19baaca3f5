"""Kernels that may be negative: the same terms through a link, with normal priors."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from hawkax.core.diagnostics import Diagnostics
from hawkax.hawkes.inference.deficits import coarse_kernels
from hawkax.hawkes.inference.laplace import POINTS, Design, Prior, maximize
from hawkax.hawkes.inference.problem import Problem, normal_draws
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.link import Link, Resetting
from hawkax.hawkes.terms.process import Findings
from hawkax.hawkes.terms.trigger import Trigger

_SCALES = (0.15, 1.5)  # of the link, as multiples of a type's rate
_LENGTHSCALES = (0.1, 0.25, 0.6)
_MOST_STEPS = 40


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
    kernels = coarse_kernels(problem, shape, 24 if count == 1 else 14, reach)
    if count > 1:
        kernels = [Resetting(**vars(term)) for term in kernels]
    terms = problem.background_terms + kernels
    problem.progress("fitting kernels that may inhibit")
    design, fits = Design.of(terms, history, kernels[0].nodes[1]), []
    for k, rate in enumerate(typical):
        priors = [
            _prior(problem, kernels, k, *way) for way in product(_LENGTHSCALES, {count > 1, False})
        ]
        scales = _SCALES if len(design.weights) * count < 4 * POINTS else _SCALES[1:]
        links = (Link(np.array([scale * rate]), np.array([rate])) for scale in scales)
        most = min(problem.max_steps, _MOST_STEPS)
        optima = (maximize(design, design.at_events[k], link, priors, most) for link in links)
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


def _prior(
    problem: Problem, kernels: list[Trigger], target: int, length: float, resets: bool
) -> Prior:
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
    return Prior(block_diag(*factors), block_diag(*groups))
