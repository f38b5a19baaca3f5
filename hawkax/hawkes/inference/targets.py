"""One type of event: its columns, and its posterior under a prior. Given that, types are apart."""

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import NumericalError
from hawkax.hawkes.inference.natural_gradient import TYPICAL_VARIANCE, Variances
from hawkax.hawkes.inference.priors import Priors
from hawkax.hawkes.inference.solve import Guess, Posterior, solve
from hawkax.hawkes.model.elbo import LatentPrior, Objective
from hawkax.hawkes.model.expansion import Expansion
from hawkax.hawkes.model.links import IDENTITY, Moments
from hawkax.hawkes.rows.passes import BlockedDesign
from hawkax.hawkes.terms.base import Setting, Term

_GAIN_TOLERANCE = 0.02  # nats
_EM_STEPS = 6


class Target:
    """The backgrounds, and the kernels from `sources`. Other kernels are off, and have no columns.

    Attributes:
        share: of all the events, which scales every prior variance.
        columns: where its own columns stand among those of every term.
    """

    terms: list[Term]
    design: BlockedDesign
    expansion: Expansion

    def __init__(self, priors: Priors, share: float, sources: list[int]) -> None:
        self.priors, self.share, self.sources = priors, share, sources
        self.columns, self.held = priors.columns(sources), priors.held(len(sources))
        self.groups = priors.groups(len(sources))

    def factor(self, setting: Setting) -> Float[np.ndarray, "p q"]:
        """The prior, before the variances that are learned."""
        return self.priors.factor(setting, len(self.sources)) * np.sqrt(self.share)

    def deviations(self, found: Posterior) -> Float[np.ndarray, " q"]:
        """The prior standard deviation that a posterior learned for each weight."""
        return np.exp(np.log(found.variance) @ self.groups / 2)

    def guess(self, rates: Float[np.ndarray, " p"]) -> Guess:
        """A start at these rates."""
        variance = np.full(len(self.groups), TYPICAL_VARIANCE)
        return Guess(Moments(np.sqrt(rates), np.zeros(2 * rates.shape)), variance)

    def solve(self, factor: np.ndarray, guess: Guess, learn: bool, tolerance: float) -> Posterior:
        """The optimum under the current expansion."""
        objective = Objective(LatentPrior(factor, self.held), IDENTITY, self.expansion)
        return solve(objective, Variances(self.groups, learn), guess, tolerance)

    def polish(
        self, setting: Setting, trial: Posterior, learn: bool, tolerance: float, max_steps: int
    ) -> tuple[Posterior, list[float], bool]:
        """Re-expand about the optimum until it stops gaining: Newton's method.

        A step that loses is taken again with a stiffer model, as in Levenberg and Marquardt's.
        Returns the optimum, the confirmed objective after each pass, and whether it converged.
        """
        factor, stiffness, trace = self.factor(setting), 1.0, []
        kept = trial._replace(objective=-np.inf)
        # From rates that are far too low, Newton's steps are so short as to pass for convergence.
        mean, count = trial.latent.squared()[0], self.design.events
        if (
            count > 100
            and 0 < (total := self.design.exposure @ mean) < count / 2
            and not self.held.any()
        ):
            self.expansion = self.design.expand(mean := mean * (count / total))
            trial = self.solve(
                factor, self.guess(mean)._replace(variance=trial.variance), learn, tolerance
            )
        for _ in range(max_steps):
            expansion = self.design.expand(*(rates := trial.latent.squared()))
            if (objective := expansion.expected(IDENTITY, rates) - trial.penalty) > kept.objective:
                kept, stiffness = trial._replace(objective=objective), max(stiffness / 1.5, 1)
            elif np.isfinite(kept.objective):
                expansion, stiffness = self.expansion, stiffness * 3
            else:
                raise NumericalError(
                    f"the marginal ELBO is {objective}; check any hyperparameters that you set"
                )
            self.expansion = expansion._replace(stiffness=stiffness)
            trial = self.solve(factor, Guess(kept.latent, kept.variance), learn, tolerance)
            trace.append(kept.objective)
            if not (gain := trial.objective - kept.objective) >= _GAIN_TOLERANCE:
                return trial if gain > 0 else kept, trace, True
        return kept, trace, False

    def first_rates(self, setting: Setting | None) -> Float[np.ndarray, " p"]:
        """A few steps of plain EM, from an equal share of the events in each family."""
        design, known = self.design, self.held > 0
        widths = [*self.priors.widths[:-1], len(self.columns) - self.priors.first]
        live = (design.exposure > 0) & (setting is None or self.factor(setting).any(axis=1))
        per_event = live / np.where(live, design.exposure, 1)
        rates = per_event * (design.events + 0.5) / np.repeat(widths, widths) / len(widths)
        for _ in range(_EM_STEPS):
            counts = rates * design.expand(np.where(known, self.held, rates), rough=True).gradient
            # A share of an event in each column keeps empty stretches of lag above zero.
            rates = per_event * (counts + min(24.5, design.events / 4 + 0.1) / len(rates))
        return np.where(known, self.held, rates)
