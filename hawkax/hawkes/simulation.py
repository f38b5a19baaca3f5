"""Simulation by generations: immigrants, then their children, then theirs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.precision import in_float64
from hawkax.hawkes.events import Events
from hawkax.hawkes.hats import locate
from hawkax.hawkes.triggering import PiecewiseLinear

MAX_EVENTS = 10_000_000


class Table:
    """Poisson intensities on one grid, as cumulative masses: one row shared, or one per path."""

    def __init__(self, grid: Float[np.ndarray, " q"], masses: Float[np.ndarray, "rows q"]) -> None:
        self.grid = grid
        masses = np.maximum.accumulate(masses - masses[:, :1], axis=1)
        self.totals = masses[:, -1]
        self._shares = masses / np.where(self.totals > 0, self.totals, 1)[:, None]
        # Row r rises from 2r to 2r + 1, so that one interpolation inverts them all.
        self._levels = (self._shares + 2 * np.arange(len(masses))[:, None]).ravel()
        self._points = np.tile(grid, len(masses))

    @classmethod
    def of(cls, kernel: PiecewiseLinear, length: float, size: int) -> "Table":
        """A fitted kernel or its draws up to lag `length`, on about `size` points."""
        pieces = np.linspace(0, len(kernel.nodes) - 1, size)
        grid = np.interp(pieces, np.arange(len(kernel.nodes)), kernel.nodes)
        reach = min(length, kernel.nodes[-1])
        grid = np.union1d(grid[grid < reach], np.linspace(0, reach, size // 4))
        return cls(grid, np.atleast_2d(kernel.integral(grid)))

    def shares(self, paths: Int[np.ndarray, " n"], limits: Float[np.ndarray, " n"]) -> np.ndarray:
        """The share of each path's mass that lies below its limit."""
        shares, short = np.ones(len(paths)), np.flatnonzero(limits < self.grid[-1])
        cell, x = locate(limits[short], self.grid)
        rows = self._rows(paths[short])
        shares[short] = (1 - x) * self._shares[rows, cell] + x * self._shares[rows, cell + 1]
        return shares

    def masses(self, paths: Int[np.ndarray, " n"]) -> np.ndarray:
        """Each path's whole mass."""
        return self.totals[self._rows(paths)]

    def points(self, paths: Int[np.ndarray, " n"], shares: Float[np.ndarray, " n"]) -> np.ndarray:
        """The inverse of `shares`, linear within each cell of the grid."""
        return np.interp(2 * self._rows(paths) + shares, self._levels, self._points)

    def _rows(self, paths: Int[np.ndarray, " n"]) -> Any:
        return 0 if len(self.totals) == 1 else paths


def table_grid(length: float, size: int) -> Float[np.ndarray, " q"]:
    """Points from 0 to `length`: even, and also geometric over twelve decades for sharp peaks."""
    return np.union1d(np.linspace(0, length, size), np.geomspace(length * 1e-12, length, size))


class Generation(NamedTuple):
    """Events of one generation, and the independent path that each belongs to."""

    paths: Int[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]

    def children(
        self,
        kernel: Table,
        end: float,
        rng: np.random.Generator,
        allow: Callable[[Int[np.ndarray, " n"]], Int[np.ndarray, " n"]],
    ) -> "Generation":
        """The children born by `end`. `allow` sees their counts first, and may cut or raise."""
        shares = kernel.shares(self.paths, end - self.times)
        counts = allow(rng.poisson(np.minimum(shares * kernel.masses(self.paths), 1e11)))
        parents = np.repeat(np.arange(len(counts)), counts)
        paths = self.paths[parents]
        lags = kernel.points(paths, shares[parents] * rng.random(len(parents)))
        return Generation(paths, np.minimum(self.times[parents] + lags, end))


