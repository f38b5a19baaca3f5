"""Compare a run of the scorecard with its baseline. The exit status is 1 if any case is worse."""

import argparse
import sys
from pathlib import Path

from experiments.scorecard import comparing


def main(arguments: list[str]) -> int:
    """Print the comparison, or record the run in the baseline."""
    parser = argparse.ArgumentParser("python -m experiments.scorecard", description=__doc__)
    parser.add_argument("run", type=Path, help="the folder that `hawkax run` wrote")
    parser.add_argument(
        "--baseline", type=Path, default=comparing.BASELINE, help="another file, or another run"
    )
    parser.add_argument(
        "--record", action="store_true", help="put the run's cases in the baseline file"
    )
    given = parser.parse_args(arguments)
    try:
        run = comparing.read(given.run)
        if given.record:
            kept = comparing.read(given.baseline) if given.baseline.exists() else {}
            comparing.write(kept | run, given.baseline)
            return 0
        baseline = comparing.read(given.baseline)
        print(comparing.describe(baseline, run))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    return int(not comparing.is_level(baseline, run))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
