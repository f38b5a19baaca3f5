"""A start for a network, if x or z is an image: learn what z can see, then solve the last layer.

A few moments cannot teach a network to see, and leave it free in most directions. The solution of
least norm lies in the span of E[psi(z) | x], for functions psi of the instruments (Darolles, Fan,
Florens and Renault, 2011). So the hidden layers first learn those regressions, and that of y.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.blocks import in_blocks
from hawkax.iv.evidence import log_evidence
from hawkax.iv.networks import CNN, MLP
from hawkax.iv.problem import Column, Rows

_FUNCTIONS, _ROWS_EACH = 32, 15  # of the instruments, at most; and the rows that each needs
_STEPS, _PASSES, _BATCH = 400, 12, 128  # the most of the first two, as more learn the rows by heart
_VARIANCES = np.geomspace(1e-3, 10, 13)


def pretrained(
    model: CNN | MLP, x: Rows, y: Column, features: Rows, rate: float, rng: np.random.Generator
) -> CNN | MLP:
    """The network after that. `features` are those of the instruments' kernel."""
    import optax

    centred = (features - features.mean(axis=0)).astype(float)
    sizes, axes = np.linalg.eigh(centred.T @ centred / len(y))
    kept = np.flatnonzero(sizes > 1e-9 * sizes[-1])[-np.clip(len(y) // _ROWS_EACH, 1, _FUNCTIONS) :]
    targets = np.column_stack([y - y.mean(), centred @ (axes[:, kept] / np.sqrt(sizes[kept]))])
    optimizer = optax.adam(rate)

    @jax.jit
    def step(both: Any, state: Any, x: Array, targets: Array) -> Any:
        def loss(both: Any) -> Array:
            return jnp.mean(jnp.sum((_hidden(both[0], x) @ both[1] - targets) ** 2, axis=1))

        moves, state = optimizer.update(jax.grad(loss)(both), state)
        return optax.apply_updates(both, moves), state

    both: Any = model, jnp.zeros((_dense(model).weights[-1].shape[1], len(targets.T)), jnp.float32)
    state = optimizer.init(both)
    for rows in rng.integers(len(y), size=(min(_STEPS, _PASSES * len(y) // _BATCH + 50), _BATCH)):
        both, state = step(both, state, x[rows], targets[rows].astype(np.float32))
    hidden = in_blocks(lambda block: _hidden(both[0], block), x).astype(float)
    weights = np.asarray(_last_layer(hidden - hidden.mean(axis=0), targets))
    last = weights[None], y.mean() - hidden.mean(axis=0, keepdims=True) @ weights
    return eqx.tree_at(
        lambda own: (_dense(own).weights[-1], _dense(own).biases[-1]),
        both[0],
        tuple(jnp.asarray(own, jnp.float32) for own in last),
    )


def _dense(model: CNN | MLP) -> MLP:
    return model.head if isinstance(model, CNN) else model


@jax.jit
def _hidden(model: CNN | MLP, images: Array) -> Float[Array, "n units"]:
    return jax.vmap(model._hidden)(images)


@jax.jit
def _last_layer(hidden: Float[Array, "n units"], targets: Float[Array, "n 1+k"]) -> Array:
    """The posterior mean given the moments, where each regression has a normal weight.

    Their variance is averaged by its evidence. `targets` are y, then uncorrelated functions of z.
    """
    count, squares = len(hidden), hidden.T @ hidden
    ridge = 1e-4 * jnp.trace(squares) / len(squares) * jnp.eye(len(squares))
    regressions = jnp.linalg.solve(squares + ridge, hidden.T @ targets)
    y, tests = targets[:, 0], targets[:, 1:] / count**0.5
    moments, loadings = y @ tests, tests.T @ hidden @ regressions
    noise, covariance = jnp.var(y) * jnp.eye(len(moments)), loadings @ loadings.T
    chances = jax.nn.softmax(log_evidence(moments, noise, 0 * loadings, covariance, _VARIANCES))
    solved = jax.vmap(lambda v: v * jnp.linalg.solve(noise + v * covariance, moments))(_VARIANCES)
    return regressions @ (chances @ solved @ loadings)
