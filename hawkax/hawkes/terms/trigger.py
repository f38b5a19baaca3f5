"""Triggering by the events of one type: what every such term has, and the piecewise-linear one."""

import abc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.constraints import hyperparameter
from hawkax.core.linalg import stable_cholesky
from hawkax.hawkes.likelihood.axis import LagAxis, place
from hawkax.hawkes.rows.hats import hat_masses, hat_values, locate
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.parents import Pairs, Parents
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.rows.statistics import checked_nodes
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.curves import Curve, PiecewiseLinear
from hawkax.hawkes.terms.productivity import (
    TypicalMarks,
    log_mean,
    on_scale,
    productivity,
    productivity_slopes,
    relative_to,
)
from hawkax.hawkes.terms.run import Offspring, Run
from hawkax.kernels import RBF, Kernel
from hawkax.kernels.host import gram

# The fields that reshape a kernel's rows, and what a result calls each.
SHAPE_NAMES = {
    "strength": "mark_strength",
    "reach": "mark_reach",
    "crowding": "crowding",
    "alignment": "alignment",
}


class PriorLayout(NamedTuple):
    """All of a kernel's prior but its covariance, as a fit chose it.

    The root at node g is `envelope[g] * f(positions[g])`, for a Gaussian process f. An envelope of
    zero makes a delay or an end. Only some `directions` of f's weights are kept, if any are given.
    """

    positions: Float[ArrayLike, " g"]
    envelope: Float[ArrayLike, " g"]
    directions: Float[ArrayLike, "g q"] | None = None

    @classmethod
    def on(cls, axis: LagAxis, lags: Float[Any, " g"]) -> "PriorLayout":
        """For the kernel f(u)^2 du/dlag on an axis u."""
        position, slope = place(axis, lags)
        return cls(position, slope**0.5)

    def factor(self, covariance: Kernel) -> Float[Any, "g q"]:
        """The prior factor of the roots at the nodes."""
        positions, envelope, directions = cast(Any, self)
        factor = envelope[:, None] * stable_cholesky(gram(covariance, positions[:, None]))
        return factor if directions is None else factor @ directions


class Triggering(Term):
    """A kernel in the lag, summed over the earlier events of one type."""

    source: int | None = eqx.field(default=None, static=True, kw_only=True)
    strength: Any = eqx.field(default=None, kw_only=True)
    typical_marks: Any = eqx.field(default=None, kw_only=True)
    mark_unit: float | None = eqx.field(default=None, static=True, kw_only=True)
    _structure: ClassVar[tuple[str, ...]] = ("nodes", "axis", "layout", "support", "typical_marks")

    def productivity(self, marks: Float[Any, " n"], draws: Any = None) -> Float[Any, "*draws n"]:
        """exp(strength * mark), over its mean at `typical_marks` if there are any.

        It is 1 for a mark that is missing. Where `strength` holds many draws, `draws` may pick
        one for each mark.
        """
        return productivity(self.strength, on_scale(marks, self.mark_unit), self._typical, draws)

    def _productivities(self) -> Callable[[Any, Any], Any]:
        """`productivity`, for a simulation that asks it of each generation."""
        if type(self).productivity is not Triggering.productivity:
            return self.productivity
        level, strength, unit = (
            log_mean(self.strength, self._typical),
            self.strength,
            self.mark_unit,
        )
        return lambda marks, draws: relative_to(level, strength, on_scale(marks, unit), draws)

    @property
    def _typical(self) -> TypicalMarks:
        return TypicalMarks.of(on_scale(self.typical_marks, self.mark_unit))

    @property
    def _is_tabulated(self) -> bool:
        """Whether the rates are those of a kernel that is linear between nodes."""
        return False

    @property
    @abc.abstractmethod
    def _knots(self) -> Float[np.ndarray, " g"]:
        """Lags from 0 to the support, between which the kernel is monotone."""

    @abc.abstractmethod
    def _curve(self, rates: Float[np.ndarray, "*many k"]) -> Curve:
        """The kernel at these rates, for a typical mark."""

    @abc.abstractmethod
    def _tabulated(self, rates: np.ndarray, longest: float) -> tuple["Trigger", np.ndarray]:
        """A piecewise-linear term, and its rates, that serve for lags up to `longest`."""

    @abc.abstractmethod
    def _at_pairs(self, rates: np.ndarray, at: Points, types: Any, pairs: Pairs) -> np.ndarray:
        """The kernel at each (query, parent, lag), whose child has this type."""

    @abc.abstractmethod
    def _at_lags(
        self,
        rates: Float[Array, "types k"],
        lags: Array,
        ahead: Array,
        weights: Array,
        latest: Array,
    ) -> Any:
        """For each type, what some events add now; and a bound on that, so far `ahead`.

        `latest` is 1 for this source's last event, if nothing has ended its second kernel.
        """

    @property
    def _reach(self) -> float:
        """The lag beyond which the kernel is negligible."""
        return float(self._knots[-1])

    def _causes(
        self, rates: Float[np.ndarray, "types k"], at: Points, likeliest: bool
    ) -> Iterator[Pairs]:
        """(query, parent, what it adds) for scored events: all pairs, or all that may be best."""
        parents, types = at.parents(self), at.history.types
        alike = likeliest and parents.weights is None and at.places is None
        runs = _beside(self._knots, parents) if alike else parents.pairs(self._reach)
        for query, parent, lags in runs:
            kinds = 0 if types is None else types[at.queries.stop[query]]
            added = self._at_pairs(rates, at, kinds, (query, parents.positions(parent), lags))
            added = added if parents.weights is None else added * parents.weights[parent]
            yield query, parents.positions(parent), added


