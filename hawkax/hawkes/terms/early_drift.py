"""A drift in the logarithm of the time since a record began, for a rate that starts high and dies.

Even steps cannot follow a rate that has spent itself within the first few. Triggering can, with a
ratio of 1, and so it would be blamed for any such fall.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.constraints import hyperparameter
from hawkax.hawkes.likelihood.axis import LagAxis, place
from hawkax.hawkes.terms.base import Setting
from hawkax.hawkes.terms.drift import Drift, Drifts
from hawkax.kernels import Kernel


class OnAxis(Kernel):
    """The covariance of f(u) sqrt(du/dt), where f has another covariance on an axis u(t)."""

    covariance: Kernel
    axis: LagAxis

    def evaluate(self, x: Float[Array, " 1"], y: Float[Array, " 1"]) -> Float[Array, ""]:
        (u, du), (v, dv) = place(self.axis, x), place(self.axis, y)
        return jnp.sqrt(du * dv)[0] * self.covariance.evaluate(u, v)


class EarlyDrifts(Drifts):
    """The priors of a rate f(u)^2 du/dt, where u = log(1 + (t - start) / offset), up to a factor.

    That is a kernel's prior too. Each step of u expects as many events, and `count` nodes are even
    in u.
    """

    def __init__(self, start: float, end: float, offset: float, count: int, rate: float) -> None:
        # As an array, the offset is traced, and each record shares one compiled covariance.
        self.axis = LagAxis(1.0, hyperparameter(offset / (end - start)))
        super().__init__(Drift(start + (end - start) * self.axis.nodes(count), rate))

    def with_prior(self, setting: Setting) -> Iterator[Drift]:
        term = next(super().with_prior(setting))
        level = place(self.axis, (term.nodes - term.nodes[0]) / self.length)[1] ** 0.5
        yield replace(term, covariance=OnAxis(term.covariance, self.axis), steps=level[:, None])

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        """Its scale is the time that the first lengthscale takes; later ones take longer."""
        first = self.length * self.axis.nodes(2 ** setting[self.kind] + 1)[1]
        found = {"drift_scale": float(first), "drift_offset": self.length * float(self.axis.offset)}
        return super().describe(setting, variance) | found


def is_on_log_time(shape: Drift) -> bool:
    """Whether each step of a fitted drift is longer than the last."""
    steps = np.diff(shape.nodes)
    return len(steps) > 2 and bool(np.all(steps[1:] > 1.001 * steps[:-1]))
