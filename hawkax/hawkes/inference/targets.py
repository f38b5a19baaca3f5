"""One type of event: its columns, and its posterior under a prior. Given that, types are apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import NumericalError
from hawkax.hawkes.inference.natural_gradient import TYPICAL_VARIANCE, Variances
from hawkax.hawkes.inference.priors import Priors
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.solve import Guess, Posterior, solve
from hawkax.hawkes.likelihood.expansion import Expansion
from hawkax.hawkes.likelihood.links import IDENTITY, LinkFunction, Moments
from hawkax.hawkes.model.elbo import LatentPrior, Objective
from hawkax.hawkes.model.model import Model, Observation
from hawkax.hawkes.terms.base import Setting, Term
from hawkax.hawkes.terms.trigger import reshaped

_GAIN_TOLERANCE, _EXACT = 0.02, 1e-4  # nats
_EM_STEPS = 6


class Target:
    """The backgrounds, and the kernels from `sources`. Other kernels are off, and have no columns.

    Attributes:
        share: of all the events.
        columns: where its own columns stand among those of every term.
        scales: each weight's prior standard deviation, before the variances that are learned.
    """

    terms: list[Term]
    design: Any  # a BlockedDesign, or under a softplus a SignedDesign
    exposure: Float[np.ndarray, " p"]
    expansion: Any = None
    link: LinkFunction = IDENTITY

    def __init__(self, priors: Priors, share: float, sources: list[int]) -> None:
        self.priors, self.share, self.sources = priors, share, sources
        self.columns, self.held = priors.columns(sources), priors.held(len(sources))
        self.groups = priors.groups(len(sources))
        self.scales = np.full(self.groups.shape[1], np.sqrt(share))

    def factor(self, setting: Setting) -> Float[np.ndarray, "p q"]:
        """The prior, before the variances that are learned."""
        return (
            self.link._latent_factor(self.priors.factor(setting, len(self.sources))) * self.scales
        )

    def deviations(self, found: Posterior) -> Float[np.ndarray, " q"]:
        """The prior standard deviation that a posterior learned for each weight."""
        return np.exp(np.log(found.variance) @ self.groups / 2)

    def guess(self, rates: Float[np.ndarray, " p"]) -> Guess:
        """A start at these rates."""
        variance = np.full(len(self.groups), TYPICAL_VARIANCE)
        return Guess(Moments(np.sqrt(rates), np.zeros(2 * rates.shape)), variance)

    def solve(self, factor: np.ndarray, guess: Guess, learn: bool, tolerance: float) -> Posterior:
        """The optimum under the current expansion."""
        objective = Objective(LatentPrior(factor, self.held), self.link, self.expansion)
        return solve(objective, Variances(self.groups, learn), guess, tolerance)

    def polish(
        self,
        setting: Setting,
        trial: Posterior,
        learn: bool,
        tolerance: float,
        max_steps: int,
        enough: float | None = None,
        rival: float = -np.inf,
    ) -> tuple[Posterior, list[float], bool]:
        """Re-expand about the optimum until it stops gaining: Newton's method.

        A step that loses is taken again, shorter. It ends when one promises under `enough` nats,
        or under a third of what it would take to reach the objective of a `rival`.
        Returns the optimum, the confirmed objective after each pass, and whether it converged.
        """
        factor, stiffness, trace = self.factor(setting), 1.0, []
        kept = trial._replace(objective=-np.inf)
        trial, exact, before = self._start(factor, trial, learn, tolerance), None, None
        for _ in range(max_steps):
            expansion = self.design.expand(*(moments := self.link._coefficients(trial.latent)))
            if (
                objective := expansion.expected(self.link, moments) - trial.penalty
            ) > kept.objective:
                kept, stiffness = trial._replace(objective=objective), max(stiffness / 1.5, 1)
                exact, before = expansion, self.expansion
            elif exact is not None:
                stiffness *= 3
            else:
                raise NumericalError(
                    f"the marginal ELBO is {objective}; check any hyperparameters that you set"
                )
            self.expansion, shortfall = self._damped(exact, before, kept, stiffness)
            trial = self.solve(
                factor, Guess(kept.latent, kept.variance), learn, tolerance / shortfall
            )
            trace.append(kept.objective)
            gain = trial.objective - kept.objective
            if not gain * shortfall >= max(enough or _GAIN_TOLERANCE, (rival - kept.objective) / 3):
                return trial if gain > 0 else kept, trace, True
        return kept, trace, False

    def _damped(
        self, exact: Any, before: Any, kept: Posterior, stiffness: float
    ) -> tuple[Expansion, float]:
        """The expansion for a shorter step, and by what factor its gain understates what is left.

        It is stiffer in the mean, as in Levenberg and Marquardt's method. `exact` was taken at
        `kept`, which is the optimum of the expansion `before`.
        """
        return exact._replace(stiffness=stiffness), 1.0

    def _start(self, factor: np.ndarray, trial: Posterior, *settings: Any) -> Posterior:
        """Raise rates that are far too low, from which short steps would pass for convergence."""
        mean, count = trial.latent.squared().mean, self.design.events
        if (
            count <= 100
            or self.held.any()
            or not 0 < (total := self.design.exposure @ mean) < count / 2
        ):
            return trial
        self.expansion = self.design.expand(mean := mean * (count / total))
        return self.solve(factor, self.guess(mean)._replace(variance=trial.variance), *settings)

    def settle(
        self, setting: Setting, found: Posterior, max_steps: int
    ) -> tuple[Posterior, list[float]]:
        """With the learned variances held, the optimum of the ELBO alone, and its value by pass.

        A long design is passed over no more, as its expansion is then all but exact.
        """
        found = self.solve(self.factor(setting), Guess(found.latent, found.variance), False, _EXACT)
        if self.design.is_long:
            return found, [found.objective]
        found, trace, _ = self.polish(setting, found, False, _EXACT, max_steps, 10 * _EXACT)
        return found, [*trace, found.objective]

    def first_rates(self, setting: Setting | None) -> Float[np.ndarray, " p"]:
        """A few steps of plain EM, from an equal share of the events in each family."""
        design, known = self.design, self.held > 0
        widths = [*self.priors.widths[:-1], len(self.columns) - self.priors.first]
        live = (design.exposure > 0) & (setting is None or self.factor(setting).any(axis=1))
        per_event = live / np.where(live, design.exposure, 1)
        rates = per_event * (design.events + 0.5) / np.repeat(widths, widths) / len(widths)
        for _ in range(_EM_STEPS):
            found = design.expand(np.where(known, self.held, rates), rough=True)
            counts = rates * np.maximum(found.gradient + (design.exposure - found.exposure), 0)
            # A share of an event in each column keeps empty stretches of lag above zero.
            rates = per_event * (counts + min(24.5, design.events / 4 + 0.1) / len(rates))
        return np.where(known, self.held, rates)


def summed(traces: Sequence[Sequence[float]]) -> Float[np.ndarray, " steps"]:
    """The total of each type's trace. One that ends early keeps its last value."""
    steps = max(map(len, traces))
    return np.sum([np.pad(trace, (0, steps - len(trace)), "edge") for trace in traces], axis=0)


