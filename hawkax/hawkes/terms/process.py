"""A Hawkes process: a list of terms, and each type's rates for their columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.rows.history import History, Points
from hawkax.hawkes.terms.base import Instants, Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.curves import Curve, mass
from hawkax.hawkes.terms.products import parts
from hawkax.hawkes.terms.trigger import Triggering, reshaped


@dataclass(frozen=True, eq=False)
class Process:
    """One set of parameters, or one for each draw.

    Attributes:
        layout: the backgrounds, and then a kernel from each source in order.
        shape: what shapes the kernels' rows, by the name of the terms' field.
        levels: the mean of each background column over the fitted time.
        mix: each type's share of the fitted events.
    """

    frame: Frame
    layout: list[Term]
    rates: Float[np.ndarray, "*draws types p"]
    shape: dict[str, np.ndarray]
    levels: Float[np.ndarray, " backgrounds"]
    mix: Float[np.ndarray, " types"]

    @cached_property
    def blocks(self) -> list[tuple[Any, np.ndarray]]:
        """Each term, in this shape, with its rates."""
        terms = reshaped(self.layout, self.shape)
        ends = np.cumsum([term.size for term in terms])
        if ends[-1] != self.rates.shape[-1]:
            raise ValueError(f"{self.rates.shape[-1]} rates for {ends[-1]} columns")
        return list(zip(terms, np.split(self.rates, ends[:-1], axis=-1), strict=True))

    @property
    def backgrounds(self) -> list[tuple[Any, np.ndarray]]:
        """The blocks that depend on no event."""
        return [block for block in self.blocks if not isinstance(block[0], Triggering)]

    @property
    def kernels(self) -> list[tuple[Any, np.ndarray]]:
        """The block of each source."""
        return [block for block in self.blocks if isinstance(block[0], Triggering)]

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
        return fading([term for term, _ in self.blocks])

    def history(self, events: Events, background: bool = True) -> History:
        """A record as these terms read it."""
        return History.of(events, self.frame, background, timed=bool(self.in_time))

    def take(self, draws: Any) -> "Process":
        """Some of the draws."""
        shape = {name: values[draws] for name, values in self.shape.items()}
        return replace(self, rates=self.rates[draws], shape=shape)

    def only(self, target: int | None) -> "Process":
        """With the rates of every other type at zero, if a type is given."""
        kept = target is None or (np.arange(len(self.mix)) == target)[:, None]
        return replace(self, rates=self.rates * kept)

    def tabulated(self, longest: float) -> "Process":
        """With kernels that are piecewise linear, and serve for lags up to `longest`."""
        kernels = [term._tabulated(rates, longest) for term, rates in self.kernels]
        terms, rates = zip(*self.backgrounds, *kernels, strict=True)
        return replace(self, layout=list(terms), rates=np.concatenate(rates, axis=-1))

    def nodes(self, longest: float) -> Float[np.ndarray, " g"]:
        """Lags between which the kernels are nearly linear, up to `longest` if they have no end."""
        return self.tabulated(longest).kernels[0][0].nodes

    def mean_background(self) -> Float[np.ndarray, "*draws types"]:
        """The rate of immigrants, averaged over the fitted time."""
        return self.rates[..., : len(self.levels)] @ self.levels

    def background_at(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*draws n"]:
        """The rate of immigrants of all types, over the whole region."""
        total = np.zeros((*self.rates.shape[:-2], len(times)))
        for term, rates in self.backgrounds:
            total += rates.sum(axis=-2) @ np.asarray(term.rows(Instants(times))).T
        return total

    def links(self, quantity: Callable[[Curve], np.ndarray] = mass) -> np.ndarray:
        """A quantity of each kernel, by [target, source]; by default its expected children."""
        found = [quantity(term._curve(rates)) for term, rates in self.kernels]
        return np.stack(found, axis=self.rates.ndim - 1)

    def typical(self, quantity: Callable[[Curve], np.ndarray] = mass) -> np.ndarray:
        """The same for the children of any type that follow a typical event."""
        pairs = zip(self.mix, self.kernels, strict=True)
        return sum(w * quantity(term._curve(rates.sum(axis=-2))) for w, (term, rates) in pairs)  # type: ignore[return-value]

    def spectral_radius(self) -> Float[np.ndarray, "*draws"]:
        """Of the branching matrix. Below 1, every cascade ends."""
        return np.abs(np.linalg.eigvals(self.links())).max(axis=-1)

    def intensity(self, at: Points) -> Float[np.ndarray, " n"]:
        """Of all types together."""
        return self._total(at, "rows")

    def compensator(self, at: Points) -> Float[np.ndarray, " n"]:
        """The intensity's integral up to each point, plus a constant for each sequence."""
        return self._total(at, "integral")

    def causes(self, history: History) -> tuple[np.ndarray, np.ndarray, Any]:
        """At each scored event, the background and the whole intensity of its type at its place.

        Both are multiplied by the exponential of the third result.
        """
        scored = history.scored(fading=self.fading)
        each = np.concatenate([[*self._causes(at)] for at in scored.chunks()], axis=1)
        return each[: len(self.backgrounds)].sum(axis=0), each.sum(axis=0), scored.lifts

    def _causes(self, at: Points) -> Iterator[np.ndarray]:
        types = 0 if at.history.types is None else at.history.types[at.queries.stop]
        return (np.vecdot(np.asarray(term.rows(at)), rates[types]) for term, rates in self.blocks)

    def _total(self, at: Points, method: str) -> np.ndarray:
        totals = [(getattr(term, method), rates.sum(axis=0)) for term, rates in self.blocks]
        return np.concatenate(
            [sum(np.asarray(ask(part)) @ rates for ask, rates in totals) for part in at.chunks()]
        )


def fading(terms: list[Term]) -> float:
    """How fast the whole intensity dies away while nothing happens."""
    return min(term._fading for term in terms)


@dataclass(frozen=True, eq=False)
class Findings:
    """What a method hands back.

    Attributes:
        centre: the posterior mean, or the estimate if `is_mode`.
        hyperparameters: the settings chosen, as plain JSON values.
        parameters: each named parameter's estimate, followed by its draws.
        chances: that each kernel is on, if the method weighed that.
        notes: sentences for the summary.
    """

    centre: Process
    draws: Process
    is_mode: bool
    diagnostics: Diagnostics
    hyperparameters: dict[str, Any]
    parameters: dict[str, Float[np.ndarray, " 1+draws"]]
    chances: Float[np.ndarray, "types sources"] | None = None
    notes: tuple[str, ...] = ()
