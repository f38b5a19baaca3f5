"""Bayesian non-parametric Hawkes processes and differentiable inference in JAX."""

__version__ = "0.1.0"

from hawkax import core, embeddings, gp, hawkes, iv, kernels, plot, robust
from hawkax.core.errors import ConvergenceWarning, HawkaxWarning, InputError, NumericalError
from hawkax.hawkes.records.events import Events
from hawkax.io.csep import write_csep
from hawkax.io.events import read_events
from hawkax.io.saved import load, save

__all__ = [
    "ConvergenceWarning",
    "Events",
    "HawkaxWarning",
    "InputError",
    "NumericalError",
    "core",
    "embeddings",
    "gp",
    "hawkes",
    "iv",
    "kernels",
    "load",
    "plot",
    "read_events",
    "robust",
    "save",
    "write_csep",
]
