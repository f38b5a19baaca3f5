"""NUTS and the convergence of chains. No other module imports TensorFlow Probability."""

import functools
import importlib
import warnings
from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.memory import require_memory

_R_HAT_LIMIT = 1.05


@functools.cache
def tfp(substrate: str) -> ModuleType:
    """TFP's "jax" or "numpy" substrate, imported on first use: it is slow, and ages with JAX."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return importlib.import_module(f"tensorflow_probability.substrates.{substrate}")


def require_room(steps: int, chains: int, width: int) -> None:
    """Raise unless every state of these chains can be kept, and ranked for its diagnostics."""
    work = f"running {chains:,} chains for {steps:,} steps"
    require_memory(12 * steps * chains * (width + 4), work, "use fewer")


def nuts(
    log_density: Callable[[Float[Array, " k"]], Float[Array, ""]],
    start: Float[Array, "chains k"],
    key: PRNGKeyArray,
    *,
    draws: int,
    warmup: int,
) -> tuple[Float[Array, "draws chains k"], Array]:
    """Draws of a density whose scales are near 1, and the number of divergent transitions."""
    mcmc = tfp("jax").mcmc
    # Not `vmap`: two batched factorisations at once can deadlock JAX on two cores.
    densities = functools.partial(jax.lax.map, log_density)
    # TFP relies on rank promotion, and on calls that JAX has deprecated.
    with jax.numpy_rank_promotion("allow"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        sampler = mcmc.NoUTurnSampler(densities, step_size=0.3, max_tree_depth=8)
        chain, diverged = mcmc.sample_chain(
            draws,
            start,
            kernel=mcmc.DualAveragingStepSizeAdaptation(sampler, warmup * 4 // 5, 0.9),
            num_burnin_steps=warmup,
            trace_fn=lambda _, results: results.inner_results.has_divergence,
            seed=key,
        )
    return chain, diverged.sum()


def diagnose(
    draws: Float[np.ndarray, "draws chains k"], steps: int, objective: str, trace: np.ndarray
) -> Diagnostics:
    """A sampler's diagnostics. It has converged if every R-hat is below 1.05."""
    r_hat, size = mixing(draws)
    worst = float(r_hat.max())
    return Diagnostics(worst < _R_HAT_LIMIT, steps, objective, trace, worst, float(size.min()))


def mixing(
    draws: Float[np.ndarray, "draws chains k"],
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """R-hat and the bulk effective sample size of Vehtari et al. (2021), from split chains.

    R-hat is the greater of two: that of the ranks, which sees chains in different places, and that
    of the ranked distances from the median, which sees chains of different spreads. A quantity
    that never moves gets an infinite R-hat and a size of 0.
    """
    half = len(draws) // 2
    split = np.concatenate([draws[:half], draws[-half:]], axis=1)
    moves, mcmc = np.ptp(split, axis=0).max(axis=0) > 0, tfp("numpy").mcmc
    split = split[..., moves]
    r_hat, size = np.full(len(moves), np.inf), np.zeros(len(moves))
    with np.errstate(all="ignore"):  # one stuck chain has no autocorrelation
        distances = np.abs(split - np.median(split, axis=(0, 1)))
        scores = _normal_scores(split)
        r_hat[moves] = np.fmax(_r_hat(scores), _r_hat(_normal_scores(distances)))
        size[moves] = mcmc.effective_sample_size(
            scores, filter_beyond_positive_pairs=True, cross_chain_dims=1
        )
    return r_hat, np.nan_to_num(size)


def _r_hat(draws: Float[np.ndarray, "draws chains k"]) -> Float[np.ndarray, " k"]:
    """The root of the pooled variance over that within chains. TFP's has another correction."""
    within, between = draws.var(axis=0, ddof=1).mean(axis=0), draws.mean(axis=0).var(axis=0, ddof=1)
    return np.sqrt(1 - 1 / len(draws) + between / within)


def _normal_scores(
    draws: Float[np.ndarray, "draws chains k"],
) -> Float[np.ndarray, "draws chains k"]:
    """The normal quantile of each draw's rank among those of all the chains."""
    from scipy import special, stats

    total = draws.shape[0] * draws.shape[1]
    ranks = stats.rankdata(draws.reshape(total, draws.shape[2]), axis=0).reshape(draws.shape)
    return special.ndtri((ranks - 0.375) / (total + 0.25))
