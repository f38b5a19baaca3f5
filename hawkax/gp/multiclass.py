"""A classifier of three or more classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.estimate import Normal
from hawkax.core.summary import Verbatim, hyperparameters, tabulate
from hawkax.core.tabular import Scaling, same_length
from hawkax.gp import targets
from hawkax.gp.result import Fit


@dataclass(frozen=True, eq=False, repr=False)
class MulticlassFit:
    """The result of `fit` for three or more labels. Its arrays have a column for each class.

    Attributes:
        fits: of each of the `classes` against the rest, with a kernel of its own.
    """

    classes: np.ndarray
    fits: list[Fit]

    @property
    def diagnostics(self) -> Diagnostics:
        """Converged if every class's fit is, with the sum of their log evidences."""
        each = [fit.diagnostics for fit in self.fits]
        total = np.array([sum(fit.log_evidence for fit in self.fits)])
        converged, steps = all(d.converged for d in each), max(d.steps for d in each)
        return Diagnostics(converged, steps, each[0].objective, total)

    def latent(self, x: Any) -> Normal:
        """The posterior `.mean` and `.variance` of each class's f."""
        return Normal(*np.stack([fit.latent(x) for fit in self.fits], axis=-1))

    def predict(self, x: Any) -> np.ndarray:
        """The likeliest label."""
        return self.classes[self.probability(x).argmax(axis=1)]

    def probability(self, x: Any) -> Float[np.ndarray, "n classes"]:
        """Each class's probability against the rest, scaled so that they add up to 1."""
        own = self._own(x)
        return own / own.sum(axis=1, keepdims=True)

    def interval(self, x: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The (lower, upper) credible interval of each class's probability against the rest."""
        lower, upper = np.stack([fit.interval(x, level) for fit in self.fits], axis=-1)
        return lower, upper

    def log_predictive(self, x: Any, y: Any) -> Float[np.ndarray, " n"]:
        """The log probability of each row's label."""
        chances, codes = self.probability(x), targets.positions(y, self.classes)
        same_length(x=chances, y=codes)
        return np.log(chances[np.arange(len(codes)), codes])

    def summary(self) -> str:
        """What was fitted and learned, as text."""
        first = self.fits[0]
        rows = {
            "likelihood": type(first.likelihood).__name__,
            "kernel": type(first.kernel).__name__,
        }
        for label, fit in zip(self.classes.tolist(), self.fits, strict=True):
            rows |= {
                Verbatim(f"{label}: {k.replace('_', ' ')}"): v
                for k, v in hyperparameters(fit.kernel).items()
            }
        title = f"{first.summary().splitlines()[0]}, {len(self.classes)} classes"
        return tabulate(title, rows, self.diagnostics)

    def __repr__(self) -> str:
        return f"<{self.summary().splitlines()[0]}>"

    @property
    def _scaling(self) -> Scaling:
        return self.fits[0]._scaling

    def _own(self, x: Any) -> Float[np.ndarray, "n classes"]:
        return np.column_stack([fit.probability(x) for fit in self.fits]) + 1e-300
