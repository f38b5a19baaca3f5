"""What `Fit.update` costs beside a new fit, and how far their answers differ."""

import time
from collections.abc import Callable

import hawkax as hx
from experiments.synthetic import record


def trial(*, events: int, growth: float, seed: int) -> dict[str, float]:
    """Repeat calls on a record that has grown by the share `growth`.

    The shift in the branching ratio is in the new fit's standard deviations.
    """
    whole = record("exp", events * (1 + growth), seed)
    old = hx.hawkes.fit(whole.until(whole.end / (1 + growth)))
    updated, update = _repeated(lambda: old.update(whole))
    new, fit = _repeated(lambda: hx.hawkes.fit(whole))
    shift = abs(updated.branching_ratio.mean - new.branching_ratio.mean) / new.branching_ratio.std
    return {"update": update, "fit": fit, "share": update / fit, "shift": float(shift)}


def _repeated(call: Callable[[], hx.hawkes.Fit]) -> tuple[hx.hawkes.Fit, float]:
    call()
    began = time.perf_counter()
    return call(), time.perf_counter() - began
