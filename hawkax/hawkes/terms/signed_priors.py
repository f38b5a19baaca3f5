"""The priors on offer for kernels that may be negative."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.terms.base import Family, Setting
from hawkax.hawkes.terms.kernel_options import PriorOptions
from hawkax.hawkes.terms.trigger import PriorLayout, Trigger

_LENGTHSCALES = (0.1, 0.25, 0.6)


class SignedKernels(Family):
    """A Gaussian process on the nodes' own axis, as large as the mean `rate`, that fades to zero.

    It is a Matérn process of smoothness 3/2 unless the user names another. The axis "scale" is its
    lengthscale. Each kernel learns a variance, as does each half of a `Resetting` one.
    """

    terms: list[Trigger]

    def __init__(self, terms: list[Trigger], rate: float, prior: dict[str, Any]) -> None:
        prior = {"covariance": "matern32", **prior}
        self.terms, self.options = terms, PriorOptions(**prior)
        places = np.linspace(0, 1, len(terms[0].nodes))
        self._layout = PriorLayout(places, np.sqrt(rate * np.sqrt(1 - places)))

    @property
    def axes(self) -> dict[str, range]:
        return {"scale": range(len(_LENGTHSCALES) if self.options.learns("lengthscale") else 1)}

    def starts(self) -> list[dict[str, int]]:
        return [{"scale": len(self.axes["scale"]) // 2}]

    def with_prior(self, setting: Setting) -> Iterator[Trigger]:
        options = self.options
        if options.learns("lengthscale"):
            options = replace(options, lengthscale=_LENGTHSCALES[setting["scale"]])
        covariance = options.kernel(None)
        return (replace(term, covariance=covariance, layout=self._layout) for term in self.terms)

    def groups(self, weights: int) -> Float[np.ndarray, "groups q"]:
        count = len(self.terms[0].nodes)
        halves = np.kron(np.eye(weights // count), np.ones(count))
        return halves if self.options.learns("variance") else halves[:0]

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        options, is_even = self.options, self.options.axis == "linear"
        found: dict[str, Any] = {"axis": "linear" if is_even else "log"}
        found |= {"lag_offset": options.lag_offset, "covariance": type(options.covariance).__name__}
        if isinstance(options.covariance, str):
            found["covariance"], found["variance"] = options.covariance, options.variance
            found["lengthscale"] = options.lengthscale or _LENGTHSCALES[setting["scale"]]
        return found