@in_float64
def simulate(
    *,
    background: float,
    kernel: Callable[[Any], Any],
    end: float,
    support: float | None = None,
    start: float = 0.0,
    sequences: int = 1,
    seed: int = 0,
    max_events: int = MAX_EVENTS,
) -> Events:
    """Simulate a Hawkes process that is empty before `start`. It need not be stationary.

    Args:
        background: the rate of immigrants. At 0, each sequence is one cascade from `start`.
        kernel: the triggering kernel, as any NumPy, JAX or scalar function of the lag.
        support: the longest lag at which the kernel acts; by default the whole window.
        sequences: how many independent sequences to draw.
        max_events: an explosive process raises `InputError` on reaching this many events.
    """
    length = window_length(start, end)
    reach = length if support is None else min(validate.positive("support", support), length)
    grid = table_grid(reach, 8192)
    middles, halves = (grid[1:] + grid[:-1]) / 2, np.diff(grid) / 2
    gauss = sum(_evaluate(kernel, middles + side * halves / np.sqrt(3)) for side in (-1, 1))
    masses = np.cumulative_sum(gauss * halves, include_initial=True)
    return simulate_table(
        background, Table(grid, masses[None]), start, end, sequences, seed, max_events
    )


def simulate_table(
    background: float,
    kernel: Table,
    start: float,
    end: float,
    sequences: int,
    seed: int,
    max_events: int,
    unit: str | None = None,
) -> Events:
    """`simulate`, for a kernel that is already tabulated."""
    background = validate.positive("background", background, or_zero=True)
    sequences = validate.integer("sequences", sequences)
    max_events = validate.integer("max_events", max_events)
    rng = np.random.default_rng(validate.seed(seed))
    length = end - start
    if (expected := max(background * length, 1) * sequences) > max_events:
        raise InputError(
            f"the background alone gives about {expected:.3g} events or sequences, above the limit "
            f"of {max_events:,}; shorten the window or raise max_events"
        )
    immigrants = rng.poisson(background * length, sequences) if background else 1
    paths = np.repeat(np.arange(sequences), immigrants)
    generations = [Generation(paths, rng.random(len(paths)) * (length if background else 0))]

    def within_limit(counts: np.ndarray) -> np.ndarray:
        if sum(len(generation.paths) for generation in generations) + counts.sum() > max_events:
            raise over_limit("simulation", max_events, kernel)
        return counts

    while len(generations[-1].paths):
        generations.append(generations[-1].children(kernel, length, rng, within_limit))
    paths, times = map(np.concatenate, zip(*generations, strict=True))
    times = np.minimum(start + times, end)[np.argsort(paths, kind="stable")]
    parts = np.split(times, np.cumsum(np.bincount(paths, minlength=sequences))[:-1])
    return Events([np.sort(part) for part in parts], start=start, end=end, unit=unit)


def over_limit(what: str, limit: int, kernel: Table) -> InputError:
    """The error for a process that outgrew its event limit."""
    ratio = np.median(kernel.totals)
    cause = "is explosive" if ratio >= 1 else "has too many events"
    return InputError(
        f"the {what} stopped at the limit of {limit:,} events: with a branching ratio of "
        f"{ratio:.3g} over this span the process {cause}; shorten the span or raise max_events"
    )


def window_length(start: float, end: float) -> float:
    """The length of a window to simulate, which must be positive."""
    return validate.positive(f"end - start (from {start} to {end})", np.subtract(end, start))


def _evaluate(kernel: Callable[[Any], Any], lags: np.ndarray) -> np.ndarray:
    if not callable(kernel):
        raise InputError(f"kernel must be a function of the lag, not {kernel!r}")
    try:
        values = np.broadcast_to(np.asarray(kernel(lags), float), lags.shape)
    except (TypeError, ValueError):  # written for scalars, with `math` or `if`
        values = np.array([float(kernel(lag)) for lag in lags.tolist()])
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(
            f"kernel is {values[bad[0]]:g} at lag {lags[bad[0]]:g}; "
            "it must be finite and not negative"
        )
    return values
