"""Kernel error beside tick's estimators, which are tuned with the truth in hand."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import hawkax as hx
from experiments import rivals
from experiments.synthetic import KERNELS, record

_EM_LIMIT = 100_000  # beyond this HawkesEM takes minutes a seed, and trails far behind


def trial(*, kernel: str, events: int, seed: int, with_rivals: bool = True) -> dict[str, Any]:
    """Our error given only the support, and tick's at each of its settings."""
    truth, data = KERNELS[kernel], record(kernel, events, seed)
    fit = hx.hawkes.fit(data, support=truth.window)
    tick = {}
    for support, bins in itertools.product((1.0, 1.5), (10, 20, 50)) if with_rivals else ():
        law = rivals.tick_wiener_hopf(data, support, bins)[1]
        tick[f"ConditionalLaw({support}, {bins})"] = truth.error(law)
        if events <= _EM_LIMIT:
            tick[f"EM({support}, {bins})"] = truth.error(rivals.tick_em(data, support, bins))
    return {"kernel_error": truth.error(lambda lags: fit.kernel(lags).mean), "tick": tick}


def report(rows: list[dict[str, Any]], folder: Path) -> str:
    """In each cell, our mean error over that of tick's best setting."""
    lines, ratios = [], []
    for cell, group in itertools.groupby(rows, lambda row: (row["kernel"], row["events"])):
        runs = list(group)
        if means := {name: np.mean([r["tick"][name] for r in runs]) for name in runs[0]["tick"]}:
            best = min(means, key=means.__getitem__)
            ratios.append(np.mean([r["kernel_error"] for r in runs]) / means[best])
            lines.append(f"- {cell}: {best} has {means[best]:.4f}; ratio {ratios[-1]:.2f}")
    if ratios:
        lines.append(f"- geometric mean {np.exp(np.mean(np.log(ratios))):.3f}")
    return "\n".join(lines)
