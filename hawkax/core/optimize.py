"""One Optax driver: L-BFGS or any first-order optimiser, with implicit gradients."""

import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from hawkax.core import implicit, validate
from hawkax.core.constraints import as_floats, frozen, rejoined, trainable, unwrapped
from hawkax.core.errors import InputError

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation"
Objective = Callable[[Any, Any], Float[Array, ""]]

_PATIENCE, _SCHEDULED_PATIENCE = 3, 1000
_MOST_STEPS, _LONGEST_TRACE = 2**31 - 1, 2**20
_STEPS_PER_REPORT = 10


class Status(enum.IntEnum):
    """Where an optimisation stands. States hold it as an integer array."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4


class State(eqx.Module):
    """An optimisation in progress, with the objective's value and gradient at `position`."""

    position: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    optimizer_state: PyTree
    steps: Int[Array, ""]
    idle_steps: Int[Array, ""]
    status: Int[Array, ""]
    template: PyTree

    @property
    def params(self) -> PyTree:
        """The current parameters, with their constraints applied."""
        return _params_at(self.position, self.template)


class Solution(eqx.Module):
    """The end of an optimisation. `trace[k]` is the value after k steps, then stays constant.

    The trace has `max_steps` + 1 entries, up to about a million; its last is the final value.
    """

    params: PyTree
    value: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    trace: Float[Array, " max_steps+1"]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the tolerance was met."""
        return self.status == Status.CONVERGED


def init(
    objective: Objective,
    params: PyTree,
    args: PyTree = None,
    *,
    optimizer: "Optimizer | None" = None,
    tolerance: float | None = None,
) -> State:
    """The state before the first step. The arguments are those of `minimize`."""
    template = as_floats(params, functools.partial(_takes, objective, args))
    position = ravel_pytree(trainable(template)[0])[0]
    if not position.size:
        raise InputError("params holds no number that is free to move")
    position = jax.lax.convert_element_type(position, position.dtype)  # loops need strong types
    value, gradient = jax.value_and_grad(_flat)(position, objective, template, args)
    zero = jnp.zeros((), jnp.int32)
    status = _status(value, gradient, zero, tolerance)
    inner = (optimizer or _lbfgs()).init(_as_tree(position, template))
    return State(position, value, gradient, inner, zero, zero, status, template)


def step(
    objective: Objective,
    state: State,
    args: PyTree = None,
    *,
    optimizer: "Optimizer | None" = None,
    tolerance: float | None = None,
) -> State:
    """Take one step. A step to a non-finite value is not kept, and sets the status."""
    import optax

    function = functools.partial(_flat, objective=objective, template=state.template, args=args)
    gradient = _as_tree(state.gradient, state.template)
    updates, inner = optax.with_extra_args_support(optimizer or _lbfgs()).update(
        gradient,
        state.optimizer_state,
        _as_tree(state.position, state.template),
        value=state.value,
        grad=gradient,
        value_fn=lambda x: jnp.nan_to_num(function(_ravel(x)), nan=jnp.inf, posinf=jnp.inf),
    )
    position = state.position + (update := _ravel(updates))
    if optimizer is None:  # the line search, which comes last, has just evaluated both
        value, gradient = inner[-1].value, _ravel(inner[-1].grad)
    else:
        value, gradient = jax.value_and_grad(function)(position)
    rounding = 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    # An optimiser with a state and no line search may be warming up, or gathering gradients.
    scheduled = optimizer is not None and bool(jax.tree.leaves(inner)) and not _searches(inner)
    tried = jnp.any(update != 0) | (not scheduled)
    idle = jnp.where(jnp.abs(state.value - value) <= rounding, state.idle_steps + tried, 0)
    status = _status(
        value, gradient, idle, tolerance, _SCHEDULED_PATIENCE if scheduled else _PATIENCE
    )
    position, value, gradient = optax.tree_utils.tree_where(
        status == Status.NOT_FINITE,
        (state.position, state.value, state.gradient),
        (position, value, gradient),
    )
    return State(position, value, gradient, inner, state.steps + 1, idle, status, state.template)


def minimize(
    objective: Objective,
    params: PyTree,
    args: PyTree = None,
    *,
    optimizer: "Optimizer | None" = None,
    max_steps: int = 500,
    tolerance: float | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Solution:
    """Minimise `objective(params, args)` over the numbers in `params`.

    Works under `jit`, `vmap` and `grad`. The solution's `params` and `value` are differentiable to
    any order, in `args` and in whatever the objective closes over, by the implicit function
    theorem. That costs a dense Hessian, and holds only where the solution has converged.

    Args:
        params: any pytree. Parts wrapped by `positive`, `bounded` or paramax are unwrapped, and
            `paramax.non_trainable` holds an array still. Integers move as floats do, except for
            a module's sizes and any that the objective needs whole, such as indices.
        optimizer: any Optax optimiser; L-BFGS by default. It sees the tree of `params`, with None
            for what does not move, so masks and labels take that shape.
        tolerance: converged means no gradient entry is above this: by default 1e-6 in float64
            and 1e-3 in float32. If rounding stops the value from falling first, the status is
            converged when the gradient is below the tolerance's square root, else stalled.
        progress: called on the host with (steps, value) every ten steps; not under `jit`.
    """
    max_steps = int(min(validate.positive("max_steps", max_steps, or_zero=True), _MOST_STEPS))
    still, frozen_params, frozen_args = frozen((objective, params, args))
    settings = {"optimizer": optimizer, "tolerance": tolerance}
    state = eqx.filter_jit(init)(still, frozen_params, frozen_args, **settings)
    trace = jnp.full(min(max_steps, _LONGEST_TRACE) + 1, state.value)
    stride = max(max_steps, 1) if progress is None else _STEPS_PER_REPORT
    for stop in range(stride, max_steps + stride, stride):
        limit = jnp.asarray(min(stop, max_steps))
        state, trace = _run(still, state, trace, frozen_args, limit, settings)
        if progress is not None:
            progress(int(state.steps), float(state.value))
            if state.status != Status.RUNNING:
                break
    return _finish(objective, state, trace, args)


@eqx.filter_jit
def _run(
    objective: Objective, state: State, trace: Array, args: PyTree, limit: Array, settings: Any
) -> tuple[State, Array]:
    arrays, static = eqx.partition(state, eqx.is_array)

    def running(carry: tuple[State, Array]) -> Array:
        return (carry[0].status == Status.RUNNING) & (carry[0].steps < limit)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        new = step(objective, eqx.combine(carry[0], static), args, **settings)
        return eqx.filter(new, eqx.is_array), carry[1].at[new.steps].set(new.value, mode="clip")

    arrays, trace = jax.lax.while_loop(running, advance, (arrays, trace))
    return eqx.combine(arrays, static), trace


@eqx.filter_jit
def _finish(objective: Objective, state: State, trace: Array, args: PyTree) -> Solution:
    state, trace = frozen((state, trace))
    function = functools.partial(_flat, objective=objective, template=state.template, args=args)
    position, value = implicit.minimum(function, state.position, state.value)
    ended = jnp.where(state.idle_steps >= _PATIENCE, Status.STALLED, Status.OUT_OF_STEPS)
    status = jnp.where(state.status == Status.RUNNING, ended, state.status).astype(jnp.int32)
    trace = jnp.where(jnp.arange(len(trace)) <= state.steps, trace, state.value)
    return Solution(_params_at(position, state.template), value, status, state.steps, trace)


def _takes(objective: Objective, args: PyTree, params: PyTree) -> bool:
    """Whether the objective can be traced at these parameters, as it cannot with a float index."""
    try:
        eqx.filter_eval_shape(lambda params: objective(unwrapped(params), args), params)
    except (TypeError, ValueError, IndexError):
        return False
    return True


def _as_tree(vector: Array, template: PyTree) -> PyTree:
    """A position or a gradient in the shape of the parameters, all in the vector's dtype."""
    like = jax.tree.map(lambda leaf: jnp.asarray(leaf, vector.dtype), trainable(template)[0])
    return ravel_pytree(like)[1](vector)


