"""Fit a case's records and judge the fits, by public calls alone.

Run as a module, it measures one case in a process that has compiled nothing, and prints JSON.
"""

import json
import re
import sys
import time
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

import hawkax as hx
from experiments.scorecard import real, simulated
from experiments.scorecard.records import Record

CASES = simulated.CASES | real.CASES
_RECORDS_A_SEED = 1000
_REPEATED = 10.0  # seconds, above which a fit is timed once
_IMPOSSIBLE = -100.0  # nats an event
# Choices that a fit reports only in its summary.
_PHRASES = {
    "as aftershocks do": "aftershocks",
    "while it was not watched": "under way",
    "go unrecorded": "unrecorded events",
    "keep to the sites": "kept to sites",
    "its own past": "sequence effects",
}


def measure(case: str, seed: int, *, repeat: bool = True) -> dict[str, list[Any]]:
    """Each measure's values: one for each simulated record, or for each block of a real one.

    "first" and "repeat" are the seconds that the first record takes; a slow one is not repeated.
    """
    make, count = CASES[case]
    found: dict[str, list[Any]] = defaultdict(list)
    for k in range(count):
        fit, seconds = _timed_fit(record := make(seed * _RECORDS_A_SEED + k))
        found["seconds"].append(seconds)
        if repeat and not k:
            found["first"] = [seconds]
            found["repeat"] += [_timed_fit(record)[1]] if seconds < _REPEATED else []
        found["selected"].append(_selected(fit))
        found["radius"].append(float(fit.spectral_radius.mean))
        found["held_out"] += held_out_scores(fit, record)
        judged = _by_residuals(fit, record) if record.ratio is None else _by_truth(fit, record)
        for name, values in judged.items():
            found[name] += values
    return {name: values for name, values in found.items() if values}


def _timed_fit(record: Record) -> tuple[hx.hawkes.Fit, float]:
    began = time.perf_counter()
    return hx.hawkes.fit(record.fitted, **record.options), time.perf_counter() - began


def _selected(fit: hx.hawkes.Fit) -> str:
    """The background, the likely links, and any other choice that the fit made."""
    chosen, summary = fit.hyperparameters, " ".join(fit.summary().split())
    words = [re.sub(r" of period \S+( (?!times)\w+s\b)?", "", chosen["background"])]
    words += [f"{np.sum(np.asarray(fit.link_probability) > 0.5)} on"]
    words += ["inhibition"] * bool(chosen.get("inhibition"))
    return "; ".join(words + [name for phrase, name in _PHRASES.items() if phrase in summary])


def held_out_scores(fit: hx.hawkes.Fit, record: Record) -> list[float]:
    """Each block's log-likelihood over the mean count of a block, so their mean is per event.

    A block that the fit finds impossible, or refuses, gets a score far below any other.
    """
    size, scores = np.mean([block.size for block in record.blocks]), []
    for events, start, _ in record.blocks:
        try:
            scores.append(max(fit.log_likelihood(events, start=start) / size, _IMPOSSIBLE))
        except hx.InputError:
            scores.append(_IMPOSSIBLE)
    return scores


def _by_truth(fit: hx.hawkes.Fit, record: Record) -> dict[str, list[float]]:
    """The largest error in a branching ratio, and the share of 90% intervals that cover."""
    truth = np.reshape(record.ratio, np.shape((ratio := fit.branching_ratio).mean))
    found = {"error": np.abs(ratio.mean - truth).max(), "covered": _covered(ratio, truth)}
    if (kernel := record.kernel) is not None:
        lags = kernel.lags(100)
        found["kernel_error"] = kernel.error(lambda lags: fit.kernel(lags).mean)
        found["kernel_covered"] = _covered(fit.kernel(lags), kernel(lags))
    return {name: [float(value)] for name, value in found.items()}


def _by_residuals(fit: hx.hawkes.Fit, record: Record) -> dict[str, list[float]]:
    """With no truth, the held-out waits in rescaled time stand in for it.

    The error is their Kolmogorov-Smirnov distance from the unit exponential, and the coverage is
    the share of them within its central 90%.
    """
    checks = [fit.goodness_of_fit(events, start=start) for events, start, _ in record.blocks]
    inside = [np.abs(np.exp(-check.residuals) - 0.5) < 0.45 for check in checks]
    return {
        "error": [check.statistic for check in checks],
        "covered": [float(each.mean()) for each in inside],
    }


def _covered(estimate: Any, truth: np.ndarray) -> float:
    lower, upper = estimate.interval(0.9)
    return float(np.mean((lower <= truth) & (truth <= upper)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hx.HawkaxWarning)
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2])), allow_nan=False))
