"""Figures. Matplotlib is imported when the first one is drawn."""

from hawkax.plot.hawkes import forecast, intensity, kernel, overview, qq

__all__ = ["forecast", "intensity", "kernel", "overview", "qq"]
