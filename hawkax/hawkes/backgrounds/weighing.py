"""Which suspects belong in the background, by the evidence of a fit with each and one without.

The background is a product of shapes. They are fitted in turn, each with the others fixed at their
means, which is a mean-field approximation. The last is fitted jointly with the kernels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from hawkax.hawkes.backgrounds.suspects import AFTERSHOCKS, Suspect
from hawkax.hawkes.inference import zoom
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.terms.process import Findings

_IDLE = 0.03  # the chance below which an account of the record is left out
_DOUBT = "Only the default method's intervals allow for both.", "The intervals allow for both."


class Account(NamedTuple):
    """Shapes whose product is the background, its probability, and the problem that fits it."""

    chance: float
    shapes: list[Suspect]
    problem: Problem


Pose = Callable[[Suspect | None, list[Suspect]], Problem]  # from the shape to fit, and the fixed


def weigh(suspects: list[Suspect], pose: Pose, prior: dict[str, Any]) -> list[Account]:
    """The likely accounts, likeliest first: one, or with and without the last suspect."""
    kept, chance = list(suspects), 1.0
    posed: dict[Any, Problem] = {}

    def problem(free: Suspect | None, fixed: list[Suspect]) -> Problem:
        key = free and free.name, *(shape.rates.tobytes() for shape in fixed)
        return posed.setdefault(key, pose(free, fixed))

    for suspect in suspects:
        at, is_last = next(k for k, s in enumerate(kept) if s is suspect), suspect is suspects[-1]
        others, chance = kept[:at] + kept[at + 1 :], 1.0
        if is_last and suspect.price == -np.inf and suspect.family.kind != "response":
            break
        (trial := problem(suspect, others)).progress(f"trying {suspect.name}")
        stage = zoom.choose(trial, prior)
        if suspect.price > -np.inf:
            without = zoom.choose(problem(None, others), prior)
            chance = float(expit(stage.evidence - without.evidence - suspect.price))
        rates, rest = np.split(stage.search.rates(*stage.found).sum(axis=0), [len(suspect.rates)])
        rates = rates + rest[0] * suspect.has_floor
        kept[at] = suspect._replace(rates=rates / rates.mean())
        if not is_last:
            posed.clear()  # frees the designs
            kept = kept if chance > 0.5 else others
    ways = [(chance, kept), (1 - chance, kept[:-1])]
    ways = sorted((way for way in ways if way[0] > _IDLE), key=lambda way: -way[0])
    total = sum(way[0] for way in ways)
    return [Account(p / total, s, problem(s[-1] if s else None, s[:-1])) for p, s in ways]


def explained(
    found: Findings, accounts: list[Account], parts: list[Findings], kind: str, notes: list[str]
) -> Findings:
    """Findings that say what their background is, and why, if that is in doubt."""
    shapes, notes = accounts[0].shapes, [*notes]
    words = " times ".join(shape.name for shape in shapes) or "constant"
    described: dict[str, Any] = {"background": kind if kind in ("known", "none") else words}
    periods = [shape.family.length for shape in shapes if shape.family.kind == "periodic"]
    described["periods"] = periods or None
    if AFTERSHOCKS in notes and found.chances is not None:  # a baseline stands as it is defined
        found = replace(found, unchecked=np.array(accounts[0].problem.census.extent, float))
    for shape in (shape for shape in shapes if shape.family.kind == "response"):
        ratio, name = shape.rates[-1] / shape.rates[0], shape.name.removeprefix("a response to ")
        notes.append(
            f"At the highest {name}, the background is {ratio:.3g} times that at the lowest."
        )
    if len(accounts) > 1:
        on = int(len(accounts[1].shapes) > len(shapes))
        doubtful = f"{accounts[on].shapes[-1].name} (probability {accounts[on].chance:.2f})"
        notes.append(f"The record cannot tell {doubtful} from a long tail of triggering.")
        if len(parts) > 1:
            one, other = (parts[k].centre.spectral_radius() for k in (on, 1 - on))
            notes.append(f"The ratio is {one:.2f} with it and {other:.2f} without.")
        notes.append(_DOUBT[len(parts) > 1])
    return replace(found, hyperparameters=described | found.hyperparameters, notes=tuple(notes))
