"""A candidate model: a background that is a product of shapes, kernels, and further features."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from hawkax.hawkes.backgrounds import given
from hawkax.hawkes.backgrounds.shapes import CandidateShape
from hawkax.hawkes.backgrounds.tally import Tally
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.refinement import Refinement
from hawkax.hawkes.options import Plan
from hawkax.hawkes.terms.base import Family
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.products import Products


class Setup(NamedTuple):
    """What every candidate for one record shares.

    Attributes:
        problem: the record's times, types and marks, with kernels and no background.
        prior: the options of the kernels' prior that the user fixed.
        method: gives the posterior of a model.
        shapes: those of the background that were asked for or that the counts hint at.
        has_aftershocks: whether the counts leap and fall as aftershocks do, which hides any drift.
        tally: gives the counts through time, of one type or of all.
        inputs: the priors of the filters of any inputs.
    """

    problem: Problem
    plan: Plan
    prior: dict[str, Any]
    method: Callable[[Refinement], FittedPosterior]
    shapes: tuple[CandidateShape, ...]
    has_aftershocks: bool
    tally: Callable[[int | None], Tally]
    inputs: tuple[Family, ...] = ()


class Feature(NamedTuple):
    """Something that a model has besides its background and kernels.

    Attributes:
        change: from the fit of a model without it to that of the model with it. Neither has run.
        log_prior, note: give its log prior, and a sentence for the summary. Neither is asked for
            before the proposal's screen has passed.
        replaces_drift: whether it explains what a drift would, so that the two are rivals.
        version: words that follow the name, and tell apart features that share it.
        background: gives the background in words, if the feature replaces that.
    """

    name: str
    change: Callable[[Any], Any]
    log_prior: Callable[[], float] = float
    note: Callable[[], str] = str
    replaces_drift: bool = False
    version: str = ""
    background: Callable[[], str] = str


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that may be tried. It is fitted when its score is first asked for.

    The shapes are fitted in turn, each with the others held at their means, which is a mean-field
    approximation.

    Attributes:
        learned: the position of the shape that is fitted with the kernels; None holds them all.
        has_floor: whether a constant is fitted beside a cycle.
        parent: the same model without its last feature, whose fit this one may start from.
        offset: gives what to add to its score, to compare it with a model that holds more shapes.
    """

    setup: Setup
    shapes: tuple[CandidateShape, ...]
    learned: int | None = -1
    features: tuple[Feature, ...] = ()
    has_floor: bool = True
    parent: "Candidate | None" = None
    offset: Callable[[], float] = float

    def adding(self, feature: Feature) -> "Candidate":
        """The model with one more feature."""
        return replace(self, features=(*self.features, feature), parent=self)

    def without(self, name: str) -> "Candidate":
        """The model without a feature."""
        return self.changed(features=tuple(own for own in self.features if own.name != name))

    def changed(self, **fields: Any) -> "Candidate":
        """The model with other shapes or features."""
        return replace(self, parent=None, **fields)

    def scored_as_held(self) -> "Candidate":
        """The same model, with the score that it would have if every shape were held.

        A shape that is held pays nothing for its complexity. So this is the fair rival of a model
        that holds these shapes and learns one more.
        """
        free, held = self.fit, self.changed(learned=None).fit
        found = replace(self, offset=lambda: held.score - free.score)
        vars(found)["fit"] = free
        return found

    def has(self, name: str) -> bool:
        """Whether it has a feature."""
        return any(feature.name == name for feature in self.features)

    @property
    def background(self) -> str:
        """The background in words."""
        if (kind := self.setup.plan.kind) in ("known", "none"):
            return kind
        words = " times ".join(shape.name for shape in self.shapes) or "constant"
        words = next(filter(None, (own.background() for own in self.features)), words)
        return words + " since each start" * (
            self.setup.problem.frame.restarts and bool(self.shapes)
        )

    @property
    def name(self) -> str:
        """The model in words."""
        held = ["held at its mean"] * bool(self.shapes and self.learned is None)
        features = (own.name + own.version for own in self.features if not own.background())
        return ", ".join([self.background, *held, *features])

    @property
    def key(self) -> Hashable:
        """Equal for two candidates that are the same model."""
        shapes = tuple((shape.name, shape.is_fitted) for shape in self.shapes)
        names = frozenset((feature.name, feature.version) for feature in self.features)
        restarts = self.setup.problem.frame.restarts
        return shapes, self.learned if shapes else None, names, self.has_floor, restarts

    @cached_property
    def fit(self) -> Any:
        """Its `Refinement`, or whatever stands for that after its features."""
        if self.parent is not None:
            return self.features[-1].change(self.parent.fit)
        first = Refinement(self._problem(), self.setup.prior)
        return reduce(lambda fit, feature: feature.change(fit), self.features, first)

    @property
    def score(self) -> float:
        """The log evidence plus the log prior: the one score by which models are compared."""
        return float(self.fit.score + self.offset() + self._log_prior)

    @property
    def sample_score(self) -> float | None:
        """The same for a sample of a long record, if the model is first fitted to one."""
        first = getattr(self.fit, "on_sample", None) if self.offset is float else None
        return None if first is None else first.found[0].score + self._log_prior

    @property
    def _log_prior(self) -> float:
        neg_log_prior = sum(shape.neg_log_prior for shape in self.shapes if shape.is_doubted)
        return sum(own.log_prior() for own in self.features) - neg_log_prior

    @cached_property
    def posterior(self) -> FittedPosterior:
        """What the user's method finds under it."""
        return self.fit.fitted(self.setup.method)

    def fitted_shapes(self) -> tuple[CandidateShape, ...]:
        """The shapes, with the one that is learned at its posterior mean."""
        if self.learned is None or not self.shapes:
            return self.shapes
        shapes, stage = list(self.shapes), self.fit.stage
        shape, total = shapes[self.learned], stage.search.rates(*stage.found).sum(axis=0)
        rates, rest = np.split(total, [len(shape.rates)])
        rates = rates + rest[0] * shape.has_floor
        shapes[self.learned] = shape._replace(rates=rates / rates.mean(), is_fitted=True)
        return tuple(shapes)

    def _problem(self) -> Problem:
        (problem, plan, *_), held = self.setup, list(self.shapes)
        census, free = (
            problem.census,
            held.pop(self.learned) if held and self.learned is not None else None,
        )
        family = free.family if free else Family(Constant(census.rate))
        by = [shape.fixed for shape in held]
        if plan.known is not None:
            family, by = given.known(plan.known)
        families = [family]
        if free and free.has_floor and self.has_floor:
            families.append(Family(Constant(census.rate)))
        families = [Products(own, by, census.extent[0]) if by else own for own in families]
        families = (families + [Family(term) for term in plan.terms]) * plan.has_background
        families += self.setup.inputs
        longest = min((family.longest_lag for family in families), default=np.inf)
        longest *= max(census.duration / np.ptp(census.extent), 1)
        return replace(
            problem, backgrounds=families, kernels=replace(problem.kernels, longest=longest)
        )
