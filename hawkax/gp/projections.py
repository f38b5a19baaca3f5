"""Gaussians that stand in for a tilted distribution, likelihood times cavity."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hawkax.core import validate
from hawkax.core.blocks import map_rows
from hawkax.core.constraints import unwrapped
from hawkax.core.errors import InputError
from hawkax.core.optimize import minimize
from hawkax.gp.likelihoods import Likelihood
from hawkax.gp.quadrature import Tilted, tilt

_BLOCK = 2048
_ROW_FLOATS = 70_000  # that the quadrature of a row and its gradient hold at their peak
_SMOOTHING = 0.03  # of the typical gap between quantiles; it rounds the kink of |r|^p at 0


class Projection(eqx.Module):
    """The tilted distribution's log normaliser, and the Gaussian that replaces it.

    `error` is the quadrature's own cautious estimate of its relative error, 0 for a closed form.
    """

    log_z: Float[Array, "..."]
    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    error: Float[Array, "..."]


@eqx.filter_jit
def _project(
    likelihood: Likelihood, y: Array, mean: Array, variance: Array, method: str, p: float
) -> Projection:
    one = functools.partial(_one, likelihood, method, p)
    return rowwise(one, y, mean, variance, rows=_BLOCK // _parts(method, p))


def project(
    likelihood: Likelihood,
    y: Float[ArrayLike, "..."],
    cavity_mean: Float[ArrayLike, "..."],
    cavity_variance: Float[ArrayLike, "..."],
    *,
    method: str = "qp",
    p: float = 2,
) -> Projection:
    """Project p(y | f) N(f | cavity_mean, cavity_variance) onto the Gaussians, elementwise.

    Args:
        method: "ep" matches the mean and variance. "qp" minimises the Lp Wasserstein distance
            (Zhang, Walder, Bonilla, Rizoiu and Xie, 2020). For p = 2 its mean is EP's and its
            standard deviation is `E[f Phi^-1(F(f))]`, with F the tilted distribution function.
        p: the order of that distance, a Python number of at least 1.
    """
    validate.choice("method", method, ("qp", "ep"))
    if validate.positive("p", p) < 1:
        raise InputError(f"p must be at least 1, not {p}")
    arrays = [jnp.asarray(a) for a in (y, cavity_mean, cavity_variance)]
    dtype = jnp.result_type(*arrays[1:], float)
    likelihood, (y, *cavity) = unwrapped(likelihood), (a.astype(dtype) for a in arrays)
    own = y.shape[-1:] if likelihood.columns > 1 else ()
    _, mean, variance = jnp.broadcast_arrays(y[..., 0] if own else y, *cavity)
    return _project(
        likelihood, jnp.broadcast_to(y, mean.shape + own), mean, variance, method, float(p)
    )


def rowwise(function: Callable[..., Any], *arrays: Array, rows: int = _BLOCK) -> Any:
    """Apply a function to each entry of the last array, and the others' parts that go with it."""
    shape = arrays[-1].shape
    flat = (array.reshape(math.prod(shape), *array.shape[len(shape) :]) for array in arrays)
    found = map_rows(jax.vmap(function), *flat, rows=rows)
    return jax.tree.map(lambda values: values.reshape(shape), found)


def quadrature_floats(likelihood: Likelihood, rows: int) -> int:
    """How many floats the projections of this many rows hold at once."""
    return 0 if unwrapped(likelihood).has_closed_form else _ROW_FLOATS * min(rows, _BLOCK)


def _parts(method: str, p: float) -> int:
    """Unless p is 2, the distance has a kink, which its second derivatives need resolved."""
    return 1 if method == "ep" or p == 2 else 16


def _one(
    likelihood: Likelihood, method: str, p: float, y: Array, mean: Array, variance: Array
) -> Projection:
    known = likelihood.closed_form(y, mean, variance)
    if known is not None and (method == "ep" or p == 2):
        log_z, moved, matched, transported = known
        narrowed = matched if method == "ep" else transported
        return Projection(log_z, moved, narrowed, jnp.zeros_like(mean))
    marks = likelihood.breakpoints(y, mean, variance)
    tilted = tilt(lambda f: likelihood.log_density(y, f), mean, variance, marks, _parts(method, p))
    shift, narrowed = match_moments(tilted) if method == "ep" else match_quantiles(tilted, p)
    return Projection(tilted.log_z, tilted.origin + shift, narrowed, tilted.error)


def match_moments(tilted: Tilted) -> tuple[Array, Array]:
    """The mean, counted from the origin, and the variance."""
    mean = jnp.sum(tilted.weights * tilted.offsets)
    return mean, jnp.sum(tilted.weights * (tilted.offsets - mean) ** 2)


def match_quantiles(tilted: Tilted, p: float) -> tuple[Array, Array]:
    """The mean and variance that minimise E|f - mean - sd Phi^-1(F(f))|^p.

    For p = 2 this is a least-squares line through the quantiles, so that its variance is below
    the matched one by the residuals' mean square, whatever the quadrature's error.
    """
    weights, scores = tilted.weights, tilted.normal_scores()
    scores = scores - jnp.sum(weights * scores)
    scores = scores / jnp.sqrt(jnp.sum(weights * scores**2))
    mean, variance = match_moments(tilted)
    slope = jnp.sum(weights * (tilted.offsets - mean) * scores)
    if p == 2:
        return mean, jnp.minimum(slope**2, variance)
    residuals = tilted.offsets - mean - slope * scores
    unit = jnp.sqrt(jnp.sum(weights * residuals**2) + jnp.finfo(mean.dtype).eps * variance)

    def distance(line: Array, args: tuple[Array, Array, Array]) -> Array:
        gaps = args[1] - line[0] - line[1] * args[2]
        return jnp.sum(args[0] * (gaps**2 + _SMOOTHING**2) ** (p / 2)) ** (2 / p)

    args, tolerance = (weights, residuals / unit, scores), jnp.finfo(mean.dtype).eps ** 0.6
    line = minimize(distance, jnp.zeros(2, mean.dtype), args, tolerance=float(tolerance)).params
    return mean + unit * line[0], (slope + unit * line[1]) ** 2
