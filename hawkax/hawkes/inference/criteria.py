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
from hawkax.hawkes.inference.solve import Guess
from hawkax.hawkes.likelihood.data import Design, Statistics
from hawkax.hawkes.likelihood.expansion import Expansion
from hawkax.hawkes.likelihood.links import Moments
from hawkax.hawkes.model.bounds import Prior, telbo
from hawkax.hawkes.model.mean_field import maximize_celbo
from hawkax.hawkes.rows.term_design import dense_design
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
        for k, target in enumerate(search.targets):
            design = target.design
            columns = np.arange(len(design.exposure))
            shared = columns, columns, design.exposure, np.zeros(())
            if design.count <= _EXACT_EVENTS:
                dense = dense_design(target.terms, search.history, k)
                self.data.append(jax.device_put(Design(*shared, dense.rows, dense.mask)))
            else:
                centre = target.expansion.centre
                self.data.append(jax.device_put(_Quadratic(*shared, design.expand(centre))))

    def mean_field(self, candidate: Candidate) -> MeanFieldFit:
        """The mean-field posterior under a candidate's prior, with the same signs of the roots."""
        fits = []
        for target, data, own in zip(
            self.search.targets, self.data, candidate.posteriors, strict=True
        ):
            factor = target.factor(candidate.setting) * target.deviations(own)
            fits.append(jax.device_get(_fit(factor, data, own.latent.mean)))
        solutions, tight, roots = zip(*fits, strict=True)
        steps = max(int(solution.steps) for solution in solutions)
        found = [
            own._replace(latent=new) for own, new in zip(candidate.posteriors, roots, strict=True)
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
        fixed = len(priors.groups(1)) - (learned := priors.kernels.options.learns("variance"))
        search.learns = False

        def evaluate(setting: Setting, guess: list[Guess]) -> Candidate:
            ratio = _LEVEL_RATIO ** setting["level"]
            levels = (np.append(v[:fixed], v[fixed:] * ratio) for _, v in start.guess)
            pairs = zip(guess, levels, strict=True)
            candidate = search.evaluate(setting, [Guess(own.latent, v) for own, v in pairs])
            fit = self.mean_field(candidate)
            score = fit.telbo if criterion == "telbo" else float(fit.trace[-1])
            return candidate._replace(score=score if np.isfinite(score) else -np.inf)

        axes = priors.axes | ({"level": _LEVELS} if learned else {})
        # These bounds favour stiff priors. Given tilts, they take a power law for any decay.
        lattice = Lattice(evaluate, axes | {"tilt": range(1)}, priors.allows)
        return lattice.climb(lattice.visit(start.setting.moved(level=0, tilt=0), start.guess))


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
        Moments(factor @ weights.mean, spread @ spread.T),
    )
