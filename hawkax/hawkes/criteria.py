"""The mean-field posterior on the search's lattice, to choose by CELBO or TELBO or to report."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.distributions import Gamma
from hawkax.core.optimize import Solution
from hawkax.hawkes import marginal
from hawkax.hawkes.bounds import MeanField, telbo
from hawkax.hawkes.expansion import Expansion
from hawkax.hawkes.lattice import Candidate, Lattice
from hawkax.hawkes.marginal import Guess, Roots
from hawkax.hawkes.mean_field import maximize_celbo
from hawkax.hawkes.priors import Prior, SparseProcess
from hawkax.hawkes.search import Search
from hawkax.hawkes.space import Setting
from hawkax.hawkes.statistics import Statistics, design_of
from hawkax.hawkes.timeline import Timeline
from hawkax.kernels import Kernel

_EXACT_EVENTS = 8192  # above this, the quadratic model stands in for the design
_LEVELS, _LEVEL_RATIO = range(-6, 7), 3.0


class _Quadratic(Statistics):
    expansion: Expansion

    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        return self.expansion.data_term(jnp.append(background, values))


class _Scaled(Kernel):
    base: Kernel
    variance: Array

    def evaluate(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.variance * self.base.evaluate(x, y)


class MeanFieldFit(eqx.Module):
    """The CELBO's optimum for one candidate, with its TELBO and the kernel's roots at the nodes."""

    solution: Solution
    telbo: Float[Array, ""]
    roots: Roots


class Criteria:
    """Mean-field fits on the design of a finished search."""

    def __init__(self, search: Search, timeline: Timeline) -> None:
        self.search, nodes = search, search.space.nodes
        self.data: Statistics
        if timeline.span[1] <= _EXACT_EVENTS:
            self.data = jax.device_put(design_of(timeline, nodes))
        else:
            centre = np.asarray(search.expansion.centre)
            expansion = search.design.expand(centre, np.zeros((len(centre), len(centre))))
            exposure = expansion.exposure
            self.data = _Quadratic(nodes, nodes, exposure[1:], exposure[0], expansion)

    def mean_field(self, candidate: Candidate) -> MeanFieldFit:
        """The mean-field posterior under a candidate's prior, with the same signs of f."""
        space, setting = self.search.space, candidate.setting
        axis = jax.tree.map(np.asarray, space.axis(setting))
        covariance = _Scaled(space.covariance_at(setting), candidate.posterior.variance)
        background = Gamma(0.5, jnp.asarray(2 * space.background)) if space.background else None
        prior = Prior(SparseProcess(covariance, axis.position(space.nodes)), axis, background)
        return _fit(prior, self.data, candidate.posterior.roots.mean[1:])

    def choose(self, start: Candidate, criterion: str) -> Candidate:
        """Climb the lattice from `start` by "celbo" or "telbo", the variance included."""
        search, space = self.search, self.search.space

        def evaluate(setting: Setting, guess: Guess) -> Candidate:
            variance = float(start.posterior.variance) * _LEVEL_RATIO**setting.level
            factor = space.factor(setting)
            found = marginal.solve(search.expansion, factor, Guess(guess.roots, variance), False)
            candidate = Candidate(setting, jax.device_get(found), np.nan)
            fit = self.mean_field(candidate)
            score = float(fit.telbo if criterion == "telbo" else fit.solution.value)
            return candidate._replace(score=score if np.isfinite(score) else -np.inf)

        def neighbours(setting: Setting) -> Iterator[Setting]:
            yield from space.neighbours(setting)
            for level in (setting.level - 1, setting.level + 1):
                if space.learn_variance and level in _LEVELS:
                    yield setting._replace(level=level)

        lattice = Lattice(evaluate, neighbours)
        return lattice.climb(lattice.visit(start.setting, start.guess))


@eqx.filter_jit
def _fit(prior: Prior, data: Statistics, roots: Float[Array, " g"]) -> MeanFieldFit:
    scale = jnp.sqrt(prior.axis.slope(data.lags))
    initial = roots / jnp.where(scale > 0, scale, 1)
    solution = maximize_celbo(prior, data, initial=initial, tolerance=1e-3)
    posterior: MeanField = solution.params
    projection = scale[:, None] * prior.process.projection(prior.axis.position(data.lags))
    spread = projection @ posterior.weights.factor
    roots_at_nodes = Roots(projection @ posterior.weights.mean, spread @ spread.T)
    return MeanFieldFit(solution, telbo(posterior, prior, data), roots_at_nodes)
