"""The one selection: proposals offer models, and one score accepts, rejects or averages them."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.special import softmax

from hawkax.hawkes.selection.candidates import Candidate
from hawkax.hawkes.terms.fitted import Trial

# The share below which a model is left out. It hardly moves a 90% interval, and it spares a
# clear case the mixture's size and the summary's note of doubt.
_IDLE = 0.03
# Nats by which a drift's prior odds may be too high, with the intervals still right. It is what
# lets them cover a slow kernel five times in eight, and not three.
LEEWAY = 3.0
_HOPELESS, _EACH_COLUMN = 20.0, 3.0  # nats


class Proposal(NamedTuple):
    """Models of which the best is to lead. The first wins a tie, and one alone wins unfitted.

    Attributes:
        averages: whether those that lose stay in the average, as they observe the same events in
            the same way.
        is_worth_trying: a cheap screen. It may skip the proposal, and never decides for it.
        then: the model that leads, given the winner.
    """

    models: Sequence[Candidate]
    averages: bool = False
    is_worth_trying: Callable[[], bool] = lambda: True
    then: Callable[[Candidate], Candidate] = lambda winner: winner


class Weighted(NamedTuple):
    """A model in the average.

    Attributes:
        chance: its probability, and its weight in the estimate.
        share: of the draws. A drift can fit a long tail as well as the truth does, so a narrow win
            rests on the priors, and the tail keeps more than its chance.
    """

    model: Candidate
    chance: float = 1.0
    share: float = 1.0


Proposer = Callable[["Selection"], Proposal | None]


class Selection:
    """The leading model, the rivals that are averaged with it, and a log of all that were tried."""

    def __init__(self, first: Candidate) -> None:
        self.leader, self.rivals = first, [first]
        self._known = {first.key: first}
        self._asked: set[frozenset[Hashable]] = set()
        self._log: dict[Hashable, Trial] = {}

    def run(self, proposers: Sequence[Proposer]) -> None:
        """Ask each in turn, and begin again whenever the leader changes, until none changes it."""
        while any(self._weigh(propose(self)) for propose in proposers):
            pass

    def known(self, model: Candidate) -> Candidate:
        """The same model as it was met before, with its fit, or else this one."""
        return self._known.setdefault(model.key, model)

    def weighted(self) -> list[Weighted]:
        """The models that are averaged, likeliest first."""
        if len(self.rivals) == 1:
            return [Weighted(self.leader)]
        logs = np.array([model.score for model in self.rivals])
        drifts = np.array([any(s.is_doubted_drift for s in model.shapes) for model in self.rivals])
        lead = np.logaddexp.reduce(logs[drifts]) - np.logaddexp.reduce(logs[~drifts])
        live = (shares := softmax(logs - drifts * np.clip(0.75 * lead, 0, LEEWAY))) > _IDLE
        chances, shares = (each / (each @ live) for each in (softmax(logs), shares))
        order = (k for k in np.argsort(-chances) if live[k])
        return [Weighted(self.rivals[k], float(chances[k]), float(shares[k])) for k in order]

    def trials(self, used: list[Weighted], score: float) -> tuple[Trial, ...]:
        """The log, given the models that were used. `score` is the first's, if it met no rival."""
        log = dict(self._log)
        for place, (model, chance, _) in enumerate(used):
            own = log.pop(model.key).score if model.key in log else score
            weight = f"weight {chance:.2f} in the estimate" * (len(used) > 1)
            log[model.key] = Trial(model.name, own, "averaged" if place else "chosen", weight)
        return tuple(log.values())

    def _weigh(self, proposal: Proposal | None) -> bool:
        """Whether a proposal changes the leader."""
        if proposal is None or (asked := frozenset(m.key for m in proposal.models)) in self._asked:
            return False
        self._asked.add(asked)
        models = [self._known.get(model.key, model) for model in proposal.models]
        if not proposal.is_worth_trying():
            return False
        is_known, models = self.leader in models, self._not_hopeless(models)
        winner = models[0] if len(models) == 1 else self._best(models)
        if is_known:  # the others are never met again, so their designs are freed
            self._known |= {model.key: model for model in models}
        before, self.leader = self.leader, self.known(proposal.then(winner))
        if proposal.averages:
            self.rivals += [model for model in models if model not in self.rivals]
        elif self.leader is not before:
            self.rivals = [self.leader]
        return self.leader is not before

    def _not_hopeless(self, models: list[Candidate]) -> list[Candidate]:
        """Less any that a sample of a long record puts so far behind that the whole would too.

        A model's complexity weighs more in a sample, so it is allowed some nats for each column.
        """
        if len(models) == 1 or len({id(own.fit.problem.history.timeline) for own in models}) > 1:
            return models
        if any(own.sample_score is None for own in models):
            return models
        scores = {own: cast(float, own.sample_score) for own in models}
        best, kept = max(models, key=scores.__getitem__), []
        for model, score in scores.items():
            columns = sum(term.size for term in model.fit.problem.background_terms)
            if (lag := scores[best] - score) > _HOPELESS + _EACH_COLUMN * columns:
                reason = f"{lag:.1f} nats below {best.name}, on a sample of the events"
                self._log[model.key] = Trial(model.name, score, "rejected", reason)
                self.rivals = [own for own in self.rivals if own is not model]
            else:
                kept.append(model)
        return kept

    def _best(self, models: list[Candidate]) -> Candidate:
        for model in models:
            if model.key not in self._log:
                model.setup.problem.progress(f"trying the model: {model.name}")
                self._log[model.key] = Trial(model.name, model.score, "extended")
        winner = max(models, key=lambda model: model.score)
        for model in (model for model in models if model is not winner):
            reason = f"{winner.score - model.score:.1f} nats below {winner.name}"
            self._log[model.key] = Trial(model.name, model.score, "rejected", reason)
        return winner
