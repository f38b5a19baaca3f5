"""The next event after each window: when it comes, and of which type."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.core.estimate import Estimate
from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.fitted import FittedProcess

_STEPS, _DRAWS = 400, 2000


@dataclass(frozen=True, eq=False)
class NextEvent:
    """By sequence, at the posterior mean.

    Attributes:
        wait: from the window's end. Its draws are of the wait itself, given that an event comes.
        type_probability: by [sequence, type], given the same; one column for a fit without types.
        probability: that any event comes, which is below 1 for a cascade.
    """

    wait: Estimate
    type_probability: Float[np.ndarray, "sequences types"]
    probability: Float[np.ndarray, " sequences"]


def next_event(
    process: FittedProcess, history: History, rate: float, rng: np.random.Generator
) -> NextEvent:
    """From the hazard of each type while nothing happens. `rate` is the fitted record's."""
    timeline, quiet = history.timeline, process.linear.mean_background().sum()
    reach = process.kernels[0][0]._reach
    far = reach + 30 / max(quiet, rate / 1000) * bool(process.backgrounds)
    near = min(1 / rate, process.nodes(far)[1]) / 100
    lags = np.unique(
        [
            *np.geomspace(near, far, _STEPS),
            *np.linspace(0, far, _STEPS),
            *np.linspace(0, reach, _STEPS // 2),
            *np.linspace(0, process.nodes(far)[-2], 4 * _STEPS * process.is_renewal),
        ]
    )
    middles, levels = (lags[1:] + lags[:-1]) / 2, (rng.permutation(_DRAWS) + 0.5) / _DRAWS
    means, draws, types, chances = [], [], [], []
    for sequence, end in enumerate(timeline.bases + timeline.lengths):
        first, stop = (np.full(len(middles), k) for k in timeline.offsets[sequence : sequence + 2])
        at = Points(history, Queries(end + middles, first, stop))
        hazards = process.by_type(at) * np.reshape(at.shares, (-1, 1))
        totals = np.maximum(hazards.sum(axis=1), 1e-300)
        running = np.cumulative_sum(totals * np.diff(lags), include_initial=True)
        shares = np.exp(-running[:-1]) * -np.expm1(-totals * np.diff(lags))
        chances.append(chance := shares.sum())
        types.append((shares / chance) @ (hazards / totals[:, None]))
        draws.append(np.interp(-np.log1p(-levels * chance), running, lags))
        means.append(shares @ middles / chance)
    table = np.transpose(draws)
    return NextEvent(
        Estimate(means, lambda part: table[:, part]), np.array(types), np.array(chances)
    )
