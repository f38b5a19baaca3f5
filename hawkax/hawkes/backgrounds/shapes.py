"""The cycles and the drift that a record's counts hint at. This is cheap, and errs towards yes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from hawkax.hawkes.backgrounds import aftershocks
from hawkax.hawkes.backgrounds.jumps import find_jumps
from hawkax.hawkes.backgrounds.periods import Line, Spectrum
from hawkax.hawkes.backgrounds.tally import CELLS, Tally
from hawkax.hawkes.records.clock import NANOSECONDS
from hawkax.hawkes.terms.drift import Cycle, Drift, Drifts, HiddenRates
from hawkax.hawkes.terms.early_drift import EarlyDrifts
from hawkax.hawkes.terms.products import Fixed, product

_CALENDAR = {"day": "a daily cycle", "week": "a weekly cycle", "year": "a yearly cycle"}
_MOST_CYCLES, FEWEST_EVENTS = 3, 30
_DECISIVE = 10.0  # nats, above which a cycle is not tried without; that only saves a fit
_UNSTEADY = 0.01  # the p-value below which a drift is tried
# Prior odds against a shape, in nats: its scale and variance are chosen and not summed over, and a
# drift is rarer than not. Without them, intervals on slow triggering cover under half as often.
_CHOSEN, _RARE = 1.5, 0.5
_HANDFUL = 12  # events, in a record's first sixteenth
_STEPS, _MOST_STEPS, _GROWTH = 32, 200, 0.6


class CandidateShape(NamedTuple):
    """A shape that may multiply the background, and a first guess at its rates.

    `neg_log_prior` is of its odds, so -inf if it is certain. The rates are a rough
    guess until it `is_fitted`.
    """

    name: str
    family: Drifts
    rates: Float[np.ndarray, " k"]
    neg_log_prior: float
    is_fitted: bool = False

    @property
    def is_doubted(self) -> bool:
        """Whether the model without it is a rival."""
        return bool(self.neg_log_prior > -np.inf)

    def in_doubt(self) -> "CandidateShape":
        """The shape, with the model that lacks it as a rival."""
        return self._replace(neg_log_prior=max(self.neg_log_prior, _CHOSEN))

    @property
    def has_floor(self) -> bool:
        """Whether a constant is fitted beside it.

        Peaks over a flat floor are costly as one square, so a slow kernel would stand in for that:
        about one such record in twenty would get a ratio over 0.3 for a true 0.
        """
        return self.family.kind == "periodic"

    @property
    def is_doubted_drift(self) -> bool:
        """Whether it is a drift that the record only hints at, so slow triggering is its rival."""
        return self.family.kind == "smooth" and self.is_doubted

    @property
    def fixed(self) -> Fixed:
        """The shape at these rates."""
        return self.family.terms[0], self.rates


def hinted(
    tally: Tally, rate: float, unit: str | None, tests: int, period: float | None = None
) -> tuple[list[CandidateShape], bool]:
    """Any cycles and then any drift, in one of so many tallies; and whether aftershocks hide drift.

    A `period` is that of a cycle which the tally allows for already.
    """
    if tally.counts.sum() < FEWEST_EVENTS:
        return [], False
    found = _cycles(tally, rate, unit, np.log(tests), [tally.length / period] if period else [])
    tally = tally.given([shape.fixed for shape in found])
    is_early, is_unsteady = _is_early(tally), _is_unsteady(tally, tests)
    if not (is_early or is_unsteady):
        return found, False
    shape = drift(tally, rate)
    if is_early and aftershocks.peak_at_start(tally):
        is_hidden = aftershocks.fall_from_start(tally, shape.fixed[0].nodes)
    else:
        is_hidden = is_unsteady and aftershocks.are_to_blame(tally)
    return (found, True) if is_hidden else ([*found, doubted(shape, tally)], False)


def has_cycle(tally: Tally, rate: float, unit: str | None, period: float | None) -> bool:
    """Whether the counts hint at a cycle, other than one of this period."""
    return bool(_cycles(tally, rate, unit, 0.0, [tally.length / period] if period else []))


def doubted(shape: CandidateShape, tally: Tally) -> CandidateShape:
    """A drift with the prior odds against it."""
    return shape._replace(neg_log_prior=_CHOSEN + _RARE + _like_a_cascade(shape, tally))


def jump_cost(counts: Float[np.ndarray, " cells"], dispersion: float) -> float:
    """Minus the log prior of a jump, which is the log of the places that it might have had."""
    return float(np.log(np.clip(counts.sum() / dispersion, 16, CELLS) / 4))


def _like_a_cascade(shape: CandidateShape, tally: Tally) -> float:
    """The log prior odds against a drift that takes off as a cascade does, and fits as well.

    A cascade grows from a handful of events, and may keep on multiplying. A background seldom
    does the first, and over a record's second half seldom grows faster than a line through zero.
    Without the first part most cascades that take off are read as drift, and without the second
    about one in seven more. Counts have no clustering at short lags to tell the two apart, so
    there a background also seldom swings by orders of magnitude, as an epidemic does.
    """
    levels = product([shape.fixed], np.linspace(tally.edges[0], tally.edges[-1], 33))
    early, middle, late = (levels[part].mean() for part in (slice(3), slice(13, 19), slice(-3, 33)))
    opening = early / levels.mean() * tally.counts.sum() / 16
    faster = max(np.log(late / middle / 2), 0) / _GROWTH
    from_few = 4 * max(1 - early / late, 0) ** 2 * np.log1p(_HANDFUL / (opening + 1))
    swing = np.log(levels.max() / levels.min()) * bool(tally.step)
    return float(from_few + faster**2 / 2 + swing**2 / 2)


def _cycles(
    tally: Tally, rate: float, unit: str | None, neg_log_prior: float, known: list[float]
) -> list[CandidateShape]:
    """The calendar's if the unit is known, and any other but those of `known` frequencies.

    Each has `neg_log_prior` added to its own.
    """
    found: list[CandidateShape] = []
    calendar = {n: NANOSECONDS[unit] / NANOSECONDS[k] for k, n in _CALENDAR.items()} if unit else {}
    while len(known) < _MOST_CYCLES:
        spectrum = Spectrum(tally, known)
        lines = [
            (name, spectrum.line(tally.length * per, neg_log_prior))
            for name, per in calendar.items()
        ]
        if not (likely := [pair for pair in lines if pair[1].odds > 0]):
            # A longer cycle is often a whole number of a shorter one, as a week is of a day.
            others = [spectrum.line(f / k, np.log(20)) for f in known for k in range(2, 13)]
            others = [line for line in others if line.odds > neg_log_prior] or [
                spectrum.strongest(tally.length / tally.wait)
            ]
            line = max(others, key=lambda line: line.odds)
            if not line.odds > neg_log_prior:
                break
            name = f"a cycle of period {tally.length / line.frequency:.5g}" + f" {unit}s" * bool(
                unit
            )
            likely = [(name, Line(line.frequency, line.odds - neg_log_prior))]
        name, (frequency, odds) = likely[0]
        steps = int(np.clip(4 * spectrum.finest(frequency) + 8, 24, 84))
        dispersion = spectrum.dispersion(frequency)
        # A period that was searched for pays for the search again, which turns down some of the
        # chance cycles that the spectrum passes in one steady record of sixty.
        own = (
            -np.inf if odds > _DECISIVE else _CHOSEN if name in calendar else np.log(frequency) + 3
        )
        found.append(
            cycle(tally, rate, tally.length / frequency, steps, dispersion)._replace(
                name=name, neg_log_prior=own
            )
        )
        tally, known = tally.given([found[-1].fixed]), [*known, frequency]
    return found


def cycle(
    tally: Tally, rate: float, period: float, steps: int, dispersion: float = 0.0
) -> CandidateShape:
    """A cycle that is certain."""
    dispersion = dispersion or Spectrum(tally, []).dispersion(tally.length / period)
    even = Cycle(tally.edges[0] + np.linspace(0, period, steps + 1), rate)
    return _with_jumps(f"a cycle of period {period:.5g}", even, tally, dispersion, 12, 2)


def drift(tally: Tally, rate: float, steps: int = _STEPS) -> CandidateShape:
    """A drift that is certain: on log time if most events come early, and else with any jumps."""
    if _is_early(tally):
        return _early_drift(tally, rate, steps)
    even = Drift(np.linspace(*tally.seen, steps), rate)
    return _with_jumps("a drift", even, tally, tally.dispersion(), 4, CELLS // 16)


def _is_early(tally: Tally) -> bool:
    """Whether half of the events have come by the time that a steady rate would give an eighth.

    Even steps would spend four of their nodes on those. Nor does the test of slow changes see a
    narrow peak, whose power is the same at every frequency.
    """
    middle = np.searchsorted(np.cumsum(tally.counts), (total := tally.counts.sum()) / 2)
    return not tally.step and bool(tally.expected[: middle + 1].sum() < total / 8)


def _early_drift(tally: Tally, rate: float, steps: int) -> CandidateShape:
    """A drift on log time, whose axis bends once a step's share of the events has come."""
    (start, end), total = tally.seen, tally.counts.sum()
    lags = (end - start) * np.append(0, np.geomspace(1e-8, 1, 65))
    offset = lags[1 + np.searchsorted(np.cumsum(tally.between(start + lags)[0]), total / steps)]
    family = EarlyDrifts(start, end, offset, steps, rate)
    nodes = family.terms[0].nodes
    counts, expected = tally.between(np.concatenate([[start], (nodes[1:] + nodes[:-1]) / 2, [end]]))
    return CandidateShape("a drift", family, (counts + 0.5) / (expected + 0.5), -np.inf)


