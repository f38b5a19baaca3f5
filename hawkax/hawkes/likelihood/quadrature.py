"""Adaptive quadrature for a kernel that is known only as a function of the lag.

No fixed rule serves every kernel: one may be a narrow peak after a long delay, a box, or infinite
at lag 0. So the panels on which it is least like a polynomial are split, for a fixed number of
rounds. The panels do not move with the kernel's parameters, and gradients are those of the sum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev, legendre

from hawkax.core.compiling import namespace

# As shares of the support. Over five decades no panel is wider than 2% of its lag, so that the
# probes see a normal peak whose standard deviation is a thousandth of its lag.
FIRST_EDGES = np.unique(
    np.concatenate(
        [np.linspace(0, 1, 129), np.geomspace(1e-12, 1e-5, 64), np.geomspace(1e-5, 0.4, 536)]
    )
)
_ROUNDS, _SPLIT_IN_A_ROUND, _PARTS, _PEAKS = 5, 32, 8, 8
_EVEN, _TOWARDS_ZERO = np.linspace(0, 1, _PARTS + 1), np.append(0, 3.0 ** np.arange(1 - _PARTS, 1))
_FEWEST_GAUSS_POINTS, _PLACES = 6, 64
_ROOTS, _WEIGHTS = legendre.leggauss(6)
# The probes include each panel's ends, so that no jump can hide beside one.
_PROBES = (chebyshev.chebpts2(9) + 1) / 2
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _PROBES - 1, 8))[-2:]


class Integral(NamedTuple):
    """A value, and a cautious estimate of its absolute error."""

    value: Float[Array, ""]
    error: Float[Array, ""]


class _Panels(NamedTuple):
    left: Float[Array, " panels"]
    width: Float[Array, " panels"]
    height: Float[Array, " panels"]


def integrate(
    kernel: Callable[[Array], Array],
    edges: Float[ArrayLike, " panels+1"],
    heights: Float[ArrayLike, " panels"],
    lags: Float[ArrayLike, " n"],
    values: Float[Array, " n"],
) -> Integral:
    """The integral of `kernel` times a step function, which has these heights between the edges.

    The kernel has `values` at some `lags`. The highest of those become edges too, so that no peak
    is missed from which the likelihood gains.
    """
    panels, errors, new, probes = _begin(*jax.lax.stop_gradient((edges, heights, lags, values)))
    slot = 0
    # A Python loop, so that the kernel is traced only if the caller is.
    for _ in range(_ROUNDS):
        seen = jax.lax.stop_gradient(kernel(probes))
        panels, errors = _record(panels, errors, new, seen, slot)
        slot += len(new.left)
        panels, errors, new, probes = _split(panels, errors)
    panels, errors = _record(panels, errors, new, jax.lax.stop_gradient(kernel(probes)), slot)
    points, weights = _gauss_legendre(panels)
    return Integral(jnp.sum(weights * kernel(points)), errors.sum())


@jax.jit
def _begin(
    edges: Array, heights: Array, lags: Array, values: Array
) -> tuple[_Panels, Array, _Panels, Array]:
    """Empty room for every panel and its error; then the first panels, and their probes."""
    peaks = lags[jax.lax.top_k(values, min(_PEAKS, len(lags)))[1]]
    cuts = jnp.sort(jnp.append(edges, peaks))
    heights = heights[jnp.searchsorted(edges[1:-1], cuts[:-1], side="right")]
    first = _Panels(cuts[:-1], jnp.diff(cuts), heights)
    room = jnp.zeros(len(heights) + _ROUNDS * _SPLIT_IN_A_ROUND * _PARTS, cuts.dtype)
    return _Panels(room, room, room), room, first, _across(first, _PROBES)


@jax.jit
def _record(
    panels: _Panels, errors: Array, new: _Panels, seen: Array, slot: int
) -> tuple[_Panels, Array]:
    """Put new panels in place. Their errors are the last two terms of their Chebyshev series."""
    seen = jnp.nan_to_num(seen, posinf=0, neginf=0).reshape(len(new.left), -1).astype(errors.dtype)
    rounding = 100 * jnp.finfo(errors.dtype).eps * jnp.abs(seen).max(axis=1)
    roughness = jnp.abs(seen @ _LAST_TERMS.T.astype(errors.dtype)).sum(axis=1)
    own = new.height * new.width * jnp.maximum(roughness - rounding, 0)
    return jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_slice(whole, part, (slot,)),
        (panels, errors),
        (new, own),
    )


@jax.jit
def _split(panels: _Panels, errors: Array) -> tuple[_Panels, Array, _Panels, Array]:
    """Take out the worst panels; and return their parts, with their probes."""
    largest, worst = jax.lax.top_k(errors, _SPLIT_IN_A_ROUND)
    left, width, height = (part[worst, None] for part in panels)
    width = jnp.where(largest[:, None] > jnp.finfo(errors.dtype).eps ** 2, width, 0)
    shares = jnp.where(left == 0, _TOWARDS_ZERO[None], _EVEN[None]).astype(left.dtype)
    parts = left + width * shares[:, :-1], width * jnp.diff(shares), jnp.repeat(height, _PARTS)
    new = _Panels(*map(jnp.ravel, parts))
    kept = panels._replace(width=panels.width.at[worst].add(-width[:, 0]))
    return kept, errors.at[worst].set(0), new, _across(new, _PROBES)


@jax.jit
def _gauss_legendre(panels: _Panels) -> tuple[Array, Array]:
    points = _across(panels, (_ROOTS + 1) / 2)
    weights = jnp.outer(
        panels.height * panels.width, jnp.asarray(_WEIGHTS / 2, points.dtype)
    ).ravel()
    # An empty panel may lie where the kernel is infinite, which would spoil its gradient.
    return jnp.where(weights > 0, points, points[jnp.argmax(weights)]), weights


def _across(panels: _Panels, shares: np.ndarray) -> Float[Array, " points"]:
    return (
        panels.left[:, None] + jnp.outer(panels.width, jnp.asarray(shares, panels.left.dtype))
    ).ravel()


def crowded_rule(lengths: Float[Any, " n"], order: int, finest: Any) -> tuple[Any, Any]:
    """Lags and weights, by [span, point], that crowd towards each span's start.

    After an event the intensity changes fastest. `finest` is the shortest lag that is resolved.
    The rule is Gauss-Legendre's. But a few such points would never fall at the shortest lags, and
    a fit could raise its kernel there at no cost. So a few points are placed anywhere within
    their strata, as the span's length has it, and over many spans that has no bias.
    """
    xp, lengths = namespace(lengths), lengths[:, None]
    offsets = xp.maximum(finest, lengths / order**2)

    def lags_at(shares: np.ndarray) -> Any:
        return offsets * xp.expm1(
            xp.log1p(lengths / offsets) * xp.asarray(shares[None], lengths.dtype)
        )

    if order < _FEWEST_GAUSS_POINTS:
        edges = lags_at(np.linspace(0, 1, order + 1))
        places = xp.floor(2**16 * xp.log((lengths + 1e-30) / finest)) % _PLACES
        return edges[:, :-1] + xp.diff(edges) * (places + 0.5) / _PLACES, xp.diff(edges)
    roots, weights = legendre.leggauss(order)
    lags = lags_at((roots + 1) / 2)
    masses = (lags + offsets) * xp.asarray(weights[None], lengths.dtype)
    return lags, masses * lengths / masses.sum(axis=1, keepdims=True)
