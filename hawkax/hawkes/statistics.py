"""Events reduced to the arrays that the pure likelihood and bounds read."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.hawkes.events import Events
from hawkax.hawkes.hats import CHUNK, HatSums, hat_exposure
from hawkax.hawkes.timeline import Timeline

MAX_PAIRS = 50_000_000


class Statistics(eqx.Module):
    """What a likelihood needs of the events.

    Attributes:
        lags: where the kernel is evaluated for the intensities.
        grid, exposure: the kernel's part of the compensator is `exposure @ kernel(grid)`.
        duration: the total time watched.
    """

    lags: Float[ArrayLike, " lags"]
    grid: Float[ArrayLike, " grid"]
    exposure: Float[ArrayLike, " grid"]
    duration: Float[ArrayLike, ""]

    @abc.abstractmethod
    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        """The sum of log intensities at the events, given the kernel's `values` at `lags`."""


class Pairs(Statistics):
    """Every (child, parent) pair within the support: exact for any kernel."""

    child: Int[ArrayLike, " lags"]
    parent: Int[ArrayLike, " lags"]
    mask: Bool[ArrayLike, " events"]

    def excitation(self, values: Float[Array, " lags"]) -> Float[Array, " events"]:
        """The sum of `values` over each event's parents. Padding has a child out of range."""
        return jax.ops.segment_sum(values, self.child, np.shape(self.mask)[0])

    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        return masked_log_sum(background + self.excitation(values), self.mask)


class Design(Statistics):
    """Each event's parents summed on hat functions: exact for piecewise-linear kernels."""

    rows: Float[ArrayLike, "events lags"]
    mask: Bool[ArrayLike, " events"]

    def data_term(self, background: ArrayLike, values: Float[Array, " lags"]) -> Float[Array, ""]:
        return masked_log_sum(background + jnp.asarray(self.rows, values.dtype) @ values, self.mask)


def pairs(
    events: Events,
    support: float | None = None,
    *,
    background: bool = True,
    size: int | None = None,
) -> Pairs:
    """List the pairs of events at most `support` apart, on the host. Tied events pair at lag 0.

    Args:
        background: False conditions on each sequence's first event, as for cascades.
        size: pad every array to this length, so that records share a compilation or stack for
            `vmap`. By default nothing is padded.
    """
    timeline = Timeline.of(events, background=background)
    support = timeline.longest if support is None else validate.positive("support", support)
    scored = timeline.scored
    reach = timeline.reach(scored, support)
    refuse_too_many_pairs(int(np.sum(scored.stop - reach)), "shorten the support, or use design()")
    query, parent, lags = timeline.pairs(scored, reach)
    remaining = np.minimum(events.windows[events.sequence, 1] - events.times, support)
    grid, exposure = _quadrature(remaining, support)
    mask = np.isin(np.arange(len(events)), scored.stop)
    return Pairs(
        lags=pad(np.minimum(lags, support), size, support / 2),
        grid=pad(grid, size, support / 2),
        exposure=pad(exposure, size, 0),
        duration=np.float64(timeline.duration),
        child=pad(scored.stop[query], size, size or 0),
        parent=pad(parent, size, 0),
        mask=pad(mask, size, False),
    )


def design(
    events: Events,
    nodes: Float[ArrayLike, " g"],
    *,
    background: bool = True,
    size: int | None = None,
) -> Design:
    """Sum each event's parents on the hat functions of `nodes`, on the host.

    It takes O(events x nodes) time and memory however many parents are in reach.

    Args:
        nodes: increasing lags from 0 to the support, such as `LagAxis(support).nodes(48)`.
        background: False conditions on each sequence's first event, as for cascades.
        size: the rows to pad to; by default the next power of two, and at least 2,048.
    """
    lags = np.asarray(nodes, float)
    increasing = lags.ndim == 1 and len(lags) > 1 and np.all(np.diff(lags) > 0)
    if not (increasing and lags[0] == 0 and np.isfinite(lags[-1])):
        raise InputError("nodes must be two or more finite lags that increase from 0")
    return design_of(Timeline.of(events, background=background), lags, size)


def design_of(timeline: Timeline, nodes: np.ndarray, size: int | None = None) -> Design:
    """`design`, for the part of a record that a timeline covers."""
    count = len(timeline.scored.times)
    mask = pad(np.ones(count, bool), size or padded_size(count), False)
    work = f"a design of {len(mask):,} rows by {len(nodes):,} nodes"
    require_memory(2 * len(mask) * len(nodes), work, "use part of the record, or the default fit")
    rows = np.zeros((len(mask), len(nodes)))
    sums = HatSums(timeline, nodes)
    for k, chunk in enumerate(timeline.scored.chunks(CHUNK)):
        sums.add_to(rows[k * CHUNK :], chunk)
    exposure = hat_exposure(timeline, nodes)
    return Design(nodes, nodes, exposure, np.float64(timeline.duration), rows, mask)


def masked_log_sum(values: Float[ArrayLike, " n"], mask: Bool[ArrayLike, " n"]) -> Float[Array, ""]:
    """The sum of logs where `mask` is set, with finite gradients where it is not."""
    return jnp.sum(jnp.log(jnp.where(mask, values, 1)))


def padded_size(count: int) -> int:
    """One of a few sizes that holds `count` entries, so that compilations are shared."""
    return max(2048, 1 << (count - 1).bit_length())


def pad(values: np.ndarray, size: int | None, fill: float) -> np.ndarray:
    """`values`, extended to `size` entries."""
    if size is not None and size < len(values):
        raise InputError(f"size is {size:,}, but these events need at least {len(values):,}")
    return values if size is None else np.pad(values, (0, size - len(values)), constant_values=fill)


def refuse_too_many_pairs(count: int, remedy: str) -> None:
    """Raise before listing more pairs than memory is likely to hold."""
    if count > MAX_PAIRS:
        raise InputError(f"{count:,} pairs of events is above the limit of {MAX_PAIRS:,}; {remedy}")
    require_memory(10 * count, f"a list of {count:,} pairs of events", remedy)


def _quadrature(remaining: np.ndarray, support: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for sum_j of a function's integral from 0 to `remaining[j]`.

    Gauss-Legendre panels end at each of those limits, and shrink towards 0 for sharp peaks.
    """
    fixed = support * np.append(np.linspace(0, 1, 65), np.geomspace(1e-12, 0.1, 64))
    edges = np.union1d(fixed, remaining)
    watching = len(remaining) - np.searchsorted(np.sort(remaining), edges[1:])
    roots, weights = np.polynomial.legendre.leggauss(5)
    halves = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + halves * (1 + roots)
    return points.ravel(), (watching[:, None] * halves * weights).ravel()