def hidden_rate(tally: Tally, rate: float) -> CandidateShape:
    """A rough drift that is certain, with a node for every dozen events or so."""
    count = int(np.clip(tally.counts.sum() / 12, _STEPS, _MOST_STEPS))
    even = Drift(np.linspace(*tally.seen, count), rate)
    return CandidateShape("a hidden rate", HiddenRates(even), tally.rough(even), -np.inf)


def swells(tally: Tally) -> bool:
    """Whether the counts hint at triggering so slow that what came before the window matters.

    Among n events, leaving that out shifts the ratio by its standard error once about n^(1/3) of
    them fall within a typical lag.
    """
    runs = np.clip(2.5 * tally.counts.sum() ** (2 / 3), 256, len(tally.counts) // 8)
    if tally.counts.sum() < FEWEST_EVENTS or not _is_unsteady(tally, 1, runs):
        return False
    return not aftershocks.are_to_blame(tally)


def drift_of_regular_events(tally: Tally, rate: float) -> CandidateShape | None:
    """A drift in doubt, if the counts hint at one once they may be steadier than Poisson's."""
    if tally.counts.sum() < FEWEST_EVENTS or not _is_unsteady(tally, 1, least=1e-3):
        return None
    return doubted(drift(tally, rate), tally)


def _is_unsteady(tally: Tally, tests: int, runs: float = 256, least: float = 1) -> bool:
    """Whether the slowest changes in the counts are larger than the faster ones, by F tests.

    The faster ones count as having at least `least` times the power that Poisson counts have.
    """
    if len(power := tally.changes(runs)) < 6:
        return False
    fast, slow = power[len(power) // 3 :], 2 ** np.arange(int(np.log2(len(power) // 3 + 1)))
    ratios = np.cumsum(power)[slow - 1] / slow / max(fast.mean(), least)
    return bool(fdtrc(slow, len(fast), ratios).min() < _UNSTEADY / tests)


def _with_jumps(
    name: str, even: Drift, tally: Tally, dispersion: float, most: int, shortest: int
) -> CandidateShape:
    edges, counts, expected = tally.along(even)
    neg_log_prior = jump_cost(counts, dispersion)
    cells = find_jumps(
        counts, expected, dispersion * (neg_log_prior + 1), most, shortest, isinstance(even, Cycle)
    )
    family = Drifts(even, edges[cells], edges[1] - edges[0], neg_log_prior)
    return CandidateShape(name, family, tally.rough(family.terms[0]), -np.inf)
