"""Write examples/quakes.csv: a simulated ETAS catalogue, with columns of the USGS export."""

from pathlib import Path

import numpy as np

from experiments import earthquakes


def text() -> str:
    """A year of earthquakes from magnitude 2.5, and some quarry blasts to be filtered out."""
    quakes = earthquakes.simulate(365, 0)
    blasts = np.arange(3.7, 365, 14)
    days = np.append(quakes.times, blasts)
    dates = np.datetime64("2013-01-01") + (days * 864e5).astype("timedelta64[ms]")
    magnitudes = 2.5 + np.append(np.asarray(quakes.marks), 0 * blasts)
    kinds = ["earthquake"] * len(quakes) + ["quarry blast"] * len(blasts)
    rows = (f"{dates[k]}Z,{magnitudes[k]:.1f},{kinds[k]}\n" for k in np.argsort(days))
    return "time,mag,type\n" + "".join(rows)


if __name__ == "__main__":
    (Path(__file__).parent.parent / "examples" / "quakes.csv").write_text(text())
