"""Figures. Matplotlib is imported when the first one is drawn."""

from hawkax.plot.curves import calibration, curve
from hawkax.plot.embeddings import null, pseudolikelihood, witness
from hawkax.plot.hawkes import forecast, intensity, kernel, overview, qq

__all__ = [
    "calibration",
    "curve",
    "forecast",
    "intensity",
    "kernel",
    "null",
    "overview",
    "pseudolikelihood",
    "qq",
    "witness",
]
