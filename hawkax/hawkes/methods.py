"""The methods that `fit` offers, and which options each of them takes."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.hawkes.inference.em import fit_em
from hawkax.hawkes.inference.etas import fit_etas
from hawkax.hawkes.inference.gibbs import fit_gibbs
from hawkax.hawkes.inference.parametric import fit_exponential, fit_power_law, fit_sum_exponential
from hawkax.hawkes.inference.variational import fit_variational
from hawkax.hawkes.options import Plan
from hawkax.hawkes.records.events import Events, columns_of
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.kernel_options import PriorOptions, default_nodes

_MEAN_FIELD = ("criterion", "corrected")  # any but their defaults asks for that posterior
METHODS: dict[str, Callable[..., FittedPosterior]] = {
    "variational": fit_variational,
    "gibbs": fit_gibbs,
    "em": fit_em,
    "exponential": fit_exponential,
    "sum_exponential": fit_sum_exponential,
    "power_law": fit_power_law,
    "etas": fit_etas,
}


def not_defaults(
    options: dict[str, Any], run: Callable[..., FittedPosterior], events: Events
) -> dict[str, Any]:
    """The options that differ from their defaults, so that giving a default changes nothing."""
    takers = PriorOptions, run
    defaults = {
        k: own.default for f in takers for k, own in inspect.signature(f).parameters.items()
    }
    defaults["covariance"] = "rbf" if run is fit_variational else "cosine"
    defaults["num_nodes"] = default_nodes(len(events.type_labels) > 1, events.locations is not None)
    plain = str | int | np.integer | np.bool_ | None  # no default is an array or a kernel
    return {k: v for k, v in options.items() if not (isinstance(v, plain) and v == defaults[k])}


def require_default(subject: str, method: str, options: dict[str, Any]) -> None:
    """Raise unless the method is the default, with its own criterion and posterior."""
    if others := beyond_default(method, options):
        raise InputError(f"{subject} the default method and criterion; leave out {others[0]}")


def beyond_default(method: str, options: dict[str, Any]) -> list[str]:
    """The options that ask for another method, criterion or posterior than the default."""
    named = [f"{name}=" for name in options if name in _MEAN_FIELD]
    return [f"method={method!r}"] * (method != "variational") + named


def method_named(
    method: str, options: dict[str, Any], *, sharded: bool
) -> Callable[..., FittedPosterior]:
    """The function that fits by this method, if it takes the options."""
    run = METHODS[validate.choice("method", method, METHODS)]
    if sharded and method != "variational":
        raise InputError(f'method {method!r} cannot use devices; use "variational", or do without')
    prior = [PriorOptions] if "prior" in inspect.signature(run).parameters else []
    validate.options(f"method {method!r}", options, run, *prior)
    return run


def check_apart(events: Events, options: dict[str, Any], plan: Plan) -> None:
    """Raise if processes that each hold part of the record cannot make this fit."""
    needs = columns_of(events) + ["inputs"] * bool(plan.inputs)
    if any(name in options for name in _MEAN_FIELD):
        needs = ["the mean-field posterior"]
    if needs:
        raise InputError(
            f"a fit with {' and '.join(needs)} needs the whole record in every process; "
            "they still share the design"
        )
