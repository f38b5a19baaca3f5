"""Checks of a model by its residuals in rescaled time (Ogata, 1988)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.hawkes.model import Model
from hawkax.hawkes.process import Process
from hawkax.hawkes.timeline import Timeline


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


def goodness_of_fit(model: Model | Process, timeline: Timeline) -> GoodnessOfFit:
    """Rescale the scored events by the compensator and test the gaps.

    Rescaled sequences are joined end to end. Dropping each one's unfinished last gap instead
    would bias short sequences towards short gaps.
    """
    from scipy import stats  # half a second to import, and only this needs it

    compensator = partial(model.compensator, timeline)
    opened = compensator(timeline.opens)
    before = np.cumulative_sum(compensator(timeline.closes) - opened, include_initial=True)
    sequence = np.searchsorted(timeline.offsets, timeline.scored.stop, side="right") - 1
    # An event that opens its window was not waited for.
    waited = timeline.scored.times > timeline.opens.times[sequence]
    rescaled = compensator(timeline.scored.take(waited)) + (before[:-1] - opened)[sequence[waited]]
    if not len(rescaled):
        raise InputError("there are no events to check; give a longer record or an earlier start")
    residuals = np.maximum(np.diff(rescaled, prepend=0), 0)
    test = stats.kstest(residuals, "expon")
    return GoodnessOfFit(residuals, float(test.statistic), float(test.pvalue))


def longer_memory(model: Model, timeline: Timeline, longest: float) -> float:
    """The evidence, in standard errors, that events beyond the support still trigger.

    If they do not, the residual count in a run of events is uncorrelated with how many came
    before. This is the largest such score over a ladder of look-backs up to `longest`.
    """
    (skipped, count), total = timeline.span, timeline.holders.sum
    size = 1 + count // 32768
    ends = timeline.scored.take(slice(-skipped % size, None, size))
    same_sequence = np.diff(ends.first) == 0
    residuals = (size - np.diff(model.compensator(timeline, ends)))[same_sequence]
    begins, support = ends.take(np.flatnonzero(same_sequence)), model.kernel.knots[-1]
    near, best = timeline.reach(begins, support), 0.0
    for lag in np.geomspace(support, longest, 2 + int(np.log(longest / support)))[1:]:
        if total(np.sum(counts := near - timeline.reach(begins, lag))):
            terms = residuals * (counts - timeline.holders.mean(counts))
            score, squares = total((terms.sum(), terms @ terms))
            best = max(best, score / (np.sqrt(squares) or 1))
    return best
