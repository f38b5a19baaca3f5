"""Maximum likelihood with standard errors, for kernels that are weighted sums of a few shapes.

At any one shape the likelihood is concave in the rates, and Newton's method finds them.
"""

import abc
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.hawkes.inference import shapes
from hawkax.hawkes.inference.problem import DRAWS, Problem, normal_draws
from hawkax.hawkes.likelihood.expansion import Expansion
from hawkax.hawkes.rows.passes import BlockedDesign
from hawkax.hawkes.rows.term_design import dense_design
from hawkax.hawkes.terms.fitted import FittedPosterior, fading
from hawkax.hawkes.terms.radial import Radial
from hawkax.hawkes.terms.trigger import Trigger, reshaped

_START_EVENTS = 4096


class Baseline(abc.ABC):
    """A parametric kernel, whose shape is a point of logarithms that every link shares.

    Attributes:
        terms: one for each source.
        lower, upper: the range of the point.
        count: how many weights a link has.
        spreads: the standard error of each logarithm, if the data say nothing of it.
    """

    terms: list[Any]
    lower: Float[np.ndarray, " s"]
    upper: Float[np.ndarray, " s"]
    count: int = 1
    spreads: Any = 3.0

    @abc.abstractmethod
    def start(self, problem: Problem) -> Float[np.ndarray, " s"]:
        """A first point."""

    @abc.abstractmethod
    def parameters(self, points: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """By name, from points and the weights of a typical event, each by [draw, entry]."""

    def shape(self, points: Float[np.ndarray, "... s"]) -> dict[str, np.ndarray]:
        """The fields that points give the terms."""
        return {}

    def columns(self, points: Float[np.ndarray, "... s"]) -> Float[np.ndarray, "... k"] | None:
        """The rates of a term's columns at a weight of 1, unless each has a weight of its own."""
        return None


def pick_shapes(
    problem: Problem, nodes: Float[np.ndarray, " g"], kernels: Float[np.ndarray, "c g"], count: int
) -> list[int]:
    """`count` of the candidate kernels, chosen greedily by EM on a sample.

    The likelihood has several modes in the shape, and this starts it in a good one.
    """
    whole, sources = problem.history, problem.kernels.sources
    pilot = whole.over(whole.timeline.thinned(_START_EVENTS, problem.census.span))
    seen = max(int(np.sum(nodes <= pilot.timeline.duration)), 2)  # longer lags are slow to sum
    terms = [*problem.background_terms, *(Trigger(nodes[:seen], **source) for source in sources)]
    data = dense_design(terms, pilot, None, len(pilot.timeline.scored.times))
    table, first = np.vstack([data.exposure, data.rows]).T, len(data.exposure) - seen * len(sources)
    options = kernels[:, :seen] @ table[first:].reshape(len(sources), seen, -1)
    types = (
        np.zeros(len(data.rows))
        if whole.types is None
        else whole.types[pilot.scored().queries.stop]
    )
    fixed, chosen = table[:first], []
    for _ in range(count):
        rest = [k for k in range(len(kernels)) if k not in chosen]
        tables = np.array([np.vstack([fixed, options[:, k]]) for k in rest])
        shares = tables[..., 1:] / (tables[..., :1] + 1e-12) + 1e-100 * problem.census.rate
        scores = sum(_best_mixtures(shares[..., types == kind]) for kind in np.unique(types))
        chosen.append(rest[best := int(np.argmax(scores))])
        fixed = tables[best]
    return chosen


def _best_mixtures(densities: Float[np.ndarray, "sets k n"]) -> Float[np.ndarray, " sets"]:
    densities = np.ascontiguousarray(densities)
    weights = np.ones((len(densities), 1, densities.shape[1]))
    for _ in range(25):
        intensity = weights @ densities
        weights *= (1 / intensity) @ densities.mT
    return np.log(intensity).sum(axis=(1, 2))


class _Profile:
    """The likelihood at a point, with each type's rates at their best."""

    def __init__(self, problem: Problem, kernel: Baseline, tolerance: float) -> None:
        self.problem, self.kernel, self.tolerance = problem, kernel, tolerance
        self.rates: list[Any] = [None] * problem.history.targets
        self._built: Any = None

    def shape(self, points: np.ndarray) -> dict[str, np.ndarray]:
        own, rest = np.split(points, [len(self.kernel.lower)], axis=-1)
        fields = {each.field: rest[..., k] for k, each in enumerate(self.problem.shapes)}
        return self.kernel.shape(own) | fields

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        from scipy.linalg import block_diag

        problem, shape = self.problem, self.shape(point)
        problem.progress("maximising the likelihood")
        if (key := [value.tobytes() for value in shape.values()]) != self._built:
            terms, self._designs = problem.background_terms + reshaped(self.kernel.terms, shape), []
            self._designs = BlockedDesign.each(terms, problem.history, fading=fading(terms))
            self._built = key
        designs = self._designs
        if (columns := self.kernel.columns(point[: len(self.kernel.lower)])) is not None:
            first = np.eye(sum(term.size for term in problem.background_terms))
            basis = block_diag(first, *[columns[:, None]] * len(self.kernel.terms))
            designs = [design.projected(basis) for design in designs]
        found = map(self._maximise, designs, self.rates)
        values, self.rates, self.expansions, converged = map(list, zip(*found, strict=True))
        self.converged = all(converged)
        return float(sum(values)), np.array(self.rates)

    def _maximise(self, design: BlockedDesign, rates: np.ndarray | None) -> tuple:
        exposure = design.exposure
        per_event = (exposure > 0) / np.where(exposure > 0, exposure, 1)
        even = per_event * design.count / len(exposure)
        rates = even if rates is None else np.maximum(rates, 1e-9 * even)
        expansion = design.expand(rates)
        for _ in range(self.problem.max_steps):
            if not np.isfinite(value := expansion.value - exposure @ rates):
                return -np.inf, even, expansion, False
            best = _newton(expansion, design.count)
            gain = expansion.data_term(best) - exposure @ best - value
            # The model's error is of third order, and greatest in the column with fewest events.
            fewest = np.min(exposure * best, where=best + rates > 2e-9 * even, initial=design.count)
            if abs(gain) ** 1.5 < self.tolerance / 10 * np.sqrt(1 + fewest):
                return value + gain, best, expansion, True
            for trial in (best, (best + 3 * rates) / 4, rates * expansion.gradient * per_event):
                if (reached := design.expand(trial)).value - exposure @ trial > value:
                    break  # the last is a step of EM, which always gains
            rates, expansion = trial, reached
        return expansion.value - exposure @ rates, rates, expansion, False


def _newton(expansion: Expansion, count: int) -> Float[np.ndarray, " p"]:
    """The non-negative rates at which the quadratic model is greatest."""
    from scipy.optimize import nnls

    least = 1e-3 * expansion.exposure / np.sqrt(count + 1)
    scale = np.maximum(np.sqrt(expansion.information.diagonal()), least)
    scale = np.where(expansion.exposure > 0, scale, np.inf)
    root = np.linalg.cholesky(
        expansion.information / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    )
    centre = expansion.centre * np.where(np.isinf(scale), 0, scale)
    aim = root.T @ centre + np.linalg.solve(root, (expansion.gradient - expansion.exposure) / scale)
    return nnls(root.T, aim, maxiter=100 * len(scale))[0] / scale


def require_room(problem: Problem, columns: int) -> None:
    """Raise unless memory holds a baseline's design and draws with this many columns."""
    work = f"a fit of {problem.census.events:,} events by {columns:,} columns"
    floats = 2 * columns * (problem.census.events + 2 * DRAWS * problem.history.targets)
    require_memory(floats, work, "use the default method, fewer types, or part of the record")


def maximize(problem: Problem, kernel: Baseline) -> FittedPosterior:
    """The estimate, with draws from its asymptotic normal law."""
    if problem.frame.plane is not None and not isinstance(kernel.terms[0], Radial):
        raise InputError(
            "this parametric kernel has a shape in time alone, so cannot use locations; "
            'use "variational", "gibbs", "em" or "etas", or leave them out'
        )
    first, sources = sum(term.size for term in problem.background_terms), len(kernel.terms)
    require_room(problem, first + sources * kernel.terms[0].size)
    # The weights of marked events are rounded where they are summed, which roughens the objective.
    tolerance = 3e-3 if problem.shapes else 1e-6
    profile, spreads = (
        _Profile(problem, kernel, tolerance),
        np.array([s.spread for s in problem.shapes]),
    )
    lower, upper = np.append(kernel.lower, -3 * spreads), np.append(kernel.upper, 3 * spreads)
    most = np.append(np.broadcast_to(kernel.spreads, len(kernel.lower)), spreads)
    start = np.append(kernel.start(problem), 0 * spreads)
    peak = shapes.climb(profile, start, lower, upper, most, tolerance, problem.max_steps)
    converged, trace = peak.converged and profile.converged, np.array(peak.trace)
    diagnostics = Diagnostics(converged, max(len(trace) - 1, 1), "log-likelihood", trace)
    diagnostics.check()

    along = np.vstack([0 * start, normal_draws(problem.rng, len(start))])
    points, own = np.clip(peak.point + along @ peak.root, lower, upper), len(kernel.lower)
    rates = np.array(profile.rates) + np.tensordot(along, peak.shift, 1)
    for k, (best, expansion) in enumerate(zip(profile.rates, profile.expansions, strict=True)):
        root = _root_covariance(expansion, best, first, kernel.count)
        rates[1:, k] += normal_draws(problem.rng, len(best)) @ root
    # Clip at 0 but keep each link's total weight, which is known even when its parts are not.
    weights = rates[..., first:].reshape(*rates.shape[:2], sources, -1)
    totals, weights = np.maximum(weights.sum(axis=-1, keepdims=True), 0), np.maximum(weights, 0)
    weights *= totals / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
    named = kernel.parameters(points[:, :own], np.einsum("dtsk,s->dk", weights, problem.mix))
    if (columns := kernel.columns(points[:, :own])) is not None:
        weights = weights * columns[:, None, None]
    rates = np.dstack([np.maximum(rates[..., :first], 0), weights.reshape(*rates.shape[:2], -1)])
    return problem.posterior(
        kernel.terms, rates, profile.shape(points), diagnostics, {}, named, True
    )


def _root_covariance(expansion: Expansion, rates: np.ndarray, first: int, count: int) -> np.ndarray:
    """A square root of the inverse information, which is finite even where the data say nothing."""
    exposure = expansion.exposure
    events = max(exposure @ rates, 1)
    inside = rates * exposure > 1e-7 * events
    # The rate that would explain every event caps a standard error.
    scale = (exposure > 0) * events / np.where(exposure > 0, exposure, 1)
    links = inside[first:].reshape(-1, count)  # a spare weight is dropped, but a lone one is not
    scale[first:] *= (links | ~links.any(axis=1, keepdims=True)).ravel()
    # At a bound the likelihood falls off by its slope, and the cross terms are not information.
    kept = np.outer(inside, inside) | np.eye(len(rates), dtype=bool)
    slope = expansion.gradient - exposure - expansion.information @ (rates - expansion.centre)
    information = kept * expansion.information + np.diag(slope**2)
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1))) @ vectors.T * scale
