"""Whether the default fit predicts as well as any that an option can force, wherever it is cut."""

import warnings
from typing import Any

import numpy as np

import hawkax as hx
from experiments.scorecard import real
from experiments.scorecard.measuring import held_out_scores

FORCED: dict[str, dict[str, Any]] = {
    "constant": {"background": "constant"},
    "smooth": {"background": "smooth"},
    "inhibition": {"inhibition": True},
    "no_inhibition": {"inhibition": False},
}


def trial(*, case: str, share: float, seed: int) -> dict[str, Any]:
    """The default's held-out score, and what each option gains on it, in nats an event.

    An option that the record does not take, or that its own options contradict, is left out.
    """
    record = real.CASES[case].make(seed, share=share)

    def scored(options: dict[str, Any]) -> tuple[float, hx.hawkes.Fit]:
        with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
            fit = hx.hawkes.fit(record.fitted, **record.options, **options)
            return float(np.mean(held_out_scores(fit, record))), fit

    (default, fit), gains = scored({}), {}
    has_tried_inhibition = any(
        name in trial.model for trial in fit.selection for name in ("inhibition", "hazard")
    )
    for name, options in FORCED.items():
        if name == "no_inhibition" and not has_tried_inhibition:
            gains[name] = 0.0
        elif not options.keys() & record.options.keys():
            try:
                gains[name] = scored(options)[0] - default
            except hx.InputError:
                continue
    chosen = next(trial.model for trial in fit.selection if trial.outcome == "chosen")
    return {"default": default, "chosen": chosen, "shortfall": max(0.0, *gains.values())} | gains
