"""What every fit reports about its own convergence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import ConvergenceWarning, NumericalError, warn

Progress = Callable[[str], None]


def silent(_: str) -> None:
    """The progress that shows nothing."""


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Whether a fit met its tolerance, its step count, and its objective's name and trace.

    A sampler adds its worst R-hat and smallest effective sample size, over all that it reports.
    """

    converged: bool
    steps: int
    objective: str
    trace: Float[np.ndarray, " steps"]
    r_hat: float | None = None
    effective_size: float | None = None

    def check(self, limit: str = "max_steps") -> None:
        """Raise if the objective is not finite; if the fit did not converge, warn of `limit`."""
        if not np.isfinite(self.trace[-1]):
            raise NumericalError(
                f"the {self.objective} is {self.trace[-1]} after {self.steps} steps; "
                "check the scale of any hyperparameters that you set"
            )
        if not self.converged and self.r_hat is not None:
            warn(
                f"the chains have not mixed after {self.steps} sweeps (R-hat {self.r_hat:.3g}); "
                "raise sweeps, and treat this result with care",
                ConvergenceWarning,
            )
        elif not self.converged:
            warn(
                f"the fit stopped after {self.steps} steps without converging; "
                f"raise {limit}, and treat this result with care",
                ConvergenceWarning,
            )
