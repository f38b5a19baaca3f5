"""The mean-field posterior on the search's lattice, to choose by CELBO or TELBO or to report."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.distributions import Whitened
from hawkax.hawkes.inference.lattice import Candidate, Lattice
from hawkax.hawkes.inference.search import Search
from hawkax.hawkes.model.bounds import Prior, telbo
from hawkax.hawkes.model.data import Design, Statistics
from hawkax.hawkes.model.expansion import Expansion
from hawkax.hawkes.model.marginal import Guess, Roots
from hawkax.hawkes.model.mean_field import maximize_celbo
from hawkax.hawkes.rows.term_design import on_host
from hawkax.hawkes.terms.base import Setting

_EXACT_EVENTS = 8192  # above this, the quadratic model stands in for the design
_LEVELS, _LEVEL_RATIO = range(-6, 7), 3.0


class _Quadratic(Statistics):
    expansion: Expansion

    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        return self.expansion.data_term(values)


class _Columns(eqx.Module):
    """The roots of all the columns as one process, and its axis: a "lag" is a column's number."""

    factor: Float[Array, "p q"]

    def position(self, columns: Array) -> Array:
        return columns

    def slope(self, _: Array) -> Array:
        return self.factor.any(axis=1).astype(self.factor.dtype)

    def projection(self, _: Array) -> Array:
        return self.factor

    def marginals(self, weights: Whitened, columns: Array) -> tuple[Array, Array]:
        variance = jnp.sum((self.factor @ weights.factor) ** 2, axis=1)
        return self.factor @ weights.mean, variance + (1 - self.slope(columns))


class MeanFieldFit(NamedTuple):
    """A candidate with the CELBO's optimum for its roots, and both bounds summed over the types."""

    candidate: Candidate
    trace: Float[np.ndarray, " steps"]
    telbo: float
    converged: bool


class Criteria:
    """Mean-field fits on the design of a finished search."""

    def __init__(self, search: Search) -> None:
        self.search, self.data = search, []
        for k, design in enumerate(search.designs):
            columns = np.arange(len(design.exposure))
            shared = columns, columns, design.exposure, np.zeros(())
            if design.count <= _EXACT_EVENTS:
                dense = on_host(search.terms, search.history, k)
                self.data.append(jax.device_put(Design(*shared, dense.rows, dense.mask)))
            else:
                centre = np.asarray(search.expansions[k].centre)
                self.data.append(jax.device_put(_Quadratic(*shared, design.expand(centre))))

    def mean_field(self, candidate: Candidate) -> MeanFieldFit:
        """The mean-field posterior under a candidate's prior, with the same signs of the roots."""
        parts = zip(self.search.factors(candidate), self.data, candidate.posteriors, strict=True)
        fits = jax.device_get([_fit(factor, data, own.roots.mean) for factor, data, own in parts])
        solutions, tight, roots = zip(*fits, strict=True)
        steps = max(int(solution.steps) for solution in solutions)
        found = [
            own._replace(roots=new) for own, new in zip(candidate.posteriors, roots, strict=True)
        ]
        return MeanFieldFit(
            candidate._replace(posteriors=found),
            np.sum([solution.trace[: steps + 1] for solution in solutions], axis=0),
            float(sum(tight)),
            all(solution.converged for solution in solutions),
        )

    def choose(self, start: Candidate, criterion: str) -> Candidate:
        """Climb the lattice from `start` by "celbo" or "telbo", the kernels' variance included."""
        search, priors = self.search, self.search.priors
        # The kernels' variances come last, and move together.
        scaled = priors.groups[:, -priors.blocks[-1][0] * priors.blocks[-1][2] :].any(axis=1)
        search.learns = False

        def evaluate(setting: Setting, guess: list[Guess]) -> Candidate:
            ratio = _LEVEL_RATIO ** (scaled * setting["level"])
            pairs = zip(guess, start.guess, strict=True)
            candidate = search.evaluate(
                setting, [Guess(a.roots, b.variance * ratio) for a, b in pairs]
            )
            fit = self.mean_field(candidate)
            score = fit.telbo if criterion == "telbo" else float(fit.trace[-1])
            return candidate._replace(score=score if np.isfinite(score) else -np.inf)

        lattice = Lattice(evaluate, priors.axes | ({"level": _LEVELS} if scaled.any() else {}))
        return lattice.climb(lattice.visit(start.setting.moved(level=0), start.guess))


@eqx.filter_jit
def _fit(factor: Any, data: Statistics, roots: Float[Array, " p"]) -> Any:
    columns: Any = _Columns(factor)
    prior = Prior(columns, columns, None)
    solution = maximize_celbo(prior, data, initial=roots, tolerance=1e-3)
    weights = solution.params.weights
    spread = factor @ weights.factor
    return (
        solution,
        telbo(solution.params, prior, data),
        Roots(factor @ weights.mean, spread @ spread.T),
    )
