"""Hyperparameters that maximise a method's log evidence."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core.compiling import quick_jit
from hawkax.core.constraints import unwrapped
from hawkax.core.descent import descend, from_logarithms, logarithms
from hawkax.core.diagnostics import Progress
from hawkax.core.memory import patiently
from hawkax.gp.likelihoods import Likelihood
from hawkax.gp.priors import Sites
from hawkax.gp.propagation import Data, Posterior, Settings, solve, starting_sites
from hawkax.kernels.base import Kernel

Model = tuple[Kernel, Likelihood]

# Separable classes and noise-free data have their optimum at infinity, or at zero.
_KERNEL_REACH, _NOISE_REACH = np.log(1e6), np.log(1e3)
# The evidence is needed to a thousandth of a nat, and the marginals to six digits.
_SEARCH, _FINAL, _GRADIENT_TOLERANCE = (1e-4, 2e-3), (1e-6, np.inf), 1e-3
_ROUNDING = 1e-5  # a final residual that ill-conditioning may leave
_FEW_ROWS = 192  # without quadrature, a search on so few takes a tenth of the time to compile it


class Learned(NamedTuple):
    """A model with its posterior, and the log evidence after each step of the search."""

    model: Model
    posterior: Posterior
    trace: Float[np.ndarray, " steps+1"]
    converged: bool


def learn(
    starts: list[Model], data: Data, settings: Settings, max_steps: int, progress: Progress
) -> Learned:
    """Climb from the best of `starts`. With no steps or nothing free, take the first as it is."""
    like, final = starts[0], tuple(map(np.asarray, _FINAL))
    given = unwrapped(like)
    cold = quick_jit(starting_sites, light=True)(given[1], data)
    if not (max_steps and len(logarithms(like))):
        posterior = quick_jit(solve)(*given, data, cold, final, settings, hold_sites=True)
        return _concluded(given, posterior, np.zeros(1), True)
    # EP's evidence and the ELBO are stationary in free sites, so their gradients can hold them.
    hold = settings.method in ("ep", "vb") and (like[1].log_concave or settings.negative_sites)
    light = (
        given[1].has_closed_form and len(data.y) <= _FEW_ROWS and settings.method in ("qp", "ep")
    )
    loose, loss = tuple(map(np.asarray, _SEARCH)), partial(patiently, quick_jit(_loss, light=light))

    def evaluate(position: np.ndarray, sites: Sites) -> tuple[Any, Any, Sites]:
        # Negative sites from another prior may not suit this one.
        for start in [cold] if sites is cold else [sites, cold]:
            (value, found), gradient = loss(position, like, data, start, loose, settings, hold)
            if np.asarray(found.converged):
                return value, gradient, found.sites
        return np.nan, gradient, cold

    positions, sites = [logarithms(start) for start in starts], cold
    if len(starts) > 1:
        tried = [evaluate(position, cold) for position in positions]
        best = int(np.argmin(np.nan_to_num([value for value, _, _ in tried], nan=np.inf)))
        positions, sites = [positions[best]], tried[best][2]
    found = descend(
        evaluate,
        positions[0],
        sites,
        reach=np.repeat([_KERNEL_REACH, _NOISE_REACH], [len(logarithms(part)) for part in like]),
        tolerance=_GRADIENT_TOLERANCE * max(1, len(data.y) / 1000),
        max_steps=max_steps,
        max_failures=3 if settings.negative_sites and not like[1].log_concave else 30,
        progress=lambda step, value: progress(f"step {step}: log evidence {-value:.3f}"),
    )
    (_, posterior), _ = loss(found.position, like, data, found.inner, final, settings, hold)
    model = from_logarithms(found.position, like)
    return _concluded(model, posterior, -found.trace, found.converged)


def _concluded(model: Model, posterior: Posterior, trace: np.ndarray, searched: bool) -> Learned:
    settled = bool(np.asarray(posterior.residual) <= _ROUNDING)
    trace = np.append(trace[:-1], posterior.log_evidence)
    posterior = dataclasses.replace(posterior, converged=settled)  # type: ignore[arg-type]
    return Learned(jax.device_get(model), posterior, trace, searched and settled)


def _loss(
    position: Any,
    like: Model,
    data: Data,
    sites: Sites,
    tolerances: Any,
    settings: Settings,
    hold: bool,
) -> tuple[tuple[Array, Posterior], Array]:
    def loss(position: Array) -> tuple[Array, Posterior]:
        kernel, likelihood = from_logarithms(position, like)
        found = solve(kernel, likelihood, data, sites, tolerances, settings, hold_sites=hold)
        return -found.log_evidence, found

    return eqx.filter_value_and_grad(loss, has_aux=True)(jnp.asarray(position))


def in_numpy(model: Model) -> Model:
    """With every hyperparameter a NumPy array, so that it is traced and may move."""

    def convert(leaf: Any) -> Any:
        return np.asarray(leaf, float) if eqx.is_inexact_array_like(leaf) else leaf

    return jax.tree.map(convert, model)
