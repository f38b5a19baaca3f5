"""A steady background."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.compiling import namespace
from hawkax.core.constraints import hyperparameter, require_positive
from hawkax.hawkes.terms.base import Family, Term
from hawkax.hawkes.terms.run import Offspring, Run


class Constant(Term):
    """A steady rate, whose prior is the Gamma distribution of shape 1/2 and mean `rate`."""

    rate: Any = eqx.field(default=1.0, converter=hyperparameter)
    _of_prior = ("rate",)

    def __check_init__(self) -> None:
        require_positive(self)

    def rows(self, at: Any) -> Float[ArrayLike, "n 1"]:
        return namespace(at.elapsed).ones_like(at.elapsed)[:, None]

    def integral(self, at: Any) -> Float[ArrayLike, "n 1"]:
        return at.elapsed[:, None]

    def factor(self) -> Float[ArrayLike, "1 1"]:
        return namespace(self.rate).reshape(self.rate**0.5, (1, 1))

    def _ceiling(self, rates: Float[Array, "types 1"], start: Array, end: Array) -> Array:
        return rates[:, 0]

    def _draw(self, rates: Float[np.ndarray, "paths types 1"], run: Run) -> Offspring:
        means = rates[..., 0] * (run.length * run.backgrounds(rates))
        return run.immigrants(rates, *run.scatter(means))


class KnownConstant(Constant):
    """A rate of 1 with nothing to learn, which a known background multiplies."""

    @property
    def _held(self) -> float:
        return 1.0

    def factor(self) -> Float[ArrayLike, "1 1"]:
        return np.zeros((1, 1))


class Imports(Family):
    """A steady background that may be a tiny share of the events, as an epidemic's imports are.

    Its prior mean is learned, and is typically a hundredth of the record's rate.
    """

    def __init__(self, term: Constant) -> None:
        super().__init__(Constant(term.rate / 30))

    def groups(self, weights: int) -> Float[np.ndarray, "1 1"]:
        return np.ones((1, weights))