class Trigger(Triggering):
    """Triggering by a kernel that is linear between `nodes`, which are lags that rise from 0.

    The kernel is f(u)^2 du/dlag, for a Gaussian process f with this `covariance` on the `axis` u.
    For a prior of your own, such as a shape from a neural network, subclass it and define `factor`.
    For another effect of marks, define `productivity`.

    Attributes:
        axis: by default linear, and ending at the last node.
        source: the position of the type that triggers; by default every event does.
        strength: with marks, an event's `productivity` is exp(strength * mark).
        mark_unit: if given, a mark counts as log(1 + mark / mark_unit), so its effect is a power.
        layout: in a fit's model, the delay, tail and end that it chose, in place of the axis.
    """

    nodes: Any = eqx.field(converter=hyperparameter)
    covariance: Kernel = eqx.field(default_factory=lambda: RBF(0.5, 0.3))
    axis: LagAxis | None = None
    layout: PriorLayout | None = eqx.field(default=None, kw_only=True)
    _of_prior = ("covariance",)

    def __check_init__(self) -> None:
        if not isinstance(self.nodes, jax.core.Tracer):
            checked_nodes(self.nodes)

    @property
    def size(self) -> int:
        return len(self.nodes)

    def rows(self, at: Any) -> Float[ArrayLike, "n g"]:
        return at.parents(self).sums(self.nodes)

    def integral(self, at: Any) -> Float[ArrayLike, "n g"]:
        return at.parents(self).integrals(self.nodes)

    def factor(self) -> Float[ArrayLike, "g g"]:
        layout = self.layout or PriorLayout.on(self.axis or LagAxis(self.nodes[-1]), self.nodes)
        return layout.factor(self.covariance)

    @property
    def _knots(self) -> Float[np.ndarray, " g"]:
        return self.nodes

    @property
    def _is_tabulated(self) -> bool:
        return True

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        at.parents(self).sums(self.nodes, rows, column)

    def _exposure(self, history: History) -> Float[np.ndarray, " k"]:
        if not _takes_lags_seen(history):
            return super()._exposure(history)
        weights, seen = history.ends()[0].parents(self).weights, self._lags_seen(history)
        return seen.sum(axis=0) if weights is None else weights @ seen

    @property
    def _fine_lags(self) -> tuple[Float[np.ndarray, " f"], Float[np.ndarray, "g f"]]:
        """Lags that split the cells, and the value of each basis function at those."""
        fine = np.union1d(self.nodes, (self.nodes[1:] + self.nodes[:-1]) / 2)
        return fine, hat_values(fine, self.nodes).T

    def _lags_seen(self, history: History) -> Float[np.ndarray, "parents nodes"]:
        """From each parent's watched time in each fine cell, over which a kernel is taken flat."""
        (fine, table), chosen = self._fine_lags, history.source(self.source)[1]
        means = (table[:, 1:] + table[:, :-1]).T / 2
        name = "lags seen", self.source, history.timeline, history.detection is None
        version = fine.tobytes(), history.gains
        return history.kept(name, version, lambda: history.seen_after(chosen, fine) @ means)

    def _row_slopes(
        self, at: Points, rates: Float[np.ndarray, " k"], names: tuple[str, ...]
    ) -> Float[np.ndarray, "n names"]:
        """The derivative of `rows(at) @ rates` in each of these fields."""
        up, down = (parents.sums(self.nodes) @ rates for parents in self._parent_slopes(at))
        return (up - down)[:, None]

    def _exposure_slopes(
        self, history: History, names: tuple[str, ...]
    ) -> Float[np.ndarray, "names k"]:
        """The derivative of the exposure in each of these fields."""
        if _takes_lags_seen(history):
            up, down = (parents.weights for parents in self._parent_slopes(history.ends()[0]))
            return ((up - down) @ self._lags_seen(history))[None]  # type: ignore[operator]

        def integral(at: Points) -> np.ndarray:
            up, down = (parents.integrals(self.nodes) for parents in self._parent_slopes(at))
            return up - down

        return history.total(integral, self)[None]

    def _parent_slopes(self, at: Points) -> list[Parents]:
        """The parents, weighted by the positive and the negative part of their weights' slopes.

        Rows are linear in those weights, and the sums over parents take none that is negative.
        """
        parents, marks = at.parents(self), cast(np.ndarray, at.history.marks)
        slopes = at.history.kept(
            ("slopes", self.source),
            parents.key,
            lambda: productivity_slopes(
                self.strength, on_scale(marks[parents.chosen], self.mark_unit), self._typical
            ),
        )
        return [
            replace(parents, weights=own, key=((self.source, sign), parents.key), unseen=None)
            for sign, own in (("+", np.maximum(slopes, 0)), ("-", np.maximum(-slopes, 0)))
        ]

    def _curve(self, rates: Float[np.ndarray, "*many k"]) -> PiecewiseLinear:
        return PiecewiseLinear(self.nodes, rates)

    def _tabulated(self, rates: np.ndarray, longest: float) -> tuple["Trigger", np.ndarray]:
        return self, rates

    def _at_pairs(self, rates: np.ndarray, at: Points, types: Any, pairs: Pairs) -> np.ndarray:
        cell, x = locate(pairs[2], self.nodes)
        return (1 - x) * rates[types, cell] + x * rates[types, cell + 1]

    def _at_lags(
        self,
        rates: Float[Array, "types k"],
        lags: Array,
        ahead: Array,
        weights: Array,
        latest: Array,
    ) -> Any:
        nodes, index = jnp.asarray(self.nodes, lags.dtype), jnp.arange(len(self.nodes))
        both = jnp.stack([lags, lags + ahead])
        now, then = jax.vmap(lambda own: jnp.interp(both, nodes, own, right=0), out_axes=2)(rates)
        # By [first, last, type], the greatest value at those nodes and between them.
        later = jnp.where((index[None] >= index[:, None])[..., None], rates.T[None], -jnp.inf)
        first, stop = jnp.searchsorted(nodes, both, "right")
        passed = jnp.where((stop > first)[:, None], jax.lax.cummax(later, 1)[first, stop - 1], now)
        return weights @ now, weights @ jnp.maximum(jnp.maximum(now, then), passed)

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Offspring:
        """The children still to come of past events, by thinning each hat within the span."""
        assert run.past is not None
        past = self._own(run.past.take(run.past.times > -self.nodes[-1]))
        ages, (lower, _, upper) = -past.times, corners(self.nodes)
        first, stop = np.searchsorted(ages, [lower - run.length, upper])
        weights = np.ones(len(ages)) if self.strength is None else self.productivity(past.marks)
        weights = weights * run.strongest(past._replace(paths=np.arange(run.paths)[:, None]))
        running = np.cumulative_sum(np.atleast_2d(weights), axis=1, include_initial=True)
        spans = np.minimum(upper - lower, run.length)
        due = spans * (running[:, stop] - running[:, first])
        paths, channel, hat = run.scatter(
            self._channels(rates) * due[:, None], 0.2 if run.gains is None else 0.02
        )
        parents = past.take(run.pick(running, paths % len(running), first[hat], stop[hat]))
        lags = np.maximum(-parents.times, lower[hat]) + run.rng.random(len(hat)) * spans[hat]
        cell, x = locate(lags, self.nodes)
        height = np.select([cell == hat, cell + 1 == hat], [1 - x, x]) * (lags <= upper[hat])
        kept = run.rng.random(len(hat)) < height
        parents = parents._replace(paths=paths)
        parents = run.candidates(parents, np.flatnonzero(kept), run.strongest(parents))
        return self._born(parents, channel[kept], lags[kept], run)

    def _children(
        self, rates: Float[np.ndarray, "paths types k"], run: Run
    ) -> Callable[[Offspring], Offspring]:
        """A function that draws the direct children of some events of a run."""
        end = min(run.length, self.nodes[-1])
        nodes = np.append(self.nodes[self.nodes < end], end)
        masses = PiecewiseLinear(self.nodes, self._channels(rates))(nodes) * hat_masses(nodes)
        running = np.cumulative_sum(masses.reshape(len(rates), -1), axis=1, include_initial=True)
        weights, hats = self.strength is not None and self._productivities(), corners(nodes)

        def children(offspring: Offspring) -> Offspring:
            parents = self._own(offspring)
            expected = running[parents.paths, -1] * (strongest := run.strongest(parents))
            if weights:
                expected *= weights(parents.marks, parents.paths)
            counts = run.counts(expected, parents.paths, 0.5 if run.gains is None else 0.05)
            parents = run.candidates(parents, np.repeat(np.arange(len(counts)), counts), strongest)
            channel, hat = np.divmod(run.pick(running, parents.paths), len(nodes))
            return self._born(parents, channel, run.rng.triangular(*hats[:, hat]), run)

        return children

    def _own(self, offspring: Offspring) -> Offspring:
        return offspring if self.source is None else offspring.take(offspring.types == self.source)

    def _channels(self, rates: np.ndarray) -> Float[np.ndarray, "paths channels g"]:
        """A kernel in the lag for each kind of child."""
        return rates

    def _born(
        self, parents: Offspring, channel: np.ndarray, lags: np.ndarray, run: Run
    ) -> Offspring:
        """A child of each parent, less those that fall outside the run."""
        children = parents._replace(
            times=parents.times + lags, types=channel, marks=None, shares=None
        )
        return children.take(children.times <= run.length)


