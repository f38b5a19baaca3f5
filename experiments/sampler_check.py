"""The Gibbs sampler beside NUTS on the same posterior, written out pair by pair."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hawkax as hx
from hawkax.core.mcmc import mixing, nuts

_LAGS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_LENGTHSCALE, _VARIANCE, _TERMS = 0.7, 0.6, 32


def trial(*, events: int, draws: int, seed: int) -> dict[str, float]:
    """The worst disagreement over the background and five lags, in posterior deviations."""
    # A kernel that stays well above zero has one pattern of signs. NUTS cannot mix across several.
    data = hx.hawkes.simulate(
        background=1, kernel=lambda t: 0.8 - 0.3 * t, support=1, end=events / 3, seed=seed
    )
    prior: dict[str, Any] = {"axis": "linear", "lengthscale": _LENGTHSCALE, "variance": _VARIANCE}
    fit = hx.hawkes.fit(data, method="gibbs", support=1, sweeps=draws, seed=seed, **prior)
    ours = np.column_stack([fit.background.draws, fit.kernel(_LAGS).draws])
    chain = _nuts(_log_posterior(data), draws, seed)
    theirs = np.concatenate([np.exp(chain[..., :1]), (chain[..., 1:] @ _basis(_LAGS).T) ** 2], -1)
    flat, levels = theirs.reshape(-1, ours.shape[1]), [0.05, 0.95]
    ends = np.quantile(ours, levels, axis=0) - np.quantile(flat, levels, axis=0)
    return {
        "mean_gap": float(np.max(np.abs(ours.mean(0) - flat.mean(0)) / flat.std(0))),
        "spread_gap": float(np.max(np.abs(ours.std(0) / flat.std(0) - 1))),
        "interval_gap": float(np.max(np.abs(ends) / flat.std(0)[None])),
        "nuts_r_hat": float(mixing(theirs)[0].max()),
    }


def _basis(lags: np.ndarray) -> np.ndarray:
    """The cosine prior's functions, each times its weight's standard deviation."""
    k = np.arange(_TERMS)
    spectrum = 1 / (1 + (k * np.pi * _LENGTHSCALE / 2) ** 4)
    scales = np.sqrt(np.where(k > 0, 2, 1) * _VARIANCE * spectrum / spectrum.sum())
    return np.cos(np.pi * np.outer(lags, k)) * scales


def _log_posterior(data: hx.Events) -> Callable[[jax.Array], jax.Array]:
    """Of the log background and the weights. It uses neither the design nor the parents."""
    lags = data.times[:, None] - data.times
    child, parent = np.nonzero((lags > 0) & (lags <= 1))
    at_pairs, grid = _basis(lags[child, parent]), (np.arange(2000) + 0.5) / 2000
    watching = np.sum(data.end - data.times[:, None] > grid, axis=0) / len(grid)
    integral = _basis(grid).T @ (watching[:, None] * _basis(grid))
    rate = data.duration + data.duration / len(data) / 2

    def density(point: jax.Array) -> jax.Array:
        background, w = jnp.exp(point[0]), point[1:]
        intensity = background + jax.ops.segment_sum((at_pairs @ w) ** 2, child, len(data))
        prior = point[0] / 2 - w @ w / 2
        return jnp.sum(jnp.log(intensity)) - rate * background - w @ integral @ w + prior

    return density


def _nuts(density: Callable[[jax.Array], jax.Array], draws: int, seed: int) -> np.ndarray:
    """Draws of two chains, preconditioned by the curvature at the mode."""
    mode = jnp.zeros(1 + _TERMS).at[1].set(1)
    mode = hx.core.minimize(lambda x, _: -density(x), mode).params
    root = jnp.linalg.cholesky(jnp.linalg.inv(-jax.hessian(density)(mode)))

    def sample(key: jax.Array) -> jax.Array:
        start = jnp.zeros((2, len(mode)))
        return nuts(lambda x: density(mode + root @ x), start, key, draws=draws, warmup=200)[0]

    return np.asarray(mode) + np.asarray(jax.jit(sample)(jax.random.key(seed)) @ root.T)
