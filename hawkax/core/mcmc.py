"""Convergence of Markov chains. This is the only module that imports TensorFlow Probability."""

import functools
import importlib
import warnings
from types import ModuleType

import numpy as np
from jaxtyping import Float


@functools.cache
def tfp(substrate: str) -> ModuleType:
    """TFP's "jax" or "numpy" substrate, imported on first use: it is slow, and ages with JAX."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return importlib.import_module(f"tensorflow_probability.substrates.{substrate}")


def mixing(
    draws: Float[np.ndarray, "draws chains k"],
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """The rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021).

    A quantity that never moves gets an infinite R-hat and a size of 0.
    """
    from scipy import special, stats

    half = len(draws) // 2
    split = np.concatenate([draws[:half], draws[-half:]], axis=1)
    total, moves = half * split.shape[1], np.ptp(split, axis=0).max(axis=0) > 0
    ranks = stats.rankdata(split.reshape(total, -1), axis=0).reshape(split.shape)
    scores, mcmc = special.ndtri((ranks[..., moves] - 0.375) / (total + 0.25)), tfp("numpy").mcmc
    r_hat, size = np.full(len(moves), np.inf), np.zeros(len(moves))
    with np.errstate(all="ignore"):  # one stuck chain has no autocorrelation
        # TFP returns Brooks and Gelman's ratio of variances; R-hat is its square root.
        r_hat[moves] = np.sqrt(mcmc.potential_scale_reduction(scores))
        size[moves] = mcmc.effective_sample_size(
            scores, filter_beyond_positive_pairs=True, cross_chain_dims=1
        )
    return r_hat, np.nan_to_num(size)
