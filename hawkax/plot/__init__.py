"""Figures. Matplotlib is imported when the first one is drawn."""

from hawkax.plot.counts import branching_ratio
from hawkax.plot.curves import calibration, curve
from hawkax.plot.embeddings import null, pseudolikelihood, witness
from hawkax.plot.features import background, branching_matrix, forecast_map, intensity_map
from hawkax.plot.hawkes import backtest, forecast, intensity, kernel, overview, qq
from hawkax.plot.trials import kernels, response, trial_average

__all__ = [
    "background",
    "backtest",
    "branching_matrix",
    "branching_ratio",
    "calibration",
    "curve",
    "forecast",
    "forecast_map",
    "intensity",
    "intensity_map",
    "kernel",
    "kernels",
    "null",
    "overview",
    "pseudolikelihood",
    "qq",
    "response",
    "trial_average",
    "witness",
]
