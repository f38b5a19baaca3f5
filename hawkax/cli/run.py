"""`hawkax run`."""

import hashlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hawkax.cli import options as o
from hawkax.cli.output import Report, use_files_for_figures
from hawkax.core.errors import warn
from hawkax.core.summary import one_line
from hawkax.io.atomic import replacing
from hawkax.runner.cluster import Cluster


def run(
    report: Report,
    config_file: Annotated[Path, Argument(help="A TOML config.", metavar="CONFIG")],
    overrides: Annotated[
        list[str] | None, Option("--set", help="Override a key, as key=value. Repeatable.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Apply the config's [quick] table.")] = False,
    output: Annotated[Path | None, Option(help="The run's folder; by default in results/.")] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Run an experiment over a grid and seeds. Run it again to resume."""
    # Imported here so that the other commands do not wait for pydantic.
    from hawkax.runner import tables
    from hawkax.runner.config import load_config
    from hawkax.runner.functions import Reference, check_arguments, resolve
    from hawkax.runner.journal import Journal, held_alone
    from hawkax.runner.trials import find_device, run_trials

    use_files_for_figures()
    config = load_config(config_file, overrides or (), quick=quick)
    cluster = Cluster(scheduler, workers)
    if scheduler is None:
        find_device(config.device)
    check_arguments(resolve(config.experiment, config_file), config)
    experiment = Reference.of(config.experiment, config_file)
    extra_report = config.report and resolve(config.report, config_file)
    folder = output or _default_folder(config_file, overrides, quick)
    with held_alone(folder):
        records = run_trials(experiment, config, Journal(folder, config), cluster, report.progress)
    rows = [r["trial"] | r["results"] | {"error": r["error"]} for r in records]
    summary = tables.summarise(records, list(config.grid))
    tables.write_csv(rows, folder / "rows.csv")
    tables.write_csv(summary, folder / "summary.csv")
    tables.draw_summary(summary, list(config.grid), folder / "summary.png")
    text, failed = tables.as_markdown(summary), [row for row in rows if row["error"]]
    if failed:
        warn(f"{len(failed)} of {len(rows)} trials failed, first with {failed[0]['error']}")
    elif extra_report and (more := extra_report(rows, folder)):
        text += f"\n\n{more}"
    if noisy := [record["warnings"] for record in records if record["warnings"]]:
        warn(f"{len(noisy)} of {len(rows)} trials gave warnings, first: {noisy[0][0]}")
    with replacing(folder / "summary.md") as file:
        file.write(f"{text}\n".encode())
    report.add("\n".join(map(one_line, text.splitlines())), summary=summary)
    written = f"\n{len(rows)} trials, {len(failed)} failed; written to {one_line(folder)}"
    report.add(written, trials=len(rows), failed=len(failed), output=str(folder))
    report.failed = bool(failed)


def _default_folder(config_file: Path, overrides: list[str] | None, quick: bool) -> Path:
    """A folder that the same command finds again, and that a different one does not."""
    name = config_file.stem + "-quick" * quick
    if overrides:
        name += "-" + hashlib.sha256("\n".join(overrides).encode()).hexdigest()[:6]
    return Path("results") / name
