"""Tests that a fit's residuals depend on nothing that was known before them.

A wait in rescaled time is a unit exponential given the past. So a function of it with mean zero
gives a conditional moment restriction (Zhang, 2021, sections 2.4 and 7.2) for a kernel to test.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincc, ndtr

from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.link import since_last_event
from hawkax.hawkes.terms.trigger import Trigger
from hawkax.kernels import RBF, Kernel
from hawkax.kernels.moments import moment_test

_FEWEST, _MOST, _LANDMARKS, _TYPES = 30, 20_000, 48, 6
_FINER = 16  # frequencies, for each that the record resolves
_EARLY = 1, 3, np.inf  # mean waits, up to which each part of the kernel runs
_LONGEST = 4.0  # expected events, at which a spell is cut short
_PRIOR_EVENTS = 4
_LOOK_BACK = 1, 4, 32  # events
REASONS = {
    "waits": (
        "The waits between events are not spread as the fit says. If they are too regular, allow "
        "kernels below zero; if some are far too long, give gaps=; and give marks if events differ."
    ),
    "counts": (
        "The counts are not spread as the fit says. Look for bins that were reported late, or try "
        "overdispersion=True."
    ),
    "clock": (
        'The rate changes with time in a way that the fit lacks. Try background="smooth", '
        'ratio="smooth" or covariates=.'
    ),
    "cycle": "The rate has a cycle that the fit lacks. Try period={:.5g}.",
    "past": (
        "The rate depends on earlier events in a way that the fit lacks. Try a longer support, "
        'ratio="smooth", or the default method with no options.'
    ),
    "sequence": (
        "The sequences differ in a way that the fit lacks. Try sequence_effects=True, or fit them "
        "apart."
    ),
    "type": (
        "Which type comes next is not as the fit says. Try inhibition=True, or fit each type's "
        "background apart."
    ),
}


class Check(NamedTuple):
    """One test: what the residuals were set against, and what it would mean if it failed."""

    name: str
    p_value: float
    reason: str


def residual_tests(
    process: FittedProcess, ends: Points, waits: np.ndarray, rng: np.random.Generator
) -> Iterator[Check]:
    """Those that a record has enough events for, given its rescaled waits and where each ends."""
    if len(waits) < _FEWEST:
        return
    history, timeline = ends.history, ends.history.timeline
    # Uniform about zero, with variance 1, so that one long wait cannot decide a test.
    residuals, is_binned = np.sqrt(12) * (np.exp(-waits) - 0.5), history.margins is not None
    if is_binned:  # another type's count in the same bin is no part of the past
        at, lags = ends, (k * history.targets for k in _LOOK_BACK[:2])
        past = np.column_stack([np.roll(residuals, lag) for lag in lags])
    else:
        # A wait begins just after the event before it, though that may be of another sequence.
        before = ends.queries.take(slice(-1))
        at, residuals = Points(history, before._replace(stop=before.stop + 1)), residuals[1:]
        earlier = (timeline.times[np.maximum(before.stop - k, before.first)] for k in _LOOK_BACK)
        past = np.column_stack([before.times - own for own in earlier])
    if history.reports is not None and history.targets > 1:
        residuals, past, at = _by_bin(residuals, past, at)
    if len(residuals) < _FEWEST:
        return
    both = np.column_stack([residuals, (residuals**2 - 1) * np.sqrt(5) / 2])
    both = both[:, :1] if history.targets > 1 and is_binned else both
    test, read = partial(_kernel_test, rng), _read(len(residuals))
    fitted = _Fitted.of(process, at.take(read))
    yield test("clock", both[:, :1], at.times[:, None], 0.03, 0.2, fitted=fitted)
    yield _cycle(residuals[read], at.times[read], fitted)
    yield test("past", both, past, 0.4)
    if len(timeline.lengths) > 1:
        spells, surprises = (at, residuals) if is_binned else _spells(process, ends)
        yield _by_sequence(process, spells, surprises, rng)
    if history.types is not None and not is_binned:
        rates, (elapsed, first, stop) = process.by_type(ends), ends.queries
        shares = rates / (rates.sum(axis=1, keepdims=True) + 1e-300)
        common = np.argsort(-process.mix)[:_TYPES]
        surprises = (history.types[stop, None] == common[None]) - shares[:, common]
        last, waited = np.where(stop > first, history.types[stop - 1], -1), since_last_event(ends)
        yield test("type", surprises, np.column_stack([ends.times, last, elapsed - waited]), 0.3)


class _Fitted(NamedTuple):
    """What a fit could have adjusted, as it bears on each wait.

    A long kernel predicts a missing cause nearly as well as that cause does. So the residuals are
    set only against the part of a cause that the kernel does not mimic, whose noise is far less.

    Attributes:
        weights: the effect on each wait of a unit more of the background, up to a factor.
        directions: orthonormal, and spanning the effects of a constant, and of the size of the
            kernel at short lags and at long ones.
    """

    weights: Float[np.ndarray, " n"]
    directions: Float[np.ndarray, "n k"]

    @classmethod
    def of(cls, process: FittedProcess, at: Points) -> "_Fitted":
        """From what was known as each wait began. Counts are taken as they are."""
        if at.history.margins is not None:
            return cls(np.ones(len(at)), np.zeros((len(at), 0)))
        timeline = at.history.timeline
        wait = timeline.duration / len(timeline.scored.times)
        soon = Points(at.history, at.queries._replace(times=at.elapsed + wait / 2))
        weights = 1 / (process.intensity(soon) * wait + 0.1)
        nodes = process.nodes(timeline.lengths.max())
        kernel = process.typical(lambda curve: curve(nodes))
        early = kernel[:, None] * (nodes[:, None] <= wait * np.array(_EARLY)[None])
        parts = np.vstack([rows_at([Trigger(nodes)], own) @ early for own in soon.chunks()])
        columns = weights[:, None] * np.column_stack([np.ones(len(at)), parts])
        columns /= np.linalg.norm(columns, axis=0) + 1e-300
        sizes, axes = np.linalg.eigh(columns.T @ columns)
        kept = sizes > 1e-8
        return cls(weights, columns @ (axes[:, kept] / np.sqrt(sizes[kept])))

    def scores(
        self, residuals: Float[np.ndarray, " n"], shapes: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, " k"]:
        """For adding these shapes to the background. They are standard normal if it has none."""
        features = self.weights[:, None] * shapes
        terms = residuals[:, None] * (features - self.directions @ (self.directions.T @ features))
        sizes, axes = np.linalg.eigh(terms.T @ terms)
        return axes @ (terms.sum(axis=0) @ axes / np.sqrt(sizes.clip(1e-8 * sizes[-1] + 1e-300)))


def _read(count: int) -> slice:
    """The waits that the tests read: all, or else so many at even steps."""
    return slice(None, None, 1 + count // _MOST)


def _kernel_test(
    rng: np.random.Generator,
    name: str,
    residuals: np.ndarray,
    z: np.ndarray,
    *scales: float,
    fitted: _Fitted | None = None,
) -> Check:
    """On the ranks of z, so that no unit matters, with RBF kernels of these lengthscales."""
    residuals, z = (own[_read(len(z))] for own in (residuals, z))
    ranks = np.column_stack([np.searchsorted(np.sort(own), own) / len(own) for own in z.T])
    landmarks = ranks[np.argsort(ranks[:, 0])[np.linspace(0, len(z) - 1, _LANDMARKS).astype(int)]]
    kernel = sum((RBF(scale) for scale in scales[1:]), cast(Kernel, RBF(scales[0])))
    p_value = moment_test(residuals, ranks, kernel, landmarks, rng, fitted and fitted.directions)
    return Check(name, p_value, REASONS[name])


def _by_bin(
    residuals: np.ndarray, past: np.ndarray, at: Points
) -> tuple[np.ndarray, np.ndarray, Points]:
    """With the types of each bin added up, since they may share their noise."""
    _, rows, bins = np.unique(at.elapsed, return_index=True, return_inverse=True)
    totals, *before = (np.bincount(bins, own) for own in (residuals, *past.T))
    return totals / (totals.std() + 1e-300), np.column_stack(before), at.take(rows)


def _cycle(
    residuals: Float[np.ndarray, " n"], times: Float[np.ndarray, " n"], fitted: _Fitted
) -> Check:
    """The greatest of the restrictions by a sinusoid of the clock, which pays for their number.

    It is looked for near the highest lines in the spectra of the residuals and of the events.
    """
    bins, length = int(np.clip(4 * len(times), 256, 2**18)), max(np.ptp(times), 1e-300)
    shares = (times - times.min()) / length
    cells = (shares * (bins - 1)).astype(int)
    count, turns = max(min(len(np.unique(cells)) // 2, bins // 8), 4), []
    for values in (residuals, None):
        totals = np.bincount(cells, values, bins)
        power = np.abs(np.fft.rfft(totals - totals.mean(), 2 * bins)[6 : 2 * count])
        turns += [(6 + np.argmax(power)) / 2 + step for step in np.linspace(-0.5, 0.5, _FINER + 1)]
    waves = (np.column_stack([np.cos(a), np.sin(a)]) for a in 2 * np.pi * np.outer(turns, shares))
    powers = [np.sum(fitted.scores(residuals, own) ** 2) / 2 for own in waves]
    p_value = -np.expm1(-_FINER / 2 * count * np.exp(-max(powers)))
    period = length / turns[np.argmax(powers)]
    return Check("cycle", float(p_value), REASONS["cycle"].format(period))


def _spells(process: FittedProcess, ends: Points) -> tuple[Points, Float[np.ndarray, " n"]]:
    """Where each spell with no event begins, and the events that end it less those expected.

    Unlike a wait in rescaled time, a spell is cut short by its sequence's end, and by its length.
    """
    history, timeline = ends.history, ends.history.timeline
    times, first, stop = Queries.join([ends.queries, timeline.closes])
    order = np.lexsort((times, first))
    late = Points(history, Queries(times, first, stop).take(order))
    opened = timeline.opens.times[np.searchsorted(timeline.opens.times[1:], late.elapsed, "right")]
    began = np.maximum(since_last_event(late), opened)
    early = Points(history, late.queries._replace(times=began))
    due = process.compensator(late) - process.compensator(early)
    return early, ((order < len(ends)) & (due < _LONGEST)) - np.minimum(due, _LONGEST)


def _by_sequence(
    process: FittedProcess, at: Points, residuals: np.ndarray, rng: np.random.Generator
) -> Check:
    """Whether the residuals of one sequence go together, or follow its age and its pace so far."""
    sequences, read = at.sequences, _read(len(at))
    ages, fitted = (
        at.elapsed - at.history.timeline.bases[sequences],
        _Fitted.of(process, at.take(read)),
    )
    totals, squares, fourths = (np.bincount(sequences, residuals**k) for k in (1, 2, 4))
    variance = 2 * np.sum(np.maximum(squares**2 - fourths, 0))
    score = np.sum(totals**2 - squares) / np.sqrt(variance + 1e-6)
    shape = np.sum(squares**2) ** 3 / np.sum(squares**3) ** 2 / 2  # of a Gamma law as skewed
    together = gammaincc(shape, max(shape + score * np.sqrt(shape), 0))
    counts = np.arange(len(ages)) - np.searchsorted(sequences, sequences)
    paces = np.column_stack([ages, counts / (ages + ages.mean() / 100 + 1e-300)])
    found = _kernel_test(rng, "sequence", residuals[:, None], paces, 0.2, 0.6, fitted=fitted)
    # Each sequence's own rate, as a Gamma prior of a few events would estimate it soon after.
    usual = counts.sum() / (ages.sum() + 1e-300) * ages + 0.5
    rates = (counts + _PRIOR_EVENTS) / (usual + _PRIOR_EVENTS)
    least = min(
        found.p_value, together, ndtr(-fitted.scores(residuals[read], rates[read, None])[0])
    )
    return found._replace(p_value=float(min(3 * least, 1)))
