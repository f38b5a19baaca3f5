"""What `Fit.update` costs beside a new fit, and how far their answers differ."""

from functools import partial

import hawkax as hx
from experiments import timing
from experiments.synthetic import record


def trial(*, events: int, growth: float, seed: int) -> dict[str, float]:
    """Repeat calls on a record that has grown by the share `growth`.

    The shift in the branching ratio is in the new fit's standard deviations.
    """
    whole = record("exp", events * (1 + growth), seed)
    old = hx.hawkes.fit(whole.until(whole.end / (1 + growth)))
    updated, new = old.update(whole), hx.hawkes.fit(whole)
    update, fit = (timing.seconds(partial(call, whole)) for call in (old.update, hx.hawkes.fit))
    shift = abs(updated.branching_ratio.mean - new.branching_ratio.mean) / new.branching_ratio.std
    return {"update": update, "fit": fit, "share": update / fit, "shift": float(shift)}
