"""What counts hint at before any fit: noise, weekdays, and bins that resolve a kernel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from hawkax.hawkes.records.reporting import WEEK, CountTable, Reporting

_FEWEST_WEEKS = 3
_NOTABLE = 0.05  # the p-value below which weekdays are tried
_FACTOR_SPREADS = np.array([0.1, 0.3, 1.0])  # the prior's standard deviation is any one of these
_EVIDENT = 3.0  # standard errors
_MOST_EXCESS = 2.0  # times Poisson's variance: more than a kernel that spans bins makes in one
_SPARSE, _SLIGHT = 0.5, 0.1  # events in a bin; and excess variance, as a share of Poisson's


class Weekdays(NamedTuple):
    """A factor for each of seven bins in a row; and what choosing them costs, in nats."""

    factors: Float[np.ndarray, " 7"]
    complexity: float


def first_reporting(table: CountTable, weekdays: Weekdays | None) -> Reporting:
    """With a dispersion from the second differences of the counts, which a trend hardly moves."""
    none = np.zeros(table.counts.shape[1])
    found = Reporting(table.step, none, none, weekdays and weekdays.factors, table.starts.min())
    before = table.opening_rates(factors := found.factors(table.starts))
    counts = table.parents(factors, before) * (table.step / table.widths)[:, None]
    means = (counts[2:] + counts[1:-1] + counts[:-2]) / 3
    excess = np.sum((np.diff(counts, 2, axis=0) ** 2 / 6 - means) / (means + 1), axis=0)
    dispersion = excess / (np.sum(means**2 / (means + 1), axis=0) + 1)
    dispersion = np.maximum(dispersion, 0.1 / (counts.mean(axis=0) + 1))
    residuals = np.diff(counts, 2, axis=0) / np.sqrt(means * (1 + dispersion * means) + 1)
    repeats = max(np.sum(residuals.sum(axis=1) ** 2) / (np.sum(residuals**2) + 1e-300), 1)
    return replace(found, dispersion=dispersion, before=before, design_effect=repeats).with_lapses()


def weekdays_of(table: CountTable) -> Weekdays | None:
    """Each weekday's counts over the mean of the week about them, unless those are all alike."""
    if len(table.starts) < _FEWEST_WEEKS * WEEK or np.mean(table.widths > 1.5 * table.step) > 0.1:
        return None
    weeks = np.lib.stride_tricks.sliding_window_view(table.counts, WEEK, axis=0)
    is_known, middle = ~np.isnan(weeks), slice(WEEK // 2, -(WEEK // 2))
    is_used = (
        is_known[..., WEEK // 2]
        & (table.sequences[WEEK - 1 :] == table.sequences[: 1 - WEEK])[:, None]
    )
    days = np.rint((table.starts - table.starts.min()) / table.step).astype(int) % WEEK
    around = np.lib.stride_tricks.sliding_window_view(days, WEEK)[:, None]
    seen, factors, days = (
        np.nansum(weeks[..., WEEK // 2] * is_used, axis=1),
        np.ones(WEEK),
        days[middle],
    )
    for _ in range(1 + 4 * (not is_known.all())):  # a week with a hole needs the others' factors
        levels = np.nansum(weeks, axis=2) / (np.sum(is_known * factors[around], axis=2) + 1e-9)
        due = np.sum(levels * is_used, axis=1)
        worth = (due > 0) / np.sqrt(1 + due)  # between Poisson's weights and those of pure ratios
        totals = np.bincount(days, worth * due, WEEK)
        factors = np.where(totals > 0, np.bincount(days, worth * seen, WEEK) / (totals + 1e-300), 1)
    factors = np.maximum(factors / max(factors.mean(), 1e-300), 1e-3)
    if (spare := np.count_nonzero(due) - WEEK) < WEEK:
        return None
    variance = np.sum((worth * (seen - factors[days] * due)) ** 2) / spare + 1e-300
    information = np.bincount(days, (worth * due) ** 2, WEEK) / variance
    if fdtrc(WEEK - 1, spare, information @ (factors - 1) ** 2 / (WEEK - 1)) > _NOTABLE:
        return None
    volumes = np.log1p(np.outer(_FACTOR_SPREADS**2, information)).mean(axis=1) * (WEEK - 1)
    costs = (volumes + np.sum((factors - 1) ** 2) / _FACTOR_SPREADS**2) / 2
    return Weekdays(factors, float(np.log(len(costs)) - np.logaddexp.reduce(-costs)))


def reported(table: CountTable, weekdays: Weekdays | None) -> tuple[CountTable, int]:
    """The table as the first guess at its reporting reads it, and how many zeros that drops."""
    reporting = first_reporting(table, weekdays)
    found = table.as_reported(reporting, reporting.factors(table.starts))
    return found, int(np.isnan(found.counts).sum() - np.isnan(table.counts).sum())


def are_like_times(table: CountTable) -> bool:
    """Whether most bins are empty, and events share one no more than they share the next."""
    mean, (next_bin, _, _) = _excess_variogram(table)
    return mean < _SPARSE and next_bin < _SLIGHT * mean


def may_resolve_kernel(table: CountTable) -> bool:
    """Whether finer bins show the short lags, or the excess variance is like that at the next lags.

    Triggering that spans several bins makes a covariance which is continuous at lag 0. Noise adds
    to lag 0 alone.
    """
    if np.quantile(table.widths, 0.1) < table.step / 2:
        return True
    mean, (first, second, fifth) = _excess_variogram(table)
    if fifth - first < _EVIDENT * mean * np.sqrt(2 / len(table.starts)):  # no clustering to resolve
        return False
    return bool(first < min(max(2 * (second - first), (fifth - first) / 2), _MOST_EXCESS * mean))


def _excess_variogram(table: CountTable) -> tuple[float, list[float]]:
    """The mean total, and half its mean squared change less that, at lags of 1, 2 and 5 bins."""
    totals = np.nansum(table.counts, axis=1)
    changes = (totals[lag:] - totals[:-lag] for lag in (1, 2, 5))
    return totals.mean(), [own @ own / 2 / max(len(own), 1) - totals.mean() for own in changes]
