"""A fit in words and in plain values."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.core.summary import ending, line

if TYPE_CHECKING:
    from hawkax.hawkes.result import Fit


def facts(fit: "Fit") -> dict[str, Any]:
    """What `describe` says, as JSON values. An infinite support is None."""
    estimates = {"background": fit.background, "branching_ratio": fit.branching_ratio}
    r_hat = fit.diagnostics.r_hat
    return {
        "method": fit.method,
        **asdict(fit.record),
        "support": fit.support if np.isfinite(fit.support) else None,
        "estimates": {
            name: dict(
                zip(
                    ("mean", "std", "lower", "upper"),
                    map(float, (estimate.mean, estimate.std, *estimate.interval(0.9))),
                    strict=True,
                )
            )
            for name, estimate in (estimates | fit.parameters).items()
        },
        "hyperparameters": fit.hyperparameters,
        "converged": fit.diagnostics.converged,
        "steps": fit.diagnostics.steps,
        "r_hat": r_hat if r_hat is None or np.isfinite(r_hat) else None,
        "effective_size": fit.diagnostics.effective_size,
        "objective": {fit.diagnostics.objective: float(fit.diagnostics.trace[-1])},
    }


def describe(fit: "Fit") -> str:
    """The text of `Fit.summary`."""
    record, diagnostics = fit.record, fit.diagnostics
    unit = f" {record.unit}s" if record.unit else ""
    many = f" in {record.sequences:,} sequences" if record.sequences > 1 else ""
    lines = [
        f"Hawkes process, {fit.method} fit: {record.events:,} events{many} "
        f"over {record.duration:,.6g}{unit}",
        "",
        f"{'':17}{'estimate':>11}{'std':>11}   90% interval",
    ]
    for name, row in facts(fit)["estimates"].items():
        if name != "background" or record.has_background:
            per = f" per {record.unit}" if name == "background" and record.unit else ""
            lines.append(
                f"{name.replace('_', ' '):17}{row['mean']:11.4g}{row['std']:11.3g}   "
                f"{row['lower']:.4g} to {row['upper']:.4g}{per}"
            )
    lines += ["", f"{'support':17}{fit.support:.4g}{unit if np.isfinite(fit.support) else ''}"]
    lines += [line(k, value) for k, value in fit.hyperparameters.items() if value is not None]
    lines += ending(diagnostics)
    if record.resolution:
        lines.append(f"{'rounded times':17}spread within {record.resolution:.4g}{unit}")
    if fit.branching_ratio.mean >= 1:
        lines += ["", "A branching ratio of 1 or more means that the process is not stationary."]
    return "\n".join(lines)
