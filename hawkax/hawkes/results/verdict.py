"""One verdict on a fit, from tests that its residuals depend on nothing that was known before them.

A wait in rescaled time is a unit exponential given the past. So a function of it with mean zero
gives a conditional moment restriction (Zhang, 2021, sections 2.4 and 7.2) for a kernel to test.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincc

from hawkax.core.summary import columns
from hawkax.hawkes.results.checks import Residuals
from hawkax.hawkes.rows.history import History, Points
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.kernels import RBF, Kernel
from hawkax.kernels.moments import moment_test

_FEWEST, _MOST, _LANDMARKS, _TYPES = 30, 20_000, 48, 6
_NEIGHBOURS = 10  # frequencies to either side
_LOOK_BACK = 1, 4, 32  # events
_REASONS = {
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


@dataclass(frozen=True, repr=False)
class Checks:
    """Some `tests`, which share one `level` by Bonferroni's rule."""

    level: float
    tests: tuple[Check, ...]

    @property
    def failed(self) -> tuple[Check, ...]:
        """The tests that failed, the clearest first."""
        found = (test for test in self.tests if test.p_value < self.level / len(self.tests))
        return tuple(sorted(found, key=lambda test: test.p_value))

    @property
    def passed(self) -> bool:
        """Whether none did."""
        return not self.failed

    def summary(self) -> str:
        """The verdict, the reason of each failure, and every p-value."""
        rows = columns([[test.name, f"p = {test.p_value:.2g}"] for test in self.tests])
        lines = [repr(self)[1:-1] + ".", *(test.reason for test in self.failed), ""]
        return "\n".join([*lines, *("   ".join(row).rstrip() for row in rows)])

    def __repr__(self) -> str:
        names = ", ".join(test.name for test in self.failed)
        return f"<Checks at level {self.level:g}: {f'failed on {names}' if names else 'passed'}>"


def residual_checks(
    process: FittedProcess,
    history: History,
    rescaled: Residuals,
    level: float,
    rng: np.random.Generator,
) -> Checks:
    """The time-rescaling test, and those of its residuals that a record has enough events for."""
    name = "waits" if history.margins is None else "counts"
    tests = [Check(name, rescaled.test().p_value, _REASONS[name])]
    if len(rescaled.values) >= _FEWEST:
        tests += _tests(process, rescaled.at, rescaled.values, rng)
    return Checks(level, tuple(tests))


def _tests(
    process: FittedProcess, at: Points, waits: np.ndarray, rng: np.random.Generator
) -> Iterator[Check]:
    history, timeline = at.history, at.history.timeline
    # Uniform about zero, with variance 1, so that one long wait cannot decide a test.
    residuals = np.sqrt(12) * (np.exp(-waits) - 0.5)
    is_binned, (elapsed, first, stop) = history.margins is not None, at.queries
    began = np.where(
        stop > first, np.append(timeline.times, 0)[stop - 1], timeline.bases[at.sequences]
    )
    began = elapsed if is_binned else began
    times, ages = at.times - (elapsed - began), began - timeline.bases[at.sequences]
    if is_binned:  # another type's count in the same bin is no part of the past
        past = np.column_stack([np.roll(residuals, k * history.targets) for k in _LOOK_BACK[:2]])
    else:
        earlier = (
            np.append(timeline.times, 0)[np.maximum(stop - 1 - k, first - 1)] for k in _LOOK_BACK
        )
        past = np.column_stack(
            [
                np.where(stop - 1 - k >= first, began - own, ages)
                for k, own in zip(_LOOK_BACK, earlier, strict=True)
            ]
        )
    if is_binned and history.reports is not None and history.targets > 1:
        residuals, times, past, ages, at = _by_bin(residuals, times, past, ages, at)
    if len(residuals) < _FEWEST:
        return
    both = np.column_stack([residuals, (residuals**2 - 1) * np.sqrt(5) / 2])
    both = both[:, :1] if history.targets > 1 and is_binned else both

    test = partial(_kernel_test, rng)
    yield test("clock", both[:, :1], times[:, None], 0.03, 0.2)
    yield _cycle(residuals, times)
    yield test("past", both, past, 0.4)
    if len(timeline.lengths) > 1:
        yield _by_sequence(residuals, at.sequences, ages, rng)
    if history.types is not None and not is_binned:
        rates = process.by_type(at)
        shares, common = (
            rates / (rates.sum(axis=1, keepdims=True) + 1e-300),
            np.argsort(-process.mix)[:_TYPES],
        )
        surprises = (history.types[stop, None] == common[None]) - shares[:, common]
        before = np.where(stop > first, history.types[stop - 1], -1)
        yield test("type", surprises, np.column_stack([at.times, before, elapsed - began]), 0.3)


