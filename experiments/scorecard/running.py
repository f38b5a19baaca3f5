"""The functions that configs/scorecard.toml names."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from experiments import timing
from experiments.scorecard import comparing


def trial(*, case: str, seed: int, commit: str = "") -> dict[str, Any]:
    """One case in a fresh process, with hawkax as it is here or as it was at a git `commit`.

    The results are each measure's mean, the commonest choice, and all the "values" behind them.
    """
    arguments = ["-m", "experiments.scorecard.measuring", case, str(seed)]
    values = timing.in_fresh_python(arguments, commit)
    means = {name: float(np.mean(own)) for name, own in values.items() if name != "selected"}
    means["mean_error"] = means.pop("error")  # a run's own "error" column is for failures
    return means | {"selected": Counter(values["selected"]).most_common(1)[0][0], "values": values}


def report(rows: list[dict[str, Any]], folder: Path) -> str:
    """The run beside the committed baseline."""
    return comparing.describe(comparing.read(comparing.BASELINE), comparing.as_run(rows))
