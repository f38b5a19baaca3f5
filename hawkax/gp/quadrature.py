"""Quadrature for a likelihood times a Gaussian, in logs and wherever the mass lies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

_ORDER, _PANELS, _MOST_SPLITS = 12, 32, 120
_ROOTS, _WEIGHTS = legendre.leggauss(_ORDER)
_NODES, _SHARES = (_ROOTS + 1) / 2, _WEIGHTS / 2
# From a polynomial's values at the nodes to its integrals up to each node.
_RUNNING = legendre.legvander(_ROOTS, _ORDER) @ legendre.legint(
    np.linalg.inv(legendre.legvander(_ROOTS, _ORDER - 1)), lbnd=-1, scl=0.5
)
# The search probes each panel's ends too, so that no edge can hide beside one.
_PROBES = (chebyshev.chebpts2(_ORDER + 1) + 1) / 2
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _PROBES - 1, _ORDER))[-2:]
_LADDER = np.array([-1e6, -1e3, -9, -6, -3.5, -1.5, 0, 1.5, 3.5, 6, 9, 1e3, 1e6])
_NEAR_BREAKPOINT = np.concatenate([-(3.0 ** -np.arange(8)), [0], 3.0 ** -np.arange(8)])

LogDensity = Callable[[Float[Array, "..."]], Float[Array, "..."]]


class Tilted(NamedTuple):
    """A tilted distribution as weights on sorted points, `origin + offsets`.

    `error` bounds the relative error of its moments, as far as the search can tell.
    """

    log_z: Float[Array, ""]
    origin: Float[Array, ""]
    offsets: Float[Array, "panels order"]
    weights: Float[Array, "panels order"]
    error: Float[Array, ""]

    def normal_scores(self) -> Float[Array, "panels order"]:
        """Phi^-1(F(f)) at each point: where a standard normal has the same quantile."""
        dtype, masses = self.weights.dtype, self.weights.sum(axis=1, keepdims=True)
        running = (_RUNNING / _SHARES).astype(dtype)
        below = jnp.cumsum(masses, axis=0) - masses + self.weights @ running.T
        # Summed from the right, the upper tail keeps its relative accuracy.
        above = jax.lax.cumsum(masses, reverse=True) - masses + self.weights @ running[::-1, ::-1].T
        tail = jnp.clip(jnp.minimum(below, above), jnp.finfo(dtype).eps ** 2, 0.75)
        return jnp.where(below < above, 1, -1) * ndtri(tail)


def tilt(
    log_density: LogDensity,
    mean: Float[Array, ""],
    variance: Float[Array, ""],
    breakpoints: Float[Array, " k"],
    parts: int = 1,
) -> Tilted:
    """exp(log_density(f)) N(f | mean, variance), normalised, on points that do not move with it.

    Each panel is cut into `parts`, for the sake of an integrand that is rougher than the density.
    """
    origin, scale = jax.lax.stop_gradient((mean, jnp.sqrt(variance)))
    marks, ladder = (breakpoints - origin) / scale, jnp.asarray(_LADDER, mean.dtype)
    for mark in marks:  # a rung just beside a sharp edge would stop panels shrinking towards it
        ladder = jnp.where(jnp.abs(ladder - mark) < 0.7, mark, ladder)
    edges = jax.lax.stop_gradient(_edges(ladder, marks))
    left, width, error = _refine(
        lambda u: jax.lax.stop_gradient(log_density(origin + scale * u)) - u**2 / 2, edges
    )
    if parts > 1:
        width = jnp.repeat(width / parts, parts)
        left = jnp.repeat(left, parts) + width * (jnp.arange(len(width)) % parts)
    offsets, log_weights = _gaussian_rule(left, width, mean, variance)
    values = log_density(origin + offsets)
    log_z = logsumexp(log_weights + values)
    return Tilted(log_z, origin, offsets, jnp.exp(log_weights + values - log_z), error)


def expectation(
    function: LogDensity,
    mean: Float[Array, ""],
    variance: Float[Array, ""],
    breakpoints: Float[Array, " k"],
) -> Float[Array, ""]:
    """E[function(f)] for f ~ N(mean, variance), on panels that shrink towards each breakpoint."""
    origin, scale = jax.lax.stop_gradient((mean, jnp.sqrt(variance)))
    near = jnp.add.outer((breakpoints - origin) / scale, _NEAR_BREAKPOINT.astype(mean.dtype))
    edges = jax.lax.stop_gradient(_edges(jnp.asarray(_LADDER[2:-2], mean.dtype), near.ravel()))
    offsets, log_weights = _gaussian_rule(edges[:-1], jnp.diff(edges), mean, variance)
    return jax.nn.softmax(log_weights.ravel()) @ function(origin + offsets).ravel()


def _edges(ladder: Array, extra: Array) -> Array:
    return jnp.sort(jnp.concatenate([ladder, jnp.clip(extra, ladder[0], ladder[-1])]))


def _gaussian_rule(left: Array, width: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Gauss-Legendre points on panels in standard units, as offsets, and their log weights."""
    origin, scale = jax.lax.stop_gradient((mean, jnp.sqrt(variance)))
    offsets = scale * (left[:, None] + jnp.outer(width, jnp.asarray(_NODES, left.dtype)))
    log_normal = -((offsets - (mean - origin)) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2
    return offsets, jnp.log(jnp.outer(scale * width, jnp.asarray(_SHARES, left.dtype))) + log_normal


class _Panels(NamedTuple):
    left: Array
    width: Array
    peak: Array  # the highest log density probed
    roughness: Array  # the interpolation error, relative to that peak


def _refine(log_density: LogDensity, edges: Array) -> tuple[Array, Array, Array]:
    """Halve the worst panel until none matters, putting new halves in the place of empty panels."""
    dtype = edges.dtype
    eps = float(jnp.finfo(dtype).eps)
    tolerance, negligible = max(1e-8, 30 * eps), max(1e-14, eps / 10)

    def probe(left: Array, width: Array) -> _Panels:
        values = log_density(left[:, None] + jnp.outer(width, jnp.asarray(_PROBES, dtype)))
        values = jnp.where(jnp.isnan(values) | (width[:, None] == 0), -jnp.inf, values)
        peak = jnp.maximum(values.max(axis=1), jnp.finfo(dtype).min / 4)
        terms = jnp.exp(values - peak[:, None]) @ _LAST_TERMS.T.astype(dtype)
        return _Panels(left, width, peak, jnp.abs(terms).sum(axis=1))

    def importance(panels: _Panels) -> Array:
        """A bound on each panel's share of the mass plus its share of the variance."""
        mass = panels.width * jnp.exp(panels.peak - panels.peak.max())
        mass, middle = mass / mass.sum(), panels.left + panels.width / 2
        spread = mass * ((middle - mass @ middle) ** 2 + panels.width**2 / 12)
        return mass + spread / spread.sum()

    def running(state: tuple[_Panels, Array]) -> Array:
        share = importance(state[0])
        rough = jnp.max(share * state[0].roughness) > tolerance
        return rough & (share.min() < negligible) & (state[1] < _MOST_SPLITS)

    def split(state: tuple[_Panels, Array]) -> tuple[_Panels, Array]:
        panels, share = state[0], importance(state[0])
        worst, spare = jnp.argmax(share * panels.roughness), jnp.argmin(share)
        left, half = panels.left[worst], panels.width[worst] / 2
        halves, slot = probe(jnp.stack([left, left + half]), jnp.full(2, half)), jnp.arange(count)

        def place(old: Array, new: Array) -> Array:
            return jnp.where(slot == worst, new[0], jnp.where(slot == spare, new[1], old))

        return jax.tree.map(place, panels, halves), state[1] + 1

    count, first = _PANELS + len(edges) - len(_LADDER), probe(edges[:-1], jnp.diff(edges))
    spares = _Panels(0, 0, jnp.finfo(dtype).min / 4, 0)  # type: ignore[arg-type]
    first = jax.tree.map(
        lambda a, v: jnp.pad(a, (0, count - len(a)), constant_values=v), first, spares
    )
    panels, _ = jax.lax.while_loop(running, split, (first, jnp.zeros((), jnp.int32)))
    share = importance(panels)
    # Far panels could overflow the likelihood and spoil its gradient, so they fold onto the mass.
    used, heaviest = share >= negligible, jnp.argmax(share)
    left = jnp.where(used, panels.left, panels.left[heaviest] + panels.width[heaviest] / 2)
    order = jnp.argsort(left)
    return left[order], jnp.where(used, panels.width, 0)[order], share @ panels.roughness
