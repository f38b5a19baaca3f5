"""Exponential kernels in O(events), by the recursion of Ozaki (1979)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hawkax.hawkes.statistics import masked_log_sum, pad, padded_size
from hawkax.hawkes.timeline import Queries, Timeline


class Gaps(eqx.Module):
    """What the exponential likelihood needs of a whole record, padded to a shared size.

    Attributes:
        gaps: the wait since the event before; negative where a sequence begins.
        remaining: the longest lag at which each event's children could be seen.
        expired: with a finite support, the last event out of each event's reach and the lag to
            it, again negative where there is none.
    """

    gaps: Float[ArrayLike, " n"]
    mask: Bool[ArrayLike, " n"]
    remaining: Float[ArrayLike, " n"]
    duration: Float[ArrayLike, ""]
    expired: tuple[Int[ArrayLike, " n"], Float[ArrayLike, " n"]] | None
    cascades: bool = eqx.field(static=True)

    @classmethod
    def of(cls, timeline: Timeline, support: float, *, background: bool) -> "Gaps":
        """Reduce a timeline that covers its windows whole."""
        times, scored, size = timeline.times, timeline.scored, padded_size(len(timeline.times))
        remaining = np.repeat(timeline.closes.times, np.diff(timeline.offsets)) - times
        mask = np.zeros(size, bool)
        mask[scored.stop] = True
        expired = None
        if np.isfinite(support):
            last, lags = np.zeros(size, int), np.full(size, -1.0)
            reach = timeline.reach(scored, support)
            last[scored.stop] = np.maximum(reach - 1, 0)
            lags[scored.stop] = np.where(reach > scored.first, scored.times - times[reach - 1], -1)
            expired = last, lags
        remaining = pad(np.clip(remaining, 0, support), size, 0)
        return cls(
            _gaps(timeline), mask, remaining, np.float64(timeline.duration), expired, not background
        )


def exponential_log_likelihood(
    background: ArrayLike, weights: Float[Array, " k"], decays: Float[Array, " k"], data: Gaps
) -> Float[Array, ""]:
    """The log-likelihood for the kernel sum_k weights[k] decays[k] exp(-decays[k] lag)."""
    sums = decayed_sums(data.gaps, decays)
    # With no background, a long gap would underflow. Its slowest decay is taken out in logs.
    lost = (
        jax.lax.stop_gradient(decays.min()) * jnp.maximum(data.gaps, 0) if data.cascades else None
    )
    visible = (
        sums if lost is None else (1 + jnp.roll(sums, 1, 0)) * _decayed(data.gaps, decays, lost)
    )
    if data.expired is not None:
        last, lags = data.expired
        visible = jnp.maximum(visible - (1 + sums[last]) * _decayed(lags, decays, lost), 0)
    seen = -jnp.sum(jnp.expm1(-jnp.outer(data.remaining, decays)), axis=0)
    intensity = background + jnp.sum(visible * (weights * decays)[None, :], axis=1)
    data_term = masked_log_sum(intensity, data.mask) - (0 if lost is None else lost.sum())
    return data_term - background * data.duration - seen @ weights


@jax.custom_jvp
def decayed_sums(gaps: Float[ArrayLike, " n"], decays: Float[Array, " k"]) -> Float[Array, "n k"]:
    """sum_{j < i} exp(-decay (t_i - t_j)) within each sequence, for each event i and decay.

    It is differentiable in the decays only.
    """
    factors = _decayed(gaps, decays)
    return _recursion(factors, factors)


@decayed_sums.defjvp
def _decayed_sums_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    # The slope obeys the same recursion, which is cheaper than running the scan backwards.
    gaps, decays = primals
    sums = decayed_sums(gaps, decays)
    slopes = _recursion(_decayed(gaps, decays), -gaps[:, None] * sums)
    return sums, slopes * tangents[1][None, :]


def _recursion(factors: Float[Array, "n k"], terms: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """x_i = factors_i * x_{i-1} + terms_i."""

    def advance(total: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        total = step[0] * total + step[1]
        return total, total

    return jax.lax.scan(advance, jnp.zeros_like(factors[0]), (factors, terms))[1]


def decayed_sums_at(
    timeline: Timeline, queries: Queries, decays: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "q k"]:
    """The same sums over each query's history."""
    sums = np.zeros((len(queries.times), len(decays)))
    some = queries.stop > queries.first
    last = queries.stop[some] - 1
    lags = np.maximum(queries.times[some] - timeline.times[last], 0)
    at_events = np.asarray(jax.jit(decayed_sums)(_gaps(timeline), decays))
    sums[some] = (1 + at_events[last]) * np.exp(-np.outer(lags, decays))
    return sums


def _decayed(
    lags: Float[ArrayLike, " n"], decays: Float[Array, " k"], lift: Float[Array, " n"] | None = None
) -> Float[Array, "n k"]:
    """exp(lift - decay * lag), and 0 at a negative lag."""
    lags = jnp.asarray(lags)[:, None]
    exponent = (0 if lift is None else lift[:, None]) - lags * decays[None, :]
    return jnp.where(lags < 0, 0, jnp.exp(jnp.where(lags < 0, 0, exponent)))


def _gaps(timeline: Timeline) -> Float[np.ndarray, " n"]:
    gaps = pad(np.diff(timeline.times, prepend=0), padded_size(len(timeline.times)), -1)
    gaps[timeline.offsets[:-1][np.diff(timeline.offsets) > 0]] = -1
    return gaps