def _ravel(tree: PyTree) -> Array:
    return ravel_pytree(tree)[0]


def _params_at(position: Array, template: PyTree) -> PyTree:
    free, rest = trainable(template)
    return rejoined(ravel_pytree(free)[1](position), rest)


def _flat(position: Array, objective: Objective, template: PyTree, args: PyTree) -> Array:
    return jnp.asarray(objective(_params_at(position, template), args), position.dtype)


@functools.cache
def _lbfgs() -> Optimizer:
    import optax  # here and elsewhere on first use, since most fits never wait for it

    return optax.lbfgs(memory_size=20)


def _searches(state: PyTree) -> bool:
    import optax

    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kinds))
    return any(isinstance(part, kinds) for part in parts)


def _status(
    value: Array, gradient: Array, idle: Array, tolerance: float | None, patience: int = _PATIENCE
) -> Array:
    if tolerance is None:
        tolerance = 1e-6 if value.dtype == jnp.float64 else 1e-3
    size = jnp.max(jnp.abs(gradient))
    met = (size <= tolerance) | ((idle >= _PATIENCE) & (size**2 <= tolerance))
    return jnp.select(
        [~jnp.isfinite(value + size), met, idle >= patience],
        [Status.NOT_FINITE, Status.CONVERGED, Status.STALLED],
        Status.RUNNING,
    ).astype(jnp.int32)
