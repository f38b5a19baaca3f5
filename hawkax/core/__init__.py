"""What every family shares: the optimiser, constraints, distributions and special functions."""

from hawkax.core.constraints import bounded, cholesky_factor, positive
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.distributions import Gamma, Whitened
from hawkax.core.estimate import Estimate, Normal
from hawkax.core.optimize import Solution, State, Status, init, minimize, step
from hawkax.core.special import expected_log_square

__all__ = [
    "Diagnostics",
    "Estimate",
    "Gamma",
    "Normal",
    "Solution",
    "State",
    "Status",
    "Whitened",
    "bounded",
    "cholesky_factor",
    "expected_log_square",
    "init",
    "minimize",
    "positive",
    "step",
]
