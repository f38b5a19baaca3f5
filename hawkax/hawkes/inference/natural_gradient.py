"""The one solver: natural-gradient ascent on the ELBO, as an Optax transformation.

The posterior is the prior times a Gaussian factor that stands for the likelihood. The natural
gradient in that factor's natural parameters is the gradient of the expected log-likelihood in the
posterior's mean parameters, less the factor itself (Khan and Lin, 2017). A full step is Newton's.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from hawkax.core.distributions import Whitened
from hawkax.core.linalg import invert_lower
from hawkax.core.optimize import Status
from hawkax.hawkes.likelihood.links import Moments
from hawkax.hawkes.model.elbo import Objective

if TYPE_CHECKING:
    import optax

# A kernel's prior variance is the prior mean of its branching ratio. Its own prior is log-normal.
TYPICAL_VARIANCE, LOG_VARIANCE_SPREAD = 0.3, 3.0
_FIRST_STEP, _LONGEST_STEP, _GROWTH, _SHORT_STEP = 0.7, 0.9, 1.3, 0.1


class Variances(NamedTuple):
    """Each row of `groups` marks weights that share a prior variance. The others have 1.

    If `learned` is set, these move with the posterior, and their log prior joins the ELBO.
    """

    groups: Float[ArrayLike, "k q"]
    learned: Any


class Parameters(NamedTuple):
    """The factor exp(shift @ w - w @ precision @ w / 2) on the weights, and their log variances."""

    shift: Float[Array, " q"]
    precision: Float[Array, "q q"]
    log_variance: Float[Array, " k"]


class Iterate(NamedTuple):
    """A posterior, of the weights over their prior standard deviations and of the latent values.

    `value` is the expected log-likelihood less `penalty`.
    """

    posterior: Whitened
    latent: Moments
    log_variance: Float[Array, " k"]
    value: Float[Array, ""]
    penalty: Float[Array, ""]


class State(NamedTuple):
    """An ascent in progress: the parameters to try next, and the best iterate so far."""

    parameters: Parameters
    optimizer_state: Any
    best: Iterate
    steps: Int[Array, ""]
    status: Int[Array, ""]


def init(objective: Objective, variances: Variances, start: Moments, log_variance: Array) -> State:
    """Begin at the regression of some latent values on the prior, weighted by the curvature there.

    A coefficient that the data would raise is given no negative curvature for that.
    """
    link, (factor, mean) = objective.link, objective.prior
    slope = jax.grad(objective.likelihood.expected, 1)(link, link._coefficients(start)).mean

    def concave(latent: Moments) -> Array:
        return objective.expected(latent) - jnp.maximum(slope, 0) @ link._coefficients(latent).mean

    weighted = -2 * factor.T @ jax.grad(concave)(start).covariance
    parameters = Parameters(weighted @ (start.mean - mean), weighted @ factor, log_variance)
    nothing, lowest = jnp.zeros((), jnp.int32), jnp.full((), -jnp.inf, factor.dtype)
    posterior = Whitened(parameters.shift, parameters.precision)  # of the right shapes, unused
    best = Iterate(posterior, start, log_variance, lowest, lowest)
    return State(parameters, backtracking().init(parameters), best, nothing, nothing)


def step(objective: Objective, variances: Variances, state: State, tolerance: ArrayLike) -> State:
    """Try the next parameters, and keep them if they gain.

    It has converged once a full step would gain less than `tolerance` nats, or than rounding.
    """
    import optax

    trial, direction = _natural_gradient(objective, variances, state.parameters)
    updates, inner = backtracking().update(
        direction, state.optimizer_state, state.parameters, value=trial.value
    )
    gain, size = trial.value - state.best.value, state.optimizer_state.size
    rounding = 8 * jnp.finfo(gain.dtype).eps * jnp.abs(trial.value)
    small = jnp.abs(gain) < jnp.maximum(tolerance * size, rounding)
    is_first = state.steps == 0
    status = jnp.select(
        [is_first & ~jnp.isfinite(trial.value), small & ((gain > 0) | (size < _SHORT_STEP))],
        [Status.NOT_FINITE, Status.CONVERGED],
        Status.RUNNING,
    ).astype(jnp.int32)
    best = optax.tree_utils.tree_where((gain > 0) | is_first, trial, state.best)
    parameters: Any = optax.apply_updates(state.parameters, updates)
    return State(parameters, inner, best, state.steps + 1, status)


def ascend(
    objective: Objective,
    variances: Variances,
    start: Moments,
    log_variance: Float[Array, " k"],
    tolerance: ArrayLike,
    max_steps: int,
) -> tuple[State, Float[Array, " max_steps+1"]]:
    """Run `init` and `step` to the end. The trace is the best value, at first and at each step."""

    def is_running(carry: tuple[State, Array]) -> Array:
        return (carry[0].status == Status.RUNNING) & (carry[0].steps <= max_steps)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = step(objective, variances, carry[0], tolerance)
        return state, jnp.where(
            jnp.arange(max_steps + 1) < carry[0].steps, carry[1], state.best.value
        )

    first = init(objective, variances, start, log_variance)
    state, trace = jax.lax.while_loop(
        is_running, advance, (first, jnp.full(max_steps + 1, first.best.value))
    )
    status = jnp.where(state.status == Status.RUNNING, Status.OUT_OF_STEPS, state.status)
    return state._replace(steps=state.steps - 1, status=status.astype(jnp.int32)), trace


def _natural_gradient(
    objective: Objective, variances: Variances, parameters: Parameters
) -> tuple[Iterate, Parameters]:
    """The posterior that some parameters stand for, with its value; and the direction of ascent."""
    (shift, precision, log_variance), factor = parameters, objective.prior.factor
    groups = jnp.asarray(variances.groups)
    # Reversing the order turns the precision's Cholesky factor into the covariance's.
    whole = (precision + jnp.diag(jnp.exp(-log_variance @ groups)))[::-1, ::-1]
    root = invert_lower(jax.lax.linalg.cholesky(whole, symmetrize_input=False)).T[::-1, ::-1]
    mean = root @ (shift @ root)
    latent = objective.prior.latent(Whitened(mean, root))
    expected, slopes = jax.value_and_grad(objective.expected)(latent)
    wanted = -2 * factor.T @ slopes.covariance @ factor

    def penalty(log_variance: Array) -> tuple[Array, Whitened]:
        scale = jnp.exp(-log_variance @ groups / 2)
        posterior = Whitened(scale * mean, scale[:, None] * root)
        deviations = (log_variance - math.log(TYPICAL_VARIANCE)) / LOG_VARIANCE_SPREAD
        return (
            posterior.kl_divergence() + variances.learned * deviations @ deviations / 2,
            posterior,
        )

    (cost, posterior), rise = jax.value_and_grad(penalty, has_aux=True)(log_variance)
    # The variances' gradient is scaled as in MacKay (1992): by the size of a group's weights, or
    # by the number of them that the data determine.
    size, determined = groups @ posterior.mean**2, groups @ (1 - jnp.sum(posterior.factor**2, 1))
    curvature = jnp.maximum(size, jnp.abs(determined)) / 2 + LOG_VARIANCE_SPREAD**-2
    direction = Parameters(
        slopes.mean @ factor + wanted @ mean - shift,
        wanted - precision,
        variances.learned * jnp.clip(-rise / curvature, -1, 1),
    )
    return Iterate(posterior, latent, log_variance, expected - cost, cost), direction


class _Backtracking(NamedTuple):
    best: Any
    direction: Any
    value: Float[Array, ""]
    size: Float[Array, ""]


def backtracking(
    first: float = _FIRST_STEP, longest: float = _LONGEST_STEP
) -> "optax.GradientTransformationExtraArgs":
    """Ascent whose step grows while it gains. One that loses is taken again at half the size."""
    import optax

    def init(parameters: Any) -> _Backtracking:
        dtype = jax.tree.leaves(parameters)[0].dtype
        value, size = jnp.array([-jnp.inf, first / _GROWTH], dtype)
        return _Backtracking(parameters, parameters, value, size)

    def update(direction: Any, state: Any, parameters: Any, *, value: Array) -> tuple[Any, Any]:
        state = optax.tree_utils.tree_where(
            value > state.value,
            _Backtracking(parameters, direction, value, jnp.minimum(_GROWTH * state.size, longest)),
            state._replace(size=state.size / 2),
        )

        def move(now: Array, best: Array, along: Array) -> Array:
            return best - now + state.size * along

        return jax.tree.map(move, parameters, state.best, state.direction), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
