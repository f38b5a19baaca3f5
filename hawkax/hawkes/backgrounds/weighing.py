"""Which suspects belong in the background, by the evidence of a fit with each and one without.

The background is a product of shapes. They are fitted in turn, each with the others fixed at their
means, which is a mean-field approximation. The last is fitted jointly with the kernels.

Slow triggering is the rival of a drift, and gets a fair hearing only if the record may open on a
process that is already under way. So that is weighed here too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from hawkax.hawkes.backgrounds.suspects import AFTERSHOCKS, Suspect
from hawkax.hawkes.inference.zoom import Refinement
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.process import Findings

# The share below which an account is left out. It hardly moves a 90% interval, and it spares a
# clear case the mixture's size and the summary's note of doubt.
_IDLE = 0.03
# Nats by which a drift's prior odds may be too high, with the intervals still right. It is what
# lets them cover a slow kernel five times in eight, and not three.
_LEEWAY = 3.0
# Nats, so that a start stays empty where that makes no difference. Without it the exponential
# method takes one drift in twelve for a process under way, with a ratio over 10.
_ONGOING = 0.5
_UNDER_WAY = (
    "The process seems to have gone on while it was not watched, so events there are taken at "
    "their mean rate, here and in scores."
)
_DOUBT = "Only the default method's intervals allow for both.", "The intervals allow for both."


class Account(NamedTuple):
    """Shapes whose product is the background, and the problem that fits it.

    Attributes:
        chance: its probability, and its weight in the estimate.
        share: of the draws. A drift can fit a long tail as well as the truth does, so a narrow win
            rests on the priors, and the tail keeps more than its chance.
    """

    shapes: list[Suspect]
    refinement: Refinement
    chance: float = 1.0
    share: float = 1.0


Pose = Callable[[Suspect | None, list[Suspect]], Refinement]  # from the shape to fit, and the fixed


def weigh(
    suspects: list[Suspect],
    pose: Pose,
    may_go_on: Callable[[Refinement], bool],
) -> list[Account]:
    """The likely accounts, likeliest first: with and without the last suspect, and under way."""
    kept, odds = list(suspects), np.inf
    posed: dict[Any, Refinement] = {}

    def problem(free: Suspect | None, fixed: list[Suspect]) -> Refinement:
        key = free and free.name, *(shape.rates.tobytes() for shape in fixed)
        return posed.setdefault(key, pose(free, fixed))

    for suspect in suspects:
        at, is_last = next(k for k, s in enumerate(kept) if s is suspect), suspect is suspects[-1]
        others, odds = kept[:at] + kept[at + 1 :], np.inf
        if is_last and suspect.price == -np.inf and suspect.family.kind != "response":
            break
        (trial := problem(suspect, others)).problem.progress(f"trying {suspect.name}")
        stage = trial.stage
        if suspect.price > -np.inf:
            without = problem(None, others).stage
            odds = stage.evidence - without.evidence - suspect.price
        rates, rest = np.split(stage.search.rates(*stage.found).sum(axis=0), [len(suspect.rates)])
        rates = rates + rest[0] * suspect.has_floor
        kept[at] = suspect._replace(rates=rates / rates.mean())
        if not is_last:
            posed.clear()  # frees the designs
            kept = kept if odds > 0 else others
    logs, shapes = ([odds, 0.0], [kept, kept[:-1]]) if odds < np.inf else ([0.0], [kept])
    problems = [problem(s[-1] if s else None, s[:-1]) for s in shapes]
    drifts = odds < np.inf and kept[-1].is_doubted_drift
    if may_go_on(empty := problems[k := int(drifts or odds < 0)]):
        empty.problem.progress("trying a process that was already under way")
        ongoing = replace(empty, problem=empty.problem.ongoing())
        logs.append(logs[k] + ongoing.stage.evidence - empty.stage.evidence - _ONGOING)
        shapes, problems = [*shapes, shapes[k]], [*problems, ongoing]
    chances = softmax(logs)
    if drifts and (lead := logs[0] - np.logaddexp.reduce(logs[1:])) > 0:
        logs[0] -= min(0.75 * lead, _LEEWAY)
    live = (shares := softmax(logs)) > _IDLE
    chances, shares = (each / (each @ live) for each in (chances, shares))
    order = (k for k in np.argsort(-chances) if live[k])
    return [Account(shapes[k], problems[k], float(chances[k]), float(shares[k])) for k in order]


def for_one(accounts: list[Account]) -> list[Account]:
    """For a method that fits only the first. A drift stays there if it leads by the leeway.

    That keeps a cascade that takes off from getting a ratio of 0, and costs as many faint drifts.
    """
    first, *rest = accounts
    doubted = any(shape.is_doubted_drift for shape in first.shapes)
    return [*rest, first] if doubted and first.chance < expit(_LEEWAY) else accounts


def has_orphans(refinement: Refinement) -> bool:
    """Whether the watch opens so often that children of unseen events could sway the fit."""
    problem = refinement.problem
    if (openings := problem.team.holders.sum(len(problem.history.timeline.opens.times))) < 2:
        return False
    stage, census = refinement.stage, problem.census
    lags = stage.kernels.mass(problem.mix @ stage.rates * stage.kernels.nodes)
    return bool(openings * census.rate * lags > np.sqrt(census.events) / 2)


def explained(
    found: Findings,
    accounts: list[Account],
    parts: list[Findings],
    kind: str,
    terms: Sequence[Term],
    notes: list[str],
    has_aftershocks: bool,
) -> Findings:
    """Findings that say what their background is, with the user's `terms`, and any doubt of it."""
    shapes, notes = accounts[0].shapes, [AFTERSHOCKS] * has_aftershocks + notes
    words = " times ".join(shape.name for shape in shapes) or "constant"
    described: dict[str, Any] = {"background": kind if kind in ("known", "none") else words}
    if terms:
        described["terms"] = [type(term).__name__ for term in terms]
    periods = [shape.family.length for shape in shapes if shape.family.kind == "periodic"]
    described["periods"] = periods or None
    if has_aftershocks and found.chances is not None:  # a baseline stands as it is defined
        found = replace(
            found, unchecked=np.array(accounts[0].refinement.problem.census.extent, float)
        )
    for shape in (shape for shape in shapes if shape.family.kind == "response"):
        ratio, name = shape.rates[-1] / shape.rates[0], shape.name.removeprefix("a response to ")
        notes.append(
            f"At the highest {name}, the background is {ratio:.3g} times that at the lowest."
        )
    notes += [_UNDER_WAY] * (found.centre.frame.unseen is not None)
    sizes = [len(account.shapes) for account in accounts]
    if (on := np.argmax(sizes)) != (off := np.argmin(sizes)):
        chance = sum(a.chance for a in accounts if len(a.shapes) == sizes[on])
        doubtful = f"{accounts[on].shapes[-1].name} (weight {chance:.2f} in the estimate)"
        notes.append(f"The record cannot tell {doubtful} from a long tail of triggering.")
        if len(parts) > 1:
            one, other = (parts[k].centre.spectral_radius() for k in (on, off))
            notes.append(f"The ratio is {one:.2f} with it and {other:.2f} without.")
        notes.append(_DOUBT[len(parts) > 1])
    return replace(found, hyperparameters=described | found.hyperparameters, notes=tuple(notes))
