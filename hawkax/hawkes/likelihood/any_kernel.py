"""The log-likelihood of a Hawkes process, for any kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.errors import InputError, warn
from hawkax.core.validate import require
from hawkax.hawkes.likelihood.data import Statistics, require_statistics

_QUADRATURE_ERROR = 0.01  # of the expected number of children, plus one


def log_likelihood(
    background: Float[ArrayLike, ""], kernel: Callable[[Array], ArrayLike], data: Statistics
) -> Float[Array, ""]:
    """sum_i log intensity(t_i), less the intensity's integral over the windows.

    The intensity is `background + sum_{t_j < t} kernel(t - t_j)`, in events per unit of time.

    Args:
        background: one rate. For one that varies, use `term_design`.
        kernel: a JAX function from an array of lags to non-negative values.
        data: from `pairs`, which is exact and integrates the kernel adaptively; or from `design`,
            which interpolates the kernel linearly between its nodes.
    """
    require_statistics(data)
    if callable(background) or jnp.asarray(background).size != 1:
        raise InputError(
            "background must be one number; for a rate that varies, use term_design with a Drift, "
            "a Cycle or a Term of your own"
        )
    if not callable(kernel):
        raise InputError(f"kernel must be a function of an array of lags, not {kernel!r}")

    def at(lags: ArrayLike) -> Array:
        return jnp.broadcast_to(kernel(jnp.asarray(lags)), jnp.shape(lags)).astype(float)

    children, error = data.expected_children(at, values := at(data.lags))
    found = data.data_term(background, values) - background * data.duration - children
    require(
        ~jnp.isnan(found),
        "the log-likelihood is NaN: an intensity is negative, or the background or the kernel is "
        "not finite. A kernel that is infinite at lag 0 needs pairs, as design has a node there",
    )
    is_rough = error > _QUADRATURE_ERROR * (jnp.abs(children) + 1)
    if not isinstance(is_rough, jax.core.Tracer) and is_rough:
        warn(
            f"the kernel's integral may be off by {error:.2g}; it is too rough to resolve, or is "
            "not integrable. Shorten the support, or use design with a node at each break"
        )
    return found
