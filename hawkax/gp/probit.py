"""The probit's tilted distribution: a truncated normal plus an independent normal.

Its moments are in closed form. QP's variance is EP's times a ratio that depends on two numbers,
the truncation point and the share of the variance that the plain normal holds. A Chebyshev series
in those two covers every cavity, and costs about as much as the moments do.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

_TERMS = 32
_TAIL = 5.0  # below -_TAIL the plain formulas cancel, and a continued fraction has converged
_UNTRUNCATED = 8.0  # above this the ratio is 1 to rounding
_CENTRE, _WIDTH = 0.5, 3.0
_TOP = math.atan((_UNTRUNCATED - _CENTRE) / _WIDTH)

Scalar = Float[Array, ""]


def tilted(sign: Array, mean: Scalar, variance: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """The log normaliser, mean and variance of Phi(sign f) N(f), and QP's variance."""
    root = jnp.sqrt(1 + variance)
    z = sign * mean / root
    log_z, excess, spread = _truncated(z)
    moved = (mean + sign * variance * root * excess) / (1 + variance)
    narrowed = variance * (1 + variance * spread) / (1 + variance)
    angle = jnp.arctan((jnp.minimum(z, _UNTRUNCATED) - _CENTRE) / _WIDTH)
    along = 2 * (angle + math.pi / 2) / (_TOP + math.pi / 2) - 1
    across = 2 * (1 + variance * spread) ** -0.25 - 1
    gap = _polynomials(along) @ _series().astype(z.dtype) @ _polynomials(across)
    return log_z, moved, narrowed, narrowed * (1 - jnp.maximum(gap, 0))


def _truncated(z: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """log P(t > 0), and the mean and variance of t given t > 0, for t ~ N(z, 1)."""
    far = z < -_TAIL
    near, depth = jnp.where(far, 0, z), jnp.where(far, -z, _TAIL)
    constant, tail = math.log(2 * math.pi) / 2, erfc(near * jnp.where(z < 0, -1, 1) / 2**0.5) / 2
    log_z = jnp.log(jnp.where(z < 0, tail, 1 - tail))
    hazard = jnp.exp(-(near**2) / 2 - constant - log_z)
    fraction = jax.lax.fori_loop(0, 23, lambda k, rest: (24 - k) / (depth + rest), 0 * depth)
    excess = 1 / (depth + fraction)
    return (
        jnp.where(far, -(depth**2) / 2 - constant - jnp.log(depth + excess), log_z),
        jnp.where(far, excess, near + hazard),
        jnp.where(far, excess * (fraction - excess), 1 - hazard * (near + hazard)),
    )


def _polynomials(x: Scalar) -> Float[Array, " terms"]:
    """T_0(x), T_1(x), ... As a loop, they and their derivatives compile quickly."""

    def advance(last: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], Scalar]:
        return (last[1], 2 * x * last[1] - last[0]), last[0]

    return jax.lax.scan(advance, (jnp.ones_like(x), x), length=_TERMS)[1]


@functools.cache
def _series() -> Float[np.ndarray, "terms terms"]:
    """The coefficients of 1 - ratio, from its values at the Chebyshev points."""
    points = chebyshev.chebpts1(_TERMS)
    angles = (points + 1) / 2 * (_TOP + math.pi / 2) - math.pi / 2
    gaps = [_gap(_CENTRE + _WIDTH * math.tan(a), ((points + 1) / 2) ** 4) for a in angles]
    inverse = np.linalg.inv(chebyshev.chebvander(points, _TERMS - 1))
    return inverse @ np.array(gaps) @ inverse.T


def _gap(z: float, normal_shares: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """1 - ratio by the corrected trapezoid rule, in NumPy so that it can run under a trace."""
    from scipy import special

    hazard = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
    spread = 1 - hazard * (z + hazard) if z > -200 else z**-2 - 6 * z**-4
    variance = (1 / normal_shares[:, None] - 1) / spread
    mean = z * np.sqrt(1 + variance)
    deviation = np.sqrt(variance / (1 + variance) / normal_shares[:, None])
    centre = (mean + variance * np.sqrt(1 + variance) * (z + hazard)) / (1 + variance)
    # The points crowd where Phi bends, at f = 0, and reach past an exponential tail.
    lower = np.maximum(centre - 10 * deviation, np.minimum(centre, 0) - 10)
    upper = centre + 30 * deviation
    bend, unit = np.clip(0, lower, upper), 3 * np.maximum(np.minimum(deviation, 1), lower)
    first, last = (np.arcsinh((end - bend) / unit) for end in (lower, upper))
    t = first + (last - first) * np.linspace(0, 1, 1201)
    f = bend + unit * np.sinh(t)
    logs = special.log_ndtr(f) - (f - centre) * (f + centre - 2 * mean) / (2 * variance)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True)) * np.cosh(t)
    slopes = np.gradient(weights, axis=1, edge_order=2)
    below = np.cumsum(weights, axis=1) - weights / 2 - slopes / 12
    below -= below[:, :1]
    scores = special.ndtri(np.clip(below / below[:, -1:], 1e-16, 1 - 1e-16))
    weights /= weights.sum(axis=1, keepdims=True)
    f, scores = (a - np.vecdot(weights, a)[:, None] for a in (f, scores))
    products = [np.vecdot(weights, a * b) for a, b in ((f, scores), (f, f), (scores, scores))]
    return 1 - products[0] ** 2 / (products[1] * products[2])
