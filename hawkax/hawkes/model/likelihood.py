"""The log-likelihood of a Hawkes process, for any kernel."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hawkax.hawkes.model.data import Statistics


def log_likelihood(
    background: Float[ArrayLike, ""], kernel: Callable[[Array], ArrayLike], data: Statistics
) -> Float[Array, ""]:
    """sum_i log intensity(t_i), less the intensity's integral over the windows.

    The intensity is `background + sum_{t_j < t} kernel(t - t_j)`, in events per unit of time.

    Args:
        kernel: a JAX function from an array of lags to non-negative values.
        data: from `pairs`, which is exact, or from `design`, which interpolates the kernel
            linearly between its nodes.
    """

    def at(lags: ArrayLike) -> Array:
        return jnp.broadcast_to(kernel(jnp.asarray(lags)), jnp.shape(lags)).astype(float)

    compensator = background * data.duration + jnp.dot(data.exposure, at(data.grid))
    return data.data_term(background, at(data.lags)) - compensator
