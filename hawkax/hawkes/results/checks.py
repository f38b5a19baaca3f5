"""Checks of a model by its residuals in rescaled time (Ogata, 1988)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points, Reports
from hawkax.hawkes.terms.fitted import FittedProcess


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """A Kolmogorov-Smirnov test that the rescaled gaps are unit exponential.

    On the events that were fitted, the p-value is conservative.

    Attributes:
        residuals: the intensity's integral between successive events.
    """

    residuals: Float[np.ndarray, " n"]
    statistic: float
    p_value: float

    def __repr__(self) -> str:
        return f"<GoodnessOfFit: KS distance {self.statistic:.3g}, p = {self.p_value:.3g}>"


class Residuals(NamedTuple):
    """Values that are unit exponential if a fit is right, and the points at which each ends."""

    values: Float[np.ndarray, " n"]
    at: Points

    def test(self) -> GoodnessOfFit:
        """Of their distribution."""
        from scipy import stats  # half a second to import, and only this needs it

        found = stats.kstest(self.values, "expon")
        return GoodnessOfFit(self.values, float(found.statistic), float(found.pvalue))

    def chance(self) -> float:
        """That test's p-value by the approximation of Stephens (1970), which is quick to import."""
        from scipy.special import kolmogorov

        count = len(self.values)
        gaps = np.sort(-np.expm1(-self.values)) - (np.arange(count) + 0.5) / count
        distance = np.abs(gaps).max() + 0.5 / count
        return float(kolmogorov((count**0.5 + 0.12 + 0.11 / count**0.5) * distance))


class Parts(NamedTuple):
    """A log-likelihood in three parts, which add up to it."""

    time: float
    type: float
    place: float


def split(total: float, process: FittedProcess, history: History, rates: np.ndarray) -> Parts:
    """`rates` are those of each scored event's type at its place."""
    scored = replace(history.scored(fading=process.fading), places=None)
    own = rates if history.places is None else process.causes(history, scored)[1]
    all_types = own if history.types is None else process.intensity(scored)
    kind, place = (float(np.sum(np.log(a / b))) for a, b in ((own, all_types), (rates, own)))
    return Parts(total - kind - place, kind, place)


def of_counts(
    process: FittedProcess,
    history: History,
    events: Events,
    start: Any,
    target: int | None,
    rng: np.random.Generator,
) -> Residuals:
    """Each bin's total by its randomised probability integral, as a unit exponential."""
    timeline, kept = history.timeline, np.ones(len(events), bool)
    if start is not None:
        kept = events.times >= events._per_sequence(start, "start")[events.sequence]
    shifts = timeline.shifts[events.sequence[kept]]
    opens, rows = np.unique(events.times[kept] + shifts, return_index=True)
    closes, first = (
        (events._ends[kept] + shifts)[rows],
        timeline.offsets[events.sequence[kept][rows]],
    )
    before, through = (np.searchsorted(timeline.times, side) for side in (opens, closes))
    counted = history.weights * (target is None or history.types is None or history.types == target)  # type: ignore[operator]
    counts = np.rint(
        np.diff(np.cumulative_sum(counted, include_initial=True)[[before, through]], axis=0)[0]
    )
    early, outer, inner = (
        process.compensator(Points(history, Queries(t, first, stop)))
        for t, stop in ((opens, before), (closes, before), (closes, through))
    )
    due = np.maximum(outer - early, 1e-300)
    own = min(np.sum(inner - outer) / max(counts.sum(), 1), 0.99)  # children within a bin
    # A negative binomial of the same mean and variance stands in for Consul's law.
    share = min((1 - own) ** 2, 1 - 1e-9)
    at = Points(history, Queries(opens, first, before))
    return _of_negative_binomials(counts, due / (1 - own) * share / (1 - share), 1 - share, at, rng)


def of_reports(process: FittedProcess, scored: Reports, rng: np.random.Generator) -> Residuals:
    """The same for overdispersed counts, one for each bin and type."""
    if not len(scored):
        raise InputError("there are no bins to check; give a longer record or an earlier start")
    excess = scored.dispersion * scored.quadrature * process.causes(scored.history, scored)[1]
    return _of_negative_binomials(
        scored.weights, 1 / scored.dispersion, excess / (1 + excess), scored, rng
    )


def _of_negative_binomials(
    counts: np.ndarray, sizes: Any, chances: Any, at: Points, rng: Any
) -> Residuals:
    from scipy import special

    above = special.betainc(counts + 1, sizes, chances)
    at_least = np.where(counts > 0, special.betainc(np.maximum(counts, 1), sizes, chances), 1)
    residuals = -np.log(np.maximum(above + rng.random(len(counts)) * (at_least - above), 1e-300))
    return Residuals(residuals, at)


def of_times(process: FittedProcess, scored: Points) -> Residuals:
    """Rescale the scored events by the compensator, and give the gaps between them.

    Rescaled sequences, and the stretches between gaps, are joined
    end to end. Dropping each one's unfinished last gap instead
    would bias short sequences towards short gaps.
    """
    timeline, (opened, closed) = (
        scored.history.timeline,
        map(process.compensator, scored.history.ends()),
    )
    before = np.cumulative_sum(closed - opened, include_initial=True)
    stretch = np.searchsorted(timeline.closes.stop[:-1], scored.queries.stop, side="right")
    # An event that opens its window was not waited for.
    waited = scored.elapsed > timeline.opens.times[stretch]
    rescaled = process.compensator(scored.take(waited)) + (before[:-1] - opened)[stretch[waited]]
    if not len(rescaled):
        raise InputError("there are no events to check; give a longer record or an earlier start")
    return Residuals(np.maximum(np.diff(rescaled, prepend=0), 0), scored.take(waited))
