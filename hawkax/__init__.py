"""Bayesian non-parametric Hawkes processes and differentiable inference in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hawkax import core, embeddings, gp, hawkes, iv, kernels, plot, robust
    from hawkax.core.errors import ConvergenceWarning, HawkaxWarning, InputError, NumericalError
    from hawkax.hawkes.records.events import Events
    from hawkax.hawkes.records.inputs import Signal
    from hawkax.io.csep import write_csep
    from hawkax.io.events import read_events
    from hawkax.io.quantiles import write_quantiles
    from hawkax.io.saved import load, save

__all__ = [
    "ConvergenceWarning",
    "Events",
    "HawkaxWarning",
    "InputError",
    "NumericalError",
    "Signal",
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
    "write_quantiles",
]

# Each name is imported on first use, so that one family does not wait for the others.
_HOMES = {
    **dict.fromkeys(
        ["ConvergenceWarning", "HawkaxWarning", "InputError", "NumericalError"], "core.errors"
    ),
    "Events": "hawkes.records.events",
    "Signal": "hawkes.records.inputs",
    "write_csep": "io.csep",
    "write_quantiles": "io.quantiles",
    "read_events": "io.events",
    "load": "io.saved",
    "save": "io.saved",
}


def __getattr__(name: str) -> Any:
    if name not in (*__all__, "io"):
        raise AttributeError(f"module 'hawkax' has no attribute {name!r}")
    module = importlib.import_module(f"hawkax.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
