"""A Hawkes process: a list of terms, and each type's rates for their columns."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkax.core.diagnostics import Diagnostics
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.gains import BACKGROUND, TRIGGERING
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.base import Instants, Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.curves import Curve, mass
from hawkax.hawkes.terms.hazard import Hazard
from hawkax.hawkes.terms.inputs import Input
from hawkax.hawkes.terms.link import Link, quadrature, since_last_event
from hawkax.hawkes.terms.products import parts
from hawkax.hawkes.terms.trigger import Trigger, Triggering, reshaped

SCORING_POINTS = 32  # of quadrature between two events, under a softplus
_TAIL_STEP = 2**0.25  # between a tail's nodes. Lines then follow 1 / lag^2 to about 2%.


@dataclass(frozen=True, eq=False)
class FittedProcess:
    """One set of parameters, or one for each draw.

    Attributes:
        layout: the backgrounds, and then a kernel from each source in order.
        shape: what shapes the kernels' rows, by the name of the terms' field.
        levels: the mean of each background column over the fitted time.
        mix: each type's share of the fitted events.
        link: from the sum of the terms to the rate, if kernels may be negative.
        slots: with very many types, the sources of each one's kernels, or -1. Its rates then have
            a kernel for each slot, and not for each source.
    """

    frame: Frame
    layout: list[Term]
    rates: Float[np.ndarray, "*draws types p"]
    shape: dict[str, np.ndarray]
    levels: Float[np.ndarray, " backgrounds"]
    mix: Float[np.ndarray, " types"]
    link: Link | None = None
    slots: Int[np.ndarray, "types slots"] | None = None

    @cached_property
    def terms(self) -> list[Any]:
        """The layout, in this shape."""
        return reshaped(self.layout, self.shape)

    @cached_property
    def backgrounds(self) -> list[tuple[Any, np.ndarray]]:
        """The terms that depend on no event, each with its rates."""
        terms = [term for term in self.terms if not isinstance(term, Triggering)]
        ends = np.cumsum([term.size for term in terms], dtype=int)
        return list(zip(terms, np.split(self.rates, ends, axis=-1), strict=False))

    @property
    def kernels(self) -> "_Kernels":
        """The term of each source, with its rates."""
        return _Kernels(self)

    @property
    def blocks(self) -> Iterator[tuple[Any, np.ndarray]]:
        """The backgrounds, and then the kernels."""
        return itertools.chain(self.backgrounds, self.kernels)

    @property
    def baseline(self) -> list[tuple[Any, np.ndarray]]:
        """The terms that a sequence's gains on its background multiply: those, or the hazards."""
        return list(self.blocks) if self.is_renewal else self.backgrounds

    @property
    def is_baseline(self) -> Bool[np.ndarray, " p"]:
        """Whether each column is of such a term."""
        return np.arange(self.rates.shape[-1]) < sum(term.size for term, _ in self.baseline)

    @property
    def is_renewal(self) -> bool:
        """Whether the rate is a hazard in the time since the last event."""
        return isinstance(self.layout[-1], Hazard)

    @property
    def linear(self) -> "FittedProcess":
        """Without a link: each kernel as the change that one event makes at the typical rate."""
        return self if self.link is None else self._linearised

    @cached_property
    def _linearised(self) -> "FittedProcess":
        link = self.link
        assert link is not None
        if self.is_renewal:
            each = zip(*(term.next_event(rates) for term, rates in self.kernels), strict=True)
            chances, wait = (np.tensordot(self.mix, own, 1) for own in each)
            implied = chances / wait + 1e-300  # which spreads the draws about the observed rate
            typical = link.typical * implied / implied.reshape(-1, len(self.mix)).mean(axis=0)
            parts = [
                typical[..., None],
                *(term.changes(rates, link.typical) for term, rates in self.kernels),
            ]
            layout = [Constant(), *(Trigger(term.nodes, source=term.source) for term in self.terms)]
            rates = np.concatenate(parts, axis=-1)
            return replace(self, layout=layout, rates=rates, levels=np.ones(1), link=None)
        kernels = [term._curve(rates) for term, rates in self.kernels]
        changes = (link(link.drive + curve.values.mT) - link(link.drive) for curve in kernels)
        backgrounds = (
            own.mT * link.slope if isinstance(term, Input) else link(own.mT)
            for term, own in self.backgrounds
        )
        rates = np.concatenate([*backgrounds, *changes], axis=-2).mT
        layout = [term for term, _ in self.backgrounds]
        for term in self.layout[len(layout) :]:
            layout.append(
                Trigger(
                    **{name: getattr(term, name) for name in ("nodes", "source", "typical_marks")}
                )
            )
        return replace(self, layout=layout, rates=rates, link=None)

    @property
    def in_time(self) -> list[Term]:
        """The parts of the backgrounds that change with time."""
        found = (part for term, _ in self.backgrounds for part in parts(term))
        return [part for part in found if not isinstance(part, Constant)]

    @property
    def support(self) -> float:
        """The lag beyond which every kernel is zero."""
        return float(self.kernels[0][0]._knots[-1])

    @property
    def fading(self) -> float:
        """How fast the intensity dies away while nothing happens."""
        return fading(self.terms)

    def take(self, draws: Any) -> "FittedProcess":
        """Some of the draws."""
        shape = {name: values[draws] for name, values in self.shape.items()}
        return replace(self, rates=np.ascontiguousarray(self.rates[draws]), shape=shape)

    def only(self, target: int | None) -> "FittedProcess":
        """With the rates of every other type at zero, if a type is given."""
        if target is None:
            return self
        kept = np.arange(len(self.mix)) == target
        link = self.link and self.link._replace(scale=np.where(kept, self.link.scale, 1e-300))
        return replace(self, rates=self.rates * kept[:, None], link=link)

    def tabulated(self, longest: float) -> "FittedProcess":
        """With kernels that are piecewise linear, and serve for lags up to `longest`."""
        if self.terms[-1]._is_tabulated:
            return self
        return self._with_kernels([term._tabulated(rates, longest) for term, rates in self.kernels])

    def with_tails(self, longest: float, power: float) -> "FittedProcess":
        """With kernels that go on from their support to the lag `longest`, as 1 / lag^power."""
        if longest <= (end := self.support):
            return self
        ratios = _TAIL_STEP ** np.arange(1, 1 + np.log(longest / end) / np.log(_TAIL_STEP))
        kernels = []
        for term, rates in self.tabulated(end).kernels:
            values = rates.reshape(*rates.shape[:-1], -1, len(term.nodes))
            tail = (values[..., -1:] * ratios**-power).astype(rates.dtype)
            longer = np.concatenate([values, tail], axis=-1).reshape(*rates.shape[:-1], -1)
            kernels.append((replace(term, nodes=np.append(term.nodes, end * ratios)), longer))
        return self._with_kernels(kernels)

    def _with_kernels(self, kernels: Sequence[tuple[Any, np.ndarray]]) -> "FittedProcess":
        """With the same backgrounds, and these terms and rates in place of the kernels."""
        terms, rates = zip(*self.backgrounds, *kernels, strict=True)
        return replace(self, layout=list(terms), rates=np.concatenate(rates, axis=-1))

    def nodes(self, longest: float) -> Float[np.ndarray, " g"]:
        """Lags between which the kernels are nearly linear, up to `longest` if they have no end."""
        return self.tabulated(longest).kernels[0][0].nodes

    def mean_background(self) -> Float[np.ndarray, "*draws types"]:
        """The rate of immigrants, averaged over the fitted time."""
        return self.linear.rates[..., : len(self.linear.levels)] @ self.linear.levels

    def background_at(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        """The rate of immigrants of all types, over the whole region."""
        if self.is_renewal:
            return self.linear.background_at(times)
        total = np.zeros((*self.rates.shape[:-2], len(times)))
        if self.link is not None:
            drives = (np.asarray(t.rows(Instants(times))) @ r.mT for t, r in self.backgrounds)
            return self.link(sum(drives)).sum(axis=-1)  # type: ignore[arg-type]
        for term, rates in self.backgrounds:
            total += rates.sum(axis=-2) @ np.asarray(term.rows(Instants(times))).T
        return total

    def links(self, quantity: Callable[[Curve], np.ndarray] = mass) -> np.ndarray:
        """A quantity of each kernel, by [target, source]; by default its expected children."""
        found = [quantity(term._curve(rates)) for term, rates in self.linear.kernels]
        return np.stack(found, axis=self.rates.ndim - 1)

    def typical(self, quantity: Callable[[Curve], np.ndarray] = mass) -> np.ndarray:
        """The same for the children of any type that follow a typical event."""
        pairs = zip(self.mix, self.linear.kernels, strict=True)
        return sum(w * quantity(term._curve(rates.sum(axis=-2))) for w, (term, rates) in pairs)  # type: ignore[return-value]

    def spectral_radius(self) -> Float[np.ndarray, "*draws"]:
        """Of the branching matrix. With inhibition, the greatest real part of an eigenvalue."""
        values = np.linalg.eigvals(self.links())
        return (np.abs(values) if self.link is None else values.real).max(axis=-1)

    def intensity(self, at: Points) -> Float[np.ndarray, " n"]:
        """Of all types together, whether they are recorded or not."""
        if self.link is None and not at.history.has_gains:
            return _total(list(self.blocks), "rows", at)
        return self.by_type(at).sum(axis=1)

    def by_type(self, at: Points) -> Float[np.ndarray, "n types"]:
        """The intensity of each type."""
        blocks = list(self.blocks)
        parts = (
            sum(np.asarray(t.rows(part)) @ r.T * part.gains_by_type(t) for t, r in blocks)
            for part in at.chunks()
        )
        drives = np.concatenate(list(parts))
        return drives if self.link is None else self.link(drives)

    def compensator(self, at: Points) -> Float[np.ndarray, " n"]:
        """The recorded intensity's integral up to each point, plus a constant for each sequence."""
        history = at.history
        if self.link is None or self.is_renewal:
            parts = (self.immigrants, BACKGROUND), (self.children, TRIGGERING)
            each = (history.gained(own, [at], gain)[0].sum(axis=1) for own, gain in parts)
            return np.add(*each)
        events = history.events()
        totals = history.kept("spent", self, lambda: np.append(0, np.cumsum(self._since(events))))
        return totals[at.queries.stop] - totals[at.queries.first] + self._since(at)

    def immigrants(self, at: Points) -> Float[np.ndarray, "n types"]:
        """An antiderivative of each type's background, before any gain."""
        parts = (np.asarray(term.integral(at)) @ rates.T for term, rates in self.baseline)
        return sum(parts, np.zeros((len(at), len(self.mix))))

    def children(self, at: Points) -> Float[np.ndarray, "n 1"]:
        """An antiderivative of the triggering of all types, before any gain."""
        kernels = [] if self.is_renewal else list(self.kernels)
        return _total(kernels, "integral", at)[:, None]

    def _since(self, at: Points) -> Float[np.ndarray, " n"]:
        """The intensity's integral from the last event before each point."""
        finest, found = self.kernels[0][0].nodes[1], []
        for part in at.chunks():
            points, weights = quadrature(part, since_last_event(part), SCORING_POINTS, finest)
            found.append(np.vecdot(self.intensity(points).reshape(weights.shape), weights))
        return np.concatenate(found)

    def causes(
        self, history: History, scored: Any = None, counted: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """At each scored event, the background and the whole intensity of its type at its place.

        Both are multiplied by the exponential of the third result. `counted` picks the terms of
        the background that the first is to hold.
        """
        scored = history.scored(fading=self.fading) if scored is None else scored
        each = np.concatenate([[*self._causes(at)] for at in scored.chunks()], axis=1)
        both = np.array([each[: len(self.baseline)][counted].sum(axis=0), each.sum(axis=0)])
        if self.link is not None:
            types = 0 if history.types is None else history.types[scored.queries.stop]
            both = Link(self.link.scale[types], self.link.typical[types])(both)
        return both[0], both[1], scored.lifts - np.log(scored.shares)

    def _causes(self, at: Points) -> Iterator[np.ndarray]:
        types = 0 if at.history.types is None else at.history.types[at.queries.stop]
        for term, rates in self.blocks:
            rates, found = np.broadcast_to(rates[types], (len(at), term.size)), np.zeros(len(at))
            # Of many types, few have a kernel from any one source.
            own = slice(None) if self.slots is None else np.flatnonzero(rates.any(axis=1))
            found[own] = np.vecdot(at.take(own).rows(term), rates[own])
            yield found


def _total(blocks: list[tuple[Any, np.ndarray]], method: str, at: Points) -> np.ndarray:
    """Some terms' rows or integrals at their rates, summed over the terms and the types."""
    totals = [(getattr(term, method), rates.sum(axis=0)) for term, rates in blocks]
    return np.concatenate(
        [
            sum((np.asarray(ask(part)) @ rates for ask, rates in totals), np.zeros(len(part)))
            for part in at.chunks()
        ]
    )


class _Kernels(Sequence[tuple[Any, np.ndarray]]):
    """A process's kernels. From slots, a source's rates for every type are made on demand."""

    def __init__(self, process: FittedProcess) -> None:
        self.terms, self.slots = process.terms[len(process.backgrounds) :], process.slots
        count = len(self.terms) if self.slots is None else self.slots.shape[1]
        rates = process.rates[..., len(process.levels) :]
        self.rates = rates.reshape(*rates.shape[:-1], count, self.terms[0].size)

    def __len__(self) -> int:
        return len(self.terms)

    def between(self, target: int, source: int) -> Float[np.ndarray, "*draws k"]:
        """One link's rates."""
        slots = [source] if self.slots is None else np.flatnonzero(self.slots[target] == source)
        return self.rates[..., target, slots, :].sum(axis=-2)

    def __getitem__(self, source: Any) -> Any:
        term = self.terms[source]
        if self.slots is None:
            return term, self.rates[..., source, :]
        rates, (types, slots) = (
            np.zeros_like(self.rates[..., 0, :]),
            np.nonzero(self.slots == source),
        )
        rates[..., types, :] = self.rates[..., types, slots, :]
        return term, rates


def fading(terms: list[Term]) -> float:
    """How fast the whole intensity dies away while nothing happens."""
    return min(term._fading for term in terms)


class Trial(NamedTuple):
    """A model that a fit tried.

    Attributes:
        model: its background, and what else it has, in words.
        score: the log of its evidence plus its log prior, in nats. With places, that is of a
            pilot fit, and does not compare with a score of the times alone. Nor does that of a
            model which was rejected on a sample.
        outcome: "chosen"; "averaged" with that one; "rejected"; or "extended" to a later model.
        reason: what it lost to and by how much, or its weight in the average.
    """

    model: str
    score: float
    outcome: str
    reason: str = ""


@dataclass(frozen=True, eq=False)
class FittedPosterior:
    """What a method hands back.

    Attributes:
        centre: the posterior mean, or the estimate if `is_mode`.
        hyperparameters: the settings chosen, as plain JSON values.
        parameters: each named parameter's estimate, followed by its draws.
        chances: that each kernel is on, if the method weighed that.
        notes: sentences for the summary.
        unchecked: the fitted span, if aftershocks or a moving ratio may hide a drift in it.
        window: the start, end and events of the fitted record, if it is to be followed beyond that.
        model, posterior: the likeliest `Model`, and its Gaussian posterior, if the method has them.
        selection: a `Trial` for each model that was tried.
        failed: the reason of each check that failed on the fitted record.
    """

    centre: FittedProcess
    draws: FittedProcess
    is_mode: bool
    diagnostics: Diagnostics
    hyperparameters: dict[str, Any]
    parameters: dict[str, Float[np.ndarray, " 1+draws"]]
    chances: Float[np.ndarray, "types sources"] | None = None
    notes: tuple[str, ...] = ()
    unchecked: Float[np.ndarray, " 2"] | None = None
    model: Any = None
    posterior: Any = None
    selection: tuple["Trial", ...] = ()
    failed: tuple[str, ...] = ()
    window: Float[np.ndarray, " 3"] | None = None

    def shuffled(self, rng: np.random.Generator) -> "FittedPosterior":
        """With its draws in another order, unless they are chains.

        Every fit starts from the same seed, so the draws of two fits would otherwise go together.
        """
        if "chains" in self.hyperparameters:
            return self
        order = rng.permutation(len(self.draws.rates))
        named = {name: values[np.append(0, 1 + order)] for name, values in self.parameters.items()}
        return replace(self, draws=self.draws.take(order), parameters=named)

    def through(self, link: Link) -> "FittedPosterior":
        """With the rates taken as coefficients under a softplus link."""
        return replace(
            self, centre=replace(self.centre, link=link), draws=replace(self.draws, link=link)
        )

    def history(self, events: Events, background: bool = True) -> History:
        """A record as these terms read it."""
        frame = self.centre.frame
        on_clock = [
            self.centre.in_time,
            frame.plane,
            frame.effects,
            frame.ratio,
            frame.reporting,
            frame.outages,
        ]
        return History.of(events, frame, background, any(on_clock) or self.unchecked is not None)
