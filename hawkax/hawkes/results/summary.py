"""A fit in words and in plain values."""

import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.estimate import Estimate
from hawkax.core.summary import ending, line, one_line
from hawkax.hawkes.records.frame import Record
from hawkax.hawkes.terms.fitted import FittedPosterior, Trial

_MOST_LINKS = 25
_EXPLOSIVE = "means that the process is not stationary."
_UNDER_A_LINK = (
    "does not mean an explosion here, nor that an event has so many children on average. It says "
    "that a burst grows from the typical rate, until inhibition holds it back. A long forecast "
    "shows whether the rate stays bounded."
)
_OF_MODEL = (
    "background",
    "terms",
    "inputs",
    "periods",
    "inhibition",
    "kernel",
    "ratio",
    "dispersion",
    "weekday_factors",
)  # the other settings are the prior's


class Report(NamedTuple):
    """What there is to say of a fit."""

    method: str
    record: Record
    found: FittedPosterior
    estimates: dict[str, Estimate]


def link_chances(found: FittedPosterior) -> Float[np.ndarray, "types sources"]:
    """The method's own, or else from a normal approximation to each link's likelihood.

    That takes even odds, and a size with an exponential prior of mean 0.3.
    """
    from scipy.special import expit, log_ndtr

    if found.chances is not None:
        return found.chances.copy()
    spread = np.maximum(np.std(found.draws.links(), axis=0), 1e-12)
    score = found.centre.links() / spread - spread / 0.3
    return expit(np.log(np.sqrt(2 * np.pi) * spread / 0.3) + score**2 / 2 + log_ndtr(score))


def facts(fit: Report) -> dict[str, Any]:
    """What `describe` says, as JSON values. An infinite support is None."""
    diagnostics, support = fit.found.diagnostics, fit.found.centre.support
    r_hat = diagnostics.r_hat
    return {
        "method": fit.method,
        **asdict(fit.record),
        "types": list(fit.found.centre.frame.labels),
        "support": support if np.isfinite(support) else None,
        "estimates": {name: estimate_values(estimate) for name, estimate in fit.estimates.items()},
        "link_probability": link_chances(fit.found)[
            ... if fit.found.centre.frame.labels else (0, 0)
        ].tolist(),
        "failed_checks": list(fit.found.failed),
        "notes": list(fit.found.notes),
        "selection": [trial._asdict() for trial in fit.found.selection],
        "hyperparameters": fit.found.hyperparameters,
        "converged": diagnostics.converged,
        "steps": diagnostics.steps,
        "r_hat": r_hat if r_hat is None or np.isfinite(r_hat) else None,
        "effective_size": diagnostics.effective_size,
        "objective": {diagnostics.objective: float(diagnostics.trace[-1])},
    }


def describe(fit: Report) -> str:
    """The text of `Fit.summary`."""
    record, diagnostics, support = fit.record, fit.found.diagnostics, fit.found.centre.support
    unit = f" {record.unit}s" if record.unit else ""
    many = f" in {record.sequences:,} sequences" if record.sequences > 1 else ""
    lines = [
        f"Hawkes process, {fit.method} fit: {record.events:,} events{many} "
        f"over {record.duration:,.6g}{unit}",
        "",
        *(
            row
            for why in fit.found.failed
            for row in [*textwrap.wrap(f"A check failed. {one_line(why)}", 90), ""]
        ),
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
    chances = link_chances(fit.found)
    likely = f"{np.sum(chances > 0.5)} of {chances.size} are likelier than not"
    lines += [
        "",
        line("links", likely)
        if chances.size > 1
        else line("link probability", f"{chances[0, 0]:.3f}"),
    ]
    settings = {k: value for k, value in fit.found.hyperparameters.items() if value is not None}
    lines += [line(name, settings.pop(name)) for name in _OF_MODEL if name in settings]
    lines += [line("support", f"{support:.4g}{unit if np.isfinite(support) else ''}")]
    lines += [line(k, v) for k, v in (("time from", record.time_from), ("span", record.span)) if v]
    if record.resolution:
        lines.append(line("rounded times", f"spread within {record.resolution:.4g}{unit}"))
    lines += ending(diagnostics)
    growth = "spectral_radius" if "spectral_radius" in fit.estimates else "branching_ratio"
    if fit.estimates[growth].mean >= 1 and not fit.found.centre.frame.ratio:
        meaning = _UNDER_A_LINK if fit.found.centre.link else _EXPLOSIVE
        lines += ["", *textwrap.wrap(f"A {growth.replace('_', ' ')} of 1 or more {meaning}", 90)]
    lines += ["", *textwrap.wrap(one_line(" ".join(fit.found.notes)), 90)] * bool(fit.found.notes)
    if len(fit.found.selection) > 1:
        lines += ["", "Models tried, with their log evidence and prior:"]
        lines += map(_trial, fit.found.selection)
    if settings:
        lines += [
            "",
            "Settings of the prior and the method:",
            *map(line, settings, settings.values()),
        ]
    return "\n".join(lines)


def _trial(trial: Trial) -> str:
    reason = f" ({trial.reason})" if trial.reason else ""
    return f"{trial.score:11.1f}   {one_line(trial.model)}: {trial.outcome}{one_line(reason)}"


def estimate_values(estimate: Estimate) -> dict[str, Any]:
    """An estimate's mean, standard deviation and 90% interval, as JSON values."""
    values = np.array([estimate.mean, estimate.std, *estimate.interval(0.9)]).tolist()
    return dict(zip(("mean", "std", "lower", "upper"), values, strict=True))


def _rows(fit: Report) -> Iterator[tuple[str, dict[str, Any]]]:
    """Every estimate with its name. Of many links, only the strongest."""
    labels = [one_line(label) for label in fit.found.centre.frame.labels]
    for name, estimate in fit.estimates.items():
        row = estimate_values(estimate)
        means = np.array(row["mean"])
        cells = list(np.ndindex(means.shape))
        if len(cells) > _MOST_LINKS and means.ndim == 2:
            cells = sorted(cells, key=lambda cell: -abs(means[cell]))[:_MOST_LINKS]
            cells = [cell for cell in cells if means[cell]]
        elif len(cells) > _MOST_LINKS / 2:
            cells = sorted(cells, key=lambda cell: -means[cell])[:5]
        for cell in cells:
            words = [name.replace("_", " "), *(labels[k] for k in cell)]
            shown = f"{words[2]} -> {words[1]}" if len(cell) == 2 else " ".join(words)
            yield shown, {key: np.array(values)[cell] for key, values in row.items()}
