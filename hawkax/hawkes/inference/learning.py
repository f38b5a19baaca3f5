"""Learning a model's leaves by L-BFGS, on the ELBO at its optimum."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jaxtyping import Array, Float, PyTree

from hawkax.core.constraints import frozen, is_wrapped
from hawkax.core.optimize import minimize
from hawkax.hawkes.inference.natural_gradient import LOG_VARIANCE_SPREAD
from hawkax.hawkes.inference.optimum import elbo, optima
from hawkax.hawkes.model.design import checked, design
from hawkax.hawkes.model.leaves import Role, roles
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.terms.trigger import SHAPE_NAMES, Triggering

TOLERANCE = 1e-4  # of the posterior, as for `infer`
_SLOPE = 0.02  # nats for each unit of a leaf, or of its logarithm, at which learning stops
_INNER_STEPS = 1000
_POSITIVE = (Role.SCALE, Role.VARIANCE)


def learned(model: Model, batch: PaddedEvents, max_steps: int) -> tuple[Model, list[str], bool]:
    """The model at the optimum of its leaves; their names; and whether that was reached.

    A positive leaf moves by its logarithm, under a wide normal prior about where it began. A
    term's variances move together, for each type. Every kernel has the first one's shape
    parameters, such as the marks' strength.
    """
    parts = roles(model)
    start = _map(lambda leaf, role: _start(leaf, role, model.types), model, parts)
    if not (moving := jax.tree_util.tree_leaves_with_path(start)):
        return model, [], True
    free = jax.tree.leaves(
        _map(lambda _, role, own: None if own is None else role, model, parts, start)
    )
    data = batch if Role.SHAPE in free else design(checked(model, batch), batch)

    def loss(moves: PyTree, data: Any) -> Float[Array, ""]:
        own = checked(_moved(model, parts, moves), batch)
        data = design(own, data) if isinstance(data, PaddedEvents) else data
        # At the optimum, the posterior's own movement adds nothing to the gradient.
        posterior = optima(*frozen((own, data)), _INNER_STEPS, TOLERANCE).params  # type: ignore[call-arg]
        logs = _map(
            lambda leaf, role, move: move if _is_log(leaf, role) else None, model, parts, moves
        )
        neg_log_prior = (
            sum(jnp.sum(own**2) for own in jax.tree.leaves(logs)) / LOG_VARIANCE_SPREAD**2
        )
        return neg_log_prior / 2 - elbo(own, data, posterior)

    found = minimize(loss, start, data, max_steps=max_steps, tolerance=_SLOPE)
    # A field of a term is named once, and not each array within it.
    names = (
        jax.tree_util.keystr(path[: 3 if path[0].name == "terms" else 1])[1:] for path, _ in moving
    )
    best = jax.device_get(_moved(model, parts, found.params))
    return best, list(dict.fromkeys(names)), bool(found.converged)


def _map(function: Any, model: Model, *others: PyTree) -> PyTree:
    return jax.tree.map(function, model, *others, is_leaf=is_wrapped)


def _is_log(leaf: Any, role: Role) -> bool:
    return role in _POSITIVE and not is_wrapped(leaf)


def _start(leaf: Any, role: Role, types: int) -> Any:
    """What the optimiser moves in place of a leaf, or None if it is held."""
    is_held = role is Role.STRUCTURE or isinstance(leaf, paramax.NonTrainable)
    if is_held or not (is_wrapped(leaf) or eqx.is_inexact_array(leaf)):
        return None
    if not _is_log(leaf, role):
        return leaf
    if role is Role.VARIANCE:  # with one type, each term's own leaves do as much
        return np.zeros((types, 1)) if types > 1 else None
    return np.zeros(np.shape(leaf))


def _moved(model: Model, parts: PyTree, moves: PyTree) -> Model:
    def moved(leaf: Any, role: Role, move: Any) -> Any:
        if move is None or not _is_log(leaf, role):
            return leaf if move is None else move
        if role is Role.VARIANCE:
            leaf = np.reshape(leaf, (len(leaf) if np.ndim(leaf) else 1, -1))
        return leaf * jnp.exp(move)

    model = _map(moved, model, parts, moves)
    kernels = [k for k, term in enumerate(model.terms) if isinstance(term, Triggering)]

    def fields(name: str, model: Model) -> list[Any]:
        return [getattr(model.terms[k], name) for k in kernels]

    for name in SHAPE_NAMES if len(kernels) > 1 else ():
        if (first := getattr(model.terms[kernels[0]], name, None)) is not None:
            model = eqx.tree_at(partial(fields, name), model, [first] * len(kernels))
    return model
