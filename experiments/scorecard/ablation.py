"""What each rule of the Hawkes fit buys: the functions that configs/ablation.toml names."""

from pathlib import Path
from typing import Any

from experiments import timing
from experiments.scorecard import comparing
from experiments.scorecard.rules import RULES

_SCRIPT = """
import json, sys, warnings
import hawkax as hx
from experiments.scorecard.measuring import measure

warnings.simplefilter("ignore", hx.HawkaxWarning)
print(json.dumps({case: measure(case, int(sys.argv[1]), repeat=False) for case in sys.argv[2:]}))
"""


def trial(*, rule: str, seed: int, commit: str = "", baseline: str = "") -> dict[str, Any]:
    """The rule's cases with it switched off, beside a `baseline` in which it is on.

    That is a folder of the scorecard's at the same seed and `commit`; by default the committed one.
    """
    file, text, replacement, cases = RULES[rule]
    edit = f"hawkax/hawkes/{file}", text, replacement
    values = timing.in_fresh_python(["-c", _SCRIPT, str(seed), *cases], commit, edit)
    before = comparing.read(Path(baseline) if baseline else comparing.BASELINE)
    moved = comparing.changes(before, {(case, seed): own for case, own in values.items()})
    verdicts = [change.verdict for change in moved if change.has_moved]
    counts = {name: verdicts.count(name) for name in ("worse", "better", "moved")}
    return counts | {"baseline": baseline, "values": values}


def report(rows: list[dict[str, Any]], folder: Path) -> str:
    """For each rule, what moved without it."""
    before, parts = comparing.read(Path(rows[0]["baseline"] or comparing.BASELINE)), []
    for rule in dict.fromkeys(row["rule"] for row in rows):
        own = [row for row in rows if row["rule"] == rule]
        after = {(case, row["seed"]): each for row in own for case, each in row["values"].items()}
        parts.append(f"## Without: {rule}\n\n{comparing.describe(before, after)}")
    return "\n\n".join(parts)
