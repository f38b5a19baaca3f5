"""A background that follows a known series, and one that is a product of several shapes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.compiling import namespace
from hawkax.core.host import on_host
from hawkax.hawkes.rows.hats import locate
from hawkax.hawkes.terms.base import Family, Setting, Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.drift import Cycle, Drift, thinned
from hawkax.hawkes.terms.maps import Map
from hawkax.hawkes.terms.run import Offspring, Run

Fixed = tuple[Drift, Float[np.ndarray, " k"]]  # a shape, and its rates
_PIECES_AT_ONCE = 2**18


class Response(Drift):
    """Linear between `nodes` in the value of a series, which holds from each time to the next."""

    times: Float[np.ndarray, " n"] = eqx.field(kw_only=True)
    values: Float[np.ndarray, " n"] = eqx.field(kw_only=True)

    @classmethod
    def series(cls, times: np.ndarray, values: np.ndarray) -> Fixed:
        """The series itself, which must not be negative, as a fixed shape."""
        nodes = np.array([0, 1 + values.max()])
        return cls(nodes, times=times, values=values), nodes

    def integral(self, at: Any) -> Float[np.ndarray, "n k"]:
        return Product(self, (), self.times[0]).integral(at)

    def _coordinate(self, times: Any) -> Any:
        xp = namespace(times, self.times)
        return xp.asarray(self.values)[xp.searchsorted(self.times[1:], times, side="right")]

    def _breaks(self, start: float, end: float) -> Float[np.ndarray, " b"]:
        return self.times


class Product(Term):
    """A constant or a shape, times some shapes that are fixed. Integrals count from `origin`."""

    term: Constant | Drift
    by: tuple[Fixed, ...]
    origin: float
    _structure = ("by", "origin")

    @property
    def size(self) -> int:
        return self.term.size

    def rows(self, at: Any) -> Float[Any, "n k"]:
        return self.term.rows(at) * product(self.by, at.times)[:, None]

    def integral(self, at: Any) -> Float[np.ndarray, "n k"]:
        # How many breaks lie between the times is not known while they are traced.
        shape, times = (len(at.times), self.size), at.times
        found = on_host(_integral, shape, self.term, self.by, self.origin, times)
        if isinstance(times, jax.core.Tracer):  # this adds 0, with the right slope in the times
            found += (times - jax.lax.stop_gradient(times))[:, None] * self.rows(at)
        return found

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        self.term._fill(at, rows, column)
        rows[: len(at), column : column + self.size] *= product(self.by, at.times)[:, None]

    def factor(self) -> Any:
        return self.term.factor()

    @property
    def _held(self) -> float:
        return self.term._held

    def _ceiling(self, rates: Float[Array, "types k"], start: Array, end: Array) -> Array:
        highest = math.prod(levels.max() for _, levels in self.by)
        return highest * self.term._ceiling(rates, start, end).clip(0)

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Offspring:
        span, ceiling = (run.clocks.min(), run.clocks.max() + run.length), 1.0
        for fixed in self.by:
            ceiling *= product([fixed], np.append(span, fixed[0]._breaks(*span).clip(*span))).max()
        return thinned(self, rates, run, ceiling)


class Products(Family):
    """A family's priors, for its term times some fixed shapes."""

    terms: list[Product]

    def __init__(self, free: Family, by: Sequence[Fixed], origin: float) -> None:
        self.free, self.terms = free, [scaled(free.terms[0], by, origin)]
        self.longest_lag = free.longest_lag

    @property
    def axes(self) -> dict[str, range]:
        return self.free.axes

    def starts(self) -> list[dict[str, int]]:
        return self.free.starts()

    def with_prior(self, setting: Setting) -> Iterator[Product]:
        yield replace(self.terms[0], term=next(self.free.with_prior(setting)))

    def groups(self, weights: int) -> Float[np.ndarray, "groups q"]:
        return self.free.groups(weights)

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        return self.free.neg_log_prior(setting, rates)

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        return self.free.describe(setting, variance)


def product(shapes: Sequence[Fixed], times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Of some fixed shapes, at each time."""
    found = namespace(times).ones_like(times, dtype=float)
    for shape, rates in shapes:
        xp, closed = namespace(times, rates), np.arange(len(shape.nodes)) % len(rates)
        found = found * xp.interp(shape._coordinate(times), shape.nodes, rates[closed])
    return found


def scaled(term: Any, by: Sequence[Fixed], origin: float) -> Any:
    """A background times some fixed shapes."""
    if isinstance(term, Map):
        return replace(term, term=scaled(term.term, by, origin))
    if isinstance(term, Product):
        return replace(term, by=(*term.by, *by))
    return Product(term, tuple(by), origin) if by else term


def parts(term: Any) -> list[Any]:
    """What a background is made of in time: the term whose rates are fitted, then fixed shapes."""
    if isinstance(term, Map):
        return parts(term.term)
    return [term.term, *(shape for shape, _ in term.by)] if isinstance(term, Product) else [term]


def _integral(term: Any, by: Sequence[Fixed], origin: float, times: np.ndarray) -> np.ndarray:
    """By Gauss-Legendre between all the breaks, which is exact for up to five linear shapes."""
    marks, varies = np.union1d(times, origin), isinstance(term, Drift)
    shapes, width = [shape for shape, _ in by] + [term] * varies, len(term.nodes) if varies else 2
    breaks = [shape._breaks(marks[0], marks[-1]) for shape in shapes]
    edges = np.unique(np.concatenate([marks, *breaks]).clip(marks[0], marks[-1]))
    roots, weights = np.polynomial.legendre.leggauss(3)
    totals = np.zeros(len(marks) * width)
    for part in (edges[k : k + _PIECES_AT_ONCE + 1] for k in range(0, len(edges), _PIECES_AT_ONCE)):
        halves = np.diff(part)[:, None] / 2
        points = (part[:-1, None] + halves * (1 + roots[None])).ravel()
        masses = (halves * weights[None]).ravel() * product(by, points)
        cell, x = locate(term._coordinate(points), term.nodes) if varies else (0, 0)
        slots = np.repeat(np.searchsorted(marks, part[1:]), 3) * width + cell
        totals += np.bincount(slots, masses * (1 - x), len(totals))
        totals += np.bincount(slots + 1, masses * x, len(totals))
    running = np.cumsum(totals.reshape(-1, width), axis=0)
    found = running[np.searchsorted(marks, times)] - running[np.searchsorted(marks, origin)]
    found[:, 0] += isinstance(term, Cycle) * found[:, -1]
    return found[:, : term.size]
