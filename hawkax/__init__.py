"""Bayesian non-parametric Hawkes processes and differentiable inference in JAX."""

from hawkax.core.errors import HawkaxWarning, InputError
from hawkax.hawkes.events import Events

__version__ = "0.1.0"

__all__ = ["Events", "HawkaxWarning", "InputError"]