def reshaped(terms: Sequence[Term], shape: dict[str, Any]) -> list[Any]:
    """The terms with other values of what shapes their rows, such as "strength"."""
    return [
        replace(term, **{name: value for name, value in shape.items() if hasattr(term, name)})
        if shape and isinstance(term, Triggering)
        else term
        for term in terms
    ]


def _takes_lags_seen(history: History) -> bool:
    """Whether a fit's triggering has a gain that moves at each event, so is slow to sum."""
    gains, events = history.gains, len(history.timeline.times)
    moves = gains is not None and gains.moves_triggering and 2 * len(gains.sequences) > events
    return moves and history.is_rough and history.unseen is None and history.margins is None


def corners(nodes: Float[np.ndarray, " g"]) -> Float[np.ndarray, "3 g"]:
    """Where each hat begins, peaks and ends."""
    return np.array([np.append(0, nodes[:-1]), nodes, np.append(nodes[1:], nodes[-1])])


def _beside(knots: Float[np.ndarray, " g"], parents: Parents) -> Iterator[Pairs]:
    """The pairs whose lag is next to a knot. Among parents of one weight, the best is there."""
    timeline, queries = parents.timeline, parents.queries
    for knot in knots:
        edge = timeline.reach(queries, knot)
        for parent in (edge - 1, edge):
            query = np.flatnonzero((parent >= queries.first) & (parent < queries.stop))
            lags = queries.times[query] - timeline.times[parent[query]]
            inside = lags <= knots[-1]
            yield query[inside], parent[query[inside]], lags[inside]
