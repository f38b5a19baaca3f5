"""Checks of a model by its residuals in rescaled time (Ogata, 1988)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError
from hawkax.hawkes.rows.history import Points
from hawkax.hawkes.terms.process import Process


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


def goodness_of_fit(process: Process, scored: Points) -> GoodnessOfFit:
    """Rescale the scored events by the compensator and test the gaps.

    Rescaled sequences, and the stretches between gaps, are joined
    end to end. Dropping each one's unfinished last gap instead
    would bias short sequences towards short gaps.
    """
    from scipy import stats  # half a second to import, and only this needs it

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
    residuals = np.maximum(np.diff(rescaled, prepend=0), 0)
    test = stats.kstest(residuals, "expon")
    return GoodnessOfFit(residuals, float(test.statistic), float(test.pvalue))
