"""`hawkax fit --plot` on real files, from a cold start, with nothing tuned."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from experiments import datasets

_FLAGS = {
    "usgs_comcat_2013_raw": ["--where", "type=earthquake"],
    "seismic_cascades": ["--sequence", "cascade", "--no-background", "--end", "604800"],
}
_SCRIPT = """
import sys
from experiments.timing import peak_gigabytes
from hawkax.cli import main
status = main()
print(peak_gigabytes() or "null", file=sys.stderr)
sys.exit(status)
"""


def trial(*, data: str, seed: int) -> dict[str, Any]:
    """Seconds with an empty compilation cache and with a warm one, and peak memory."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-c", _SCRIPT, "fit", str(datasets.path_of(data).resolve())]
        command += [
            *_FLAGS.get(data, []),
            "--plot",
            f"{scratch}/fit.png",
            "--json",
            f"--seed={seed}",
        ]
        results: dict[str, Any] = {}
        for call in ("first", "repeat"):
            began = time.perf_counter()
            done = subprocess.run(
                command,
                cwd=Path(__file__).parent.parent,
                env=os.environ | {"XDG_CACHE_HOME": scratch},
                capture_output=True,
                text=True,
                check=True,
            )
            results[call] = time.perf_counter() - began
            results.setdefault("gigabytes", json.loads(done.stderr.splitlines()[-1]))
    found = json.loads(done.stdout)
    ratio = found["estimates"]["branching_ratio"]["mean"]
    return results | {"events": found["events"], "ratio": ratio, "converged": found["converged"]}
