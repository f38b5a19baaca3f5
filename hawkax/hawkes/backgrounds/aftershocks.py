"""Telling a drift from the aftermath of a few outsized events.

Without marks every event has the same kernel, so a drift would fit a main shock's sequence best,
and call it background. Such a sequence is known by its shape: a sudden start, and then a fall by
the law of Omori (1894), over more scales of time than a slow curve can follow. Taking
it for drift puts the ratio near 0, or with marks costs the Miyagi sequence 0.4 nats an event.
"""

import itertools
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from hawkax.hawkes.backgrounds.tally import Counts, Tally
from hawkax.hawkes.rows.hats import hat_values

_MOST_SEQUENCES, _WINDOWS, _EM_STEPS = 6, 128, 150
_OFFSETS, _EXPONENTS = (2e-4, 2e-3, 1e-2), (0.7, 1.0, 1.4)  # the first as shares of the record
# Nats, for choosing where a sequence starts. Without it a neuron that adapts passes for one, and
# loses its refractory period and 0.4 nats a spike.
_NEG_LOG_PRIOR = 5.0


def are_to_blame(tally: Tally) -> bool:
    """Whether such sequences make most of the slow change in the counts."""
    before, taken = tally.slow_change(), np.zeros(len(tally.counts))
    for _ in range(_MOST_SEQUENCES):
        if (found := _sequence(tally, taken)) is None:
            break
        taken += found
    if taken.sum() > tally.counts.sum() - 1:  # no event is left to show any other change
        return True
    left = replace(tally, counts=tally.counts - taken).given([])
    return bool(taken.any() and left.slow_change() < before / 2)


def peak_at_start(tally: Tally) -> bool:
    """Whether the first window that was watched is the busiest, among those that find an onset."""
    counts, _ = tally.between(np.linspace(*tally.seen, _WINDOWS + 1))
    return bool(np.argmax(counts) == 0)


def fall_from_start(tally: Tally, edges: Float[np.ndarray, " steps+1"]) -> bool:
    """Whether Omori's law, from the start, fits about as well as a free curve on log time.

    Even bins cannot judge a peak that lies in the first few, as any such peak looks sudden there.
    So the `edges` are even in the logarithm of the time since the start.
    """
    (counts, expected), lags = tally.between(edges), edges - edges[0]
    watched, nothing = expected / np.diff(lags), np.zeros(len(counts))
    free = hat_values(np.arange(len(counts)), np.linspace(0, len(counts) - 1, 8)).T * watched
    rival, weights = _fit(free, counts, nothing)
    scatter = np.sum((counts - weights @ free) ** 2 / (weights @ free + 1)) / (len(counts) - 8)
    middles, best = (lags[1:] + lags[:-1]) / 2, -np.inf
    for offset, exponent in itertools.product(lags[1:-1], np.linspace(0.7, 1.4, 8)):
        columns = np.vstack([expected, expected * (middles + offset) ** -exponent])
        best = max(best, _fit(columns / columns.sum(axis=1)[:, None], counts, nothing)[0])
    return bool(rival - best < (2 + _NEG_LOG_PRIOR) * max(scatter, 1))  # 2 for four more weights


def _sequence(tally: Tally, taken: Counts) -> Counts | None:
    """The counts of a sequence at the sharpest rise that is not yet explained, if there is one."""
    bins = len(tally.counts)
    seen, due = (
        np.cumulative_sum(a, include_initial=True) for a in (tally.counts - taken, tally.expected)
    )
    at = np.arange(bins - (width := bins // _WINDOWS))
    earlier, later = np.maximum(at - width, 0), at + width
    level = (seen[at] - seen[earlier] + 1) / (due[at] - due[earlier] + 1)
    rise = seen[later] - seen[at] - level * (due[later] - due[at])
    onset = int(np.argmax(rise * (tally.counts[at] > 0)))
    edges = np.union1d(
        np.arange(0, bins, width), onset + np.geomspace(1, bins - onset, 32).astype(int) - 1
    )
    counts, known, expected = (
        np.add.reduceat(a, edges) for a in (tally.counts, taken, tally.expected)
    )
    middles = (edges + np.append(edges[1:], bins)) / 2 / bins

    def curves(count: int) -> Float[np.ndarray, "count runs"]:
        return hat_values(middles, np.linspace(0, 1, count)).T * expected

    # The rival is a finer curve, which may also jump at the onset.
    rival = _fit(
        np.vstack([curves(9) * side for side in (edges < onset, edges >= onset)]), counts, known
    )[0]
    lags, best = np.arange(bins - onset) / bins, None
    for offset, exponent in itertools.product(_OFFSETS, _EXPONENTS):
        shape = np.append(np.zeros(onset), (lags + offset) ** -exponent) * tally.expected
        value, weights = _fit(np.vstack([curves(3), np.add.reduceat(shape, edges)]), counts, known)
        if value > rival + (_NEG_LOG_PRIOR * tally.dispersion() if best is None else 0):
            rival, best = value, weights[-1] * shape
    return best


def _fit(
    columns: Float[np.ndarray, "k runs"], counts: np.ndarray, known: np.ndarray
) -> tuple[float, Float[np.ndarray, " k"]]:
    """The greatest Poisson log-likelihood of a sum of columns, by EM; and their weights."""
    totals = columns.sum(axis=1) + 1e-300
    weights = counts.sum() / len(columns) / np.maximum(totals, 1e-9)
    for _ in range(_EM_STEPS):
        weights *= columns @ (counts / (means := known + weights @ columns + 1e-300)) / totals
    return float(np.sum(xlogy(counts, means) - means)), weights
