"""What moved between two runs of the scorecard.

Both runs fit the same records, so they are compared in pairs: a measure's change is the mean of
its differences over a case's records, or over a real record's held-out blocks, and its standard
error is that of this mean.
"""

import json
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hawkax.core.summary import columns

BASELINE = Path(__file__).with_name("baseline.jsonl")
_BETTER = {"error": -1, "kernel_error": -1, "held_out": 1, "covered": 1, "kernel_covered": 1}
_RESOLUTION = 1e-3  # a steady change below this is rounding, whatever its standard error
_LEVEL = 0.9
_TIMING_NOISE = 1.5  # the ratio by which like runs differ on shared cores

Run = dict[tuple[str, int], dict[str, list[Any]]]  # each measure's values, by case and seed


class Change(NamedTuple):
    """A measure's mean in two runs, and the standard error of their difference."""

    case: str
    measure: str
    before: float
    after: float
    standard_error: float

    @property
    def has_moved(self) -> bool:
        """Whether the change reaches its standard error, as that of a single record just does."""
        return abs(self.after - self.before) > max(0.999 * self.standard_error, _RESOLUTION)

    @property
    def verdict(self) -> str:
        """ "better" or "worse" beyond two standard errors, and otherwise "moved".

        Coverage that stays at or above its level is neither.
        """
        gain = _BETTER[self.measure] * (self.after - self.before)
        is_enough = self.measure.endswith("covered") and min(self.before, self.after) >= _LEVEL
        if is_enough or abs(gain) <= max(2 * self.standard_error, _RESOLUTION):
            return "moved"
        return "better" if gain > 0 else "worse"


def read(path: Path) -> Run:
    """A run's folder, or a baseline that `write` made."""
    lines = (path / "trials.jsonl" if path.is_dir() else path).read_text().splitlines()
    trials = [json.loads(line) for line in lines]
    if not path.is_dir():
        return as_run(trials)
    latest = {(each["trial"]["case"], each["trial"]["seed"]): each for each in trials}
    return {key: each["results"].get("values", {}) for key, each in latest.items()}


def write(run: Run, path: Path) -> None:
    """Save a run as a baseline, with a line for each case and seed."""
    if failed := [case for (case, _), values in run.items() if not values]:
        raise ValueError(f"a baseline needs every case, but {failed[0]!r} failed")
    rows = (
        {"case": case, "seed": seed, "values": {k: list(map(_short, v)) for k, v in own.items()}}
        for (case, seed), own in sorted(run.items())
    )
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def as_run(rows: list[dict[str, Any]]) -> Run:
    """The run that a config's finished rows make up."""
    return {(row["case"], row["seed"]): row["values"] for row in rows}


def changes(before: Run, after: Run) -> list[Change]:
    """Of every measure of every case that both runs hold, with its seeds pooled."""
    found = []
    for case, (old, new) in _paired(before, after).items():
        for measure in (name for name in _BETTER if name in old and name in new):
            differences = np.subtract(new[measure], old[measure])
            spread = differences.std(ddof=1) if len(differences) > 1 else 0.0
            means = float(np.mean(old[measure])), float(np.mean(new[measure]))
            found.append(Change(case, measure, *means, float(spread / len(differences) ** 0.5)))
    return found


def is_level(before: Run, after: Run) -> bool:
    """Whether every case ran, some could be compared, and no measure is worse."""
    found = changes(before, after)
    return all(after.values()) and bool(found) and all(c.verdict != "worse" for c in found)


def describe(before: Run, after: Run) -> str:
    """A table of what moved beyond its standard error, then the choices and times that changed."""
    found, pairs = changes(before, after), _paired(before, after)
    moved = [change for change in found if change.has_moved]
    verdicts = Counter(change.verdict for change in moved)
    lines = [
        f"{len(moved)} of {len(found)} measures moved, in {len(pairs)} cases: "
        f"{verdicts['better']} better and {verdicts['worse']} worse beyond two standard errors."
    ]
    rows = [
        [c.case, c.measure, *(f"{x:.4f}" for x in c[2:]), c.verdict]
        for c in sorted(moved, key=lambda change: change.verdict != "worse")
    ]
    header = [["case", "measure", "before", "after", "standard error", "verdict"], ["---"] * 6]
    lines += ["", *(f"| {' | '.join(row)} |" for row in columns(header + rows)), ""] * bool(rows)
    for case, (old, new) in pairs.items():
        choices = Counter(zip(old["selected"], new["selected"], strict=True))
        lines += [
            f'- {case}: {count} of {choices.total()} chose "{now}" in place of "{then}"'
            for (then, now), count in choices.items()
            if then != now
        ]
        for name in (
            name for name in ("first", "repeat", "seconds") if name in old and name in new
        ):
            then, now = np.mean(old[name]), np.mean(new[name])
            if max(then / now, now / then) > _TIMING_NOISE:
                label = "a mean" if name == "seconds" else f"a {name}"
                lines.append(f"- {case}: {label} call takes {now:.2f} s, against {then:.2f} s")
    for (case, seed), values in after.items():
        if not values:
            lines.append(f"- {case}: failed at seed {seed}")
        elif (case, seed) not in before:
            lines.append(f"- {case}: the baseline lacks seed {seed}")
    return "\n".join(lines)


def _paired(before: Run, after: Run) -> dict[str, tuple[dict[str, list], dict[str, list]]]:
    pairs: dict[str, tuple[dict[str, list], dict[str, list]]] = {}
    for key in (key for key in sorted(after) if after[key] and before.get(key)):
        if len(before[key]["held_out"]) != len(after[key]["held_out"]):
            raise ValueError(f"{key[0]!r} has other records than its baseline; record that again")
        for pooled, run in zip(pairs.setdefault(key[0], ({}, {})), (before, after), strict=True):
            for name, values in run[key].items():
                pooled.setdefault(name, []).extend(values)
    return pairs


def _short(value: Any) -> Any:
    return round(value, 5) if isinstance(value, float) else value
