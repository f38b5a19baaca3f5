"""`hawkax fit --by`: a separate fit for each group of a file's rows."""

import functools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from hawkax import hawkes
from hawkax.cli.output import Report
from hawkax.cli.survey import Survey, hold_out, survey
from hawkax.core.errors import HawkaxWarning, InputError, NumericalError, warn
from hawkax.core.summary import columns, line
from hawkax.hawkes.records.events import Events
from hawkax.io.events import Group
from hawkax.runner.cluster import Cluster, Lost


class Job(NamedTuple):
    """What to do with a record: the options of `hawkes.fit`, and those of the command."""

    settings: dict[str, Any]
    horizon: float | None
    holdout: float | None
    plot: Path | None
    save: Path | None


def fit_groups(
    report: Report,
    file: Path,
    groups: list[Group],
    reading: dict[str, Any],
    job: Job,
    cluster: Cluster,
) -> None:
    """Fit every group, and write its files as it finishes. One failure stops no other group."""
    suffixes = _suffixes([group.label for group in groups])
    outputs = [[_named(path, suffix) for path in (job.plot, job.save)] for suffix in suffixes]
    for plot, save in outputs:
        report.check_outputs(plot, save)
    rows: list[dict[str, Any]] = [{"group": group.label} for group in groups]
    work, tasks = functools.partial(_fit_group, job), [group.events for group in groups]
    report.progress(f"fitting {len(groups):,} groups")
    for done, (k, outcome) in enumerate(cluster.map(work, tasks, report.progress), 1):
        values, found = ({"error": outcome.error}, None) if isinstance(outcome, Lost) else outcome
        (label, where, events), (plot, save), files = groups[k], outputs[k], Report()
        if found is not None and isinstance(events, Events):
            files.save(found.result, save, reading | {"where": where})
            found.draw(files, events, plot, f"{file.name}: {label}")
        rows[k] |= values | files.values
        report.progress(f"{done:,} of {len(groups):,} groups fitted")
    if len(errors := {row["error"] for row in rows}) == 1 and all(errors):
        raise InputError(errors.pop())  # the mistake is in the options, not in a group
    _tabulate(report, rows)
    for name, path in (("figures", job.plot), ("saved", job.save)):
        if path is not None:
            report.add(line(name, _named(path, "GROUP")))


def _fit_group(job: Job, events: Events | InputError) -> tuple[dict[str, Any], Survey | None]:
    own, found, error = Report(), None, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HawkaxWarning)
        try:
            if isinstance(events, InputError):
                raise events
            result = hawkes.fit(events, **job.settings)
            found = survey(own, result, events, job.horizon, job.settings["seed"])
            if job.holdout is not None:
                hold_out(own, events, job.holdout, job.settings)
        except (InputError, NumericalError, MemoryError) as failure:
            error = str(failure) or type(failure).__name__
    said = list(dict.fromkeys(str(warning.message) for warning in caught))
    return own.values | {"warnings": said, "error": error}, found


def _tabulate(report: Report, rows: list[dict[str, Any]]) -> None:
    lines = []
    for row in rows:
        for message in filter(None, [*row.get("warnings", ()), row["error"]]):
            warn(f"group {row['group']}: {message}")
        cells = {"group": row["group"]}
        if estimates := row.get("estimates"):
            growth = "spectral_radius" if row["types"] else "branching_ratio"
            rates, ratio = estimates["background"]["mean"], estimates[growth]
            cells["events"] = f"{row['events']:,}"
            cells["background"] = f"{sum(rates) if row['types'] else rates:.4g}"
            cells[growth.replace("_", " ")] = f"{ratio['mean']:.3f}"
            cells["90% interval"] = f"{ratio['lower']:.3f} to {ratio['upper']:.3f}"
        if "goodness_of_fit" in row:
            cells["check's p"] = f"{row['goodness_of_fit']['p_value']:.2g}"
        if "forecast" in row:
            cells["forecast"] = "{mean:,.1f} in {horizon:g}".format(**row["forecast"])
        if "held_out" in row:
            score = row["held_out"]["log_likelihood_per_event"]
            cells["held out"] = "-inf" if score is None else f"{score:.4f}"
        state = "FAILED" if row["error"] else "converged" if row["converged"] else "NOT CONVERGED"
        lines.append(cells | {"state": state})
    names = [*dict.fromkeys(name for cells in lines for name in cells if name != "state"), "state"]
    table = [names, *([cells.get(name, "") for name in names] for cells in lines)]
    failed = sum(bool(row["error"]) for row in rows)
    report.add("\n".join("  ".join(c).rstrip() for c in columns(table)), groups=rows, failed=failed)
    report.failed = failed > 0


def _suffixes(labels: list[Any]) -> list[str]:
    """Parts of file names that are safe, and distinct even where letter case is ignored."""
    suffixes: dict[str, str] = {}
    for label in labels:
        stem = suffix = re.sub(r"[^\w.-]+", "_", str(label))[:50]
        while suffix.casefold() in suffixes:
            suffix = f"{stem}~{len(suffixes)}"
        suffixes[suffix.casefold()] = suffix
    return list(suffixes.values())


def _named(path: Path | None, suffix: str) -> Path | None:
    return path and path.with_name(f"{path.stem}-{suffix}{path.suffix}")
