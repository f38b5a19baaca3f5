"""Events reduced to the arrays that the pure likelihood and bounds read."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.likelihood.quadrature import Integral, integrate


class Statistics(eqx.Module):
    """What a likelihood needs of the events.

    Attributes:
        lags: where the kernel is evaluated for the intensities.
        grid, exposure: a smooth kernel's part of the compensator is `exposure @ kernel(grid)`.
        duration: the total time watched.
    """

    lags: Float[ArrayLike, " lags"]
    grid: Float[ArrayLike, " grid"]
    exposure: Float[ArrayLike, " grid"]
    duration: Float[ArrayLike, ""]

    @abc.abstractmethod
    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        """The sum of log intensities at the events, given the kernel's `values` at `lags`."""

    def expected_children(
        self, kernel: Callable[[Array], Array], values: Float[Array, " lags"]
    ) -> Integral:
        """The kernel's part of the compensator, given its `values` at `lags` too."""
        value = jnp.dot(self.exposure, kernel(jnp.asarray(self.grid)))
        return Integral(value, jnp.zeros_like(value))


class Pairs(Statistics):
    """Every (child, parent) pair within the support: exact for any kernel.

    Attributes:
        edges, watched: lags, and how many events were watched through each step between them.
            The `grid` is the middles of those steps.
    """

    child: Int[ArrayLike, " lags"]
    parent: Int[ArrayLike, " lags"]
    mask: Bool[ArrayLike, " events"]
    edges: Float[ArrayLike, " grid+1"]
    watched: Float[ArrayLike, " grid"]

    def expected_children(
        self, kernel: Callable[[Array], Array], values: Float[Array, " lags"]
    ) -> Integral:
        return integrate(kernel, self.edges, self.watched, self.lags, values)

    def excitation(self, values: Float[Array, " lags"]) -> Float[Array, " events"]:
        """The sum of `values` over each event's parents. Padding has a child out of range."""
        return jax.ops.segment_sum(values, self.child, jnp.shape(self.mask)[0])

    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        return masked_log_sum(background + self.excitation(values), self.mask)


class Design(Statistics):
    """Each event's parents summed on hat functions: exact for piecewise-linear kernels."""

    rows: Float[ArrayLike, "events lags"]
    mask: Bool[ArrayLike, " events"]

    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        return masked_log_sum(background + jnp.asarray(self.rows, values.dtype) @ values, self.mask)


class TermDesign(eqx.Module):
    """The design of a list of terms, for one type of event. Leading axes are further sequences.

    The intensity at event i is `rows[i] @ rates`, and its integral is `exposure @ rates`.
    """

    rows: Float[ArrayLike, "*sequences events p"]
    exposure: Float[ArrayLike, "*sequences p"]
    mask: Bool[ArrayLike, "*sequences events"]


def require_statistics(data: object) -> None:
    """Raise unless `data` is what the likelihood of one kernel reads."""
    if not isinstance(data, Statistics):
        raise InputError(
            f"data must come from hawkes.pairs or hawkes.design, not be {type(data).__name__}; "
            "PaddedEvents go to term_design, and its design to marginal_elbo"
        )


def masked_log_sum(values: Float[ArrayLike, " n"], mask: Bool[ArrayLike, " n"]) -> Float[Array, ""]:
    """The sum of logs where `mask` is set, with finite gradients where it is not."""
    return jnp.sum(jnp.log(jnp.where(mask, values, 1)))