def _kernel_test(
    rng: np.random.Generator, name: str, residuals: np.ndarray, z: np.ndarray, *scales: float
) -> Check:
    """On the ranks of z, so that no unit matters, with RBF kernels of these lengthscales."""
    residuals, z = (own[:: 1 + len(z) // _MOST] for own in (residuals, z))
    ranks = np.column_stack([np.searchsorted(np.sort(own), own) / len(own) for own in z.T])
    landmarks = ranks[np.argsort(ranks[:, 0])[np.linspace(0, len(z) - 1, _LANDMARKS).astype(int)]]
    kernel = sum((RBF(scale) for scale in scales[1:]), cast(Kernel, RBF(scales[0])))
    return Check(name, moment_test(residuals, ranks, kernel, landmarks, rng), _REASONS[name])


def _by_bin(
    residuals: np.ndarray, times: np.ndarray, past: np.ndarray, ages: np.ndarray, at: Points
) -> tuple:
    """With the types of each bin added up, since they may share their noise."""
    _, rows, bins = np.unique(at.elapsed, return_index=True, return_inverse=True)
    totals, *before = (np.bincount(bins, own) for own in (residuals, *past.T))
    return (
        totals / (totals.std() + 1e-300),
        times[rows],
        np.column_stack(before),
        ages[rows],
        at.take(rows),
    )


def _cycle(residuals: Float[np.ndarray, " n"], times: Float[np.ndarray, " n"]) -> Check:
    """The greatest of the restrictions by a sinusoid of the clock, which pays for their number."""
    bins, length = int(np.clip(4 * len(times), 256, 2**18)), max(np.ptp(times), 1e-300)
    cells = ((times - times.min()) * ((bins - 1) / length)).astype(int)
    count = max(min(len(np.unique(cells)) // 2, bins // 8), 4)
    spectrum = np.fft.rfft(np.bincount(cells, residuals, bins), 2 * bins)[6 : 2 * count]
    noise = np.fft.fft(np.bincount(cells, residuals**2, bins), 2 * bins)
    # Where events keep to one phase, all the noise lies along it.
    power = np.abs(spectrum) ** 2 / (noise[0].real + np.abs(noise[12 : 4 * count : 2]) + 1e-300)
    # A long kernel damps a line and the noise about it alike, so it is also set against those.
    weights = np.abs(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, 0.5)) >= 1.5
    weights &= np.arange(len(weights)) % 2 == 0
    totals, counts = (
        np.convolve(own, weights)[2 * _NEIGHBOURS :][: len(power)] for own in (power, 1 + 0 * power)
    )
    surprises = np.maximum(power, counts * np.log1p(power / (totals + 1e-300)))
    best = int(np.argmax(surprises))
    p_value = -np.expm1(-2 * len(power) * np.exp(-surprises[best]))
    return Check("cycle", float(p_value), _REASONS["cycle"].format(2 * length / (best + 6)))


def _by_sequence(
    residuals: np.ndarray, sequences: np.ndarray, ages: np.ndarray, rng: np.random.Generator
) -> Check:
    """Whether the residuals of one sequence go together, or follow its age and its pace so far."""
    totals, squares, fourths = (np.bincount(sequences, residuals**k) for k in (1, 2, 4))
    variance = 2 * np.sum(np.maximum(squares**2 - fourths, 0))
    score = np.sum(totals**2 - squares) / np.sqrt(variance + 1e-6)
    shape = np.sum(squares**2) ** 3 / np.sum(squares**3) ** 2 / 2  # of a Gamma law as skewed
    together = gammaincc(shape, max(shape + score * np.sqrt(shape), 0))
    counts = np.arange(len(ages)) - np.searchsorted(sequences, sequences)
    paces = np.column_stack([ages, counts / (ages + ages.mean() / 100 + 1e-300)])
    found = _kernel_test(rng, "sequence", residuals[:, None], paces, 0.2, 0.6)
    return found._replace(p_value=float(min(2 * min(found.p_value, together), 1)))