def as_model(
    problem: Problem,
    targets: list[Target],
    setting: Setting,
    shape: dict[str, Any],
    found: list[Posterior],
    link: LinkFunction = IDENTITY,
) -> tuple[Model, Any]:
    """The `Model` that the targets have under a setting, and their posterior as it takes it."""
    priors, count = targets[0].priors, len(targets)
    terms = reshaped([term for own in priors.families for term in own.with_prior(setting)], shape)
    first, sizes = len(priors.backgrounds), [q for *_, q in priors.blocks(1)]
    variances = [np.ones((count, sizes[min(j, first)])) for j in range(len(terms))]
    links = np.zeros((count, len(terms) - first), bool)
    for k, (target, own) in enumerate(zip(targets, found, strict=True)):
        links[k, target.sources], used = True, [*range(first), *(first + j for j in target.sources)]
        ends = np.cumsum([variances[j].shape[1] for j in used])
        parts = np.split((target.scales * target.deviations(own)) ** 2, ends)
        for j, part in zip(used, parts, strict=False):
            variances[j][k] = part
    frame, timeline = problem.frame, problem.history.timeline
    is_given = len(timeline.scored.times) < len(timeline.times) and frame.reporting is None
    observation = Observation._of(frame, is_given)
    variances = [own[:, :1] if (own == own[:, :1]).all() else own for own in variances]
    model = Model(terms, link, observation, links=links, variances=variances)
    posterior = tuple(own.weights for own in found)
    return model, posterior if count > 1 else posterior[0]
