"""A fit in words and in plain values."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.core.estimate import Estimate
from hawkax.core.summary import ending, line, one_line

if TYPE_CHECKING:
    from hawkax.hawkes.result import Fit

_MOST_LINKS = 25


def facts(fit: "Fit") -> dict[str, Any]:
    """What `describe` says, as JSON values. An infinite support is None."""
    estimates = {"background": fit.background, "branching_ratio": fit.branching_ratio}
    estimates |= {"spectral_radius": fit.spectral_radius} if fit.types else {}
    r_hat = fit.diagnostics.r_hat
    return {
        "method": fit.method,
        **asdict(fit.record),
        "types": fit.types,
        "support": fit.support if np.isfinite(fit.support) else None,
        "estimates": {
            name: _values(estimate) for name, estimate in (estimates | fit.parameters).items()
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
    for name, row in _rows(fit):
        background = name.startswith("background")
        if not background or record.has_background:
            per = f" per {record.unit}" if background and record.unit else ""
            lines.append(
                f"{name:17}{row['mean']:11.4g}{row['std']:11.3g}   "
                f"{row['lower']:.4g} to {row['upper']:.4g}{per}"
            )
    lines += ["", line("support", f"{fit.support:.4g}{unit if np.isfinite(fit.support) else ''}")]
    lines += [line(k, value) for k, value in fit.hyperparameters.items() if value is not None]
    lines += ending(diagnostics)
    if record.resolution:
        lines.append(line("rounded times", f"spread within {record.resolution:.4g}{unit}"))
    if fit.spectral_radius.mean >= 1:
        growth = "spectral radius" if fit.types else "branching ratio"
        lines += ["", f"A {growth} of 1 or more means that the process is not stationary."]
    return "\n".join(lines)


def _values(estimate: Estimate) -> dict[str, Any]:
    values = np.array([estimate.mean, estimate.std, *estimate.interval(0.9)]).tolist()
    return dict(zip(("mean", "std", "lower", "upper"), values, strict=True))


def _rows(fit: "Fit") -> Iterator[tuple[str, dict[str, Any]]]:
    """Every estimate with its name. Of many links, only the strongest."""
    labels = [one_line(label) for label in fit.types]
    for name, row in facts(fit)["estimates"].items():
        means = np.array(row["mean"])
        cells = list(np.ndindex(means.shape))
        if len(cells) > _MOST_LINKS and means.ndim == 2:
            cells = sorted(cells, key=lambda cell: -means[cell])[:_MOST_LINKS]
        for cell in cells:
            words = [name.replace("_", " "), *(labels[k] for k in cell)]
            shown = f"{words[2]} -> {words[1]}" if len(cell) == 2 else " ".join(words)
            yield shown, {key: np.array(values)[cell] for key, values in row.items()}
