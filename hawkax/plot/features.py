"""Figures of a Hawkes fit with types, a drifting background or places."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.results.forecast import Forecast
from hawkax.hawkes.terms.drift import Drift
from hawkax.plot.style import DATA, ESTIMATE, legend, panel, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS, _MOST_LABELLED = 120, 12


def branching_matrix(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Who triggers whom: the expected children of each type, for one event of each type."""
    if not fit.types:
        raise InputError("this fit has no event types")
    matrix, positions = fit.branching_ratio.mean, range(0, len(fit.types), 1 + len(fit.types) // 20)
    title = f"Who triggers whom: spectral radius {fit.spectral_radius.mean:.3g}"
    ax, most = panel(ax, title, "source", "target"), np.abs(matrix).max()
    colours: dict[str, Any] = {"cmap": "RdBu", "vmin": -most, "vmax": most}
    colours = colours if matrix.min() < 0 else {"cmap": "Blues", "vmin": 0}
    ax.figure.colorbar(ax.imshow(matrix, **colours), ax=ax, label="children")
    for set_ticks in (ax.set_xticks, ax.set_yticks):
        set_ticks(positions, [str(fit.types[k]) for k in positions], parse_math=False)
    for (row, column), value in np.ndenumerate(matrix if len(matrix) <= _MOST_LABELLED else []):
        colour = "white" if abs(value) > 0.6 * most else DATA
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size="small")
    return ax


def background(
    fit: Fit, *, level: float = 0.9, target: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """A background that varies, with its band: over the fitted span, or else its longest period."""
    curves = [term for term in fit._found.centre.in_time if isinstance(term, Drift)]
    if not curves:
        raise InputError("this fit's background has neither a drift nor a cycle")
    span = max((getattr(curve, "times", curve.nodes) for curve in curves), key=np.ptp)
    times = np.linspace(span[0], span[-1], 1500)
    words = fit.hyperparameters.get("background") or fit.hyperparameters["drift"]
    ax = panel(ax, f"Background: {words}", "", "rate")
    shown = time_axis(ax, fit._clock, times)
    found, label = fit.background_at(times, target=target), f"{level:.0%} band"
    ax.fill_between(shown, *found.interval(level), color=ESTIMATE, alpha=0.22, lw=0, label=label)
    ax.plot(shown, found.mean, color=ESTIMATE, lw=1, label="estimate")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def intensity_map(
    fit: Fit,
    events: Events,
    *,
    time: Any = None,
    target: Any = None,
    sequence: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The intensity over the region at one time, by default the window's end."""
    events = events.select(sequence)
    if (plane := fit._frame.plane) is None:
        raise InputError("this fit has no locations")
    time = events.end if time is None else float(events._clock.read(time, "time"))
    grid = np.meshgrid(*(np.linspace(low, high, _PIXELS) for low, high in plane.bounds))
    inside, rates = plane.holds(pixels := np.reshape(grid, (2, -1)).T), np.full(_PIXELS**2, np.nan)
    rates[inside] = fit.intensity(events, time, target=target, locations=pixels[inside])
    rates = np.maximum(rates, 1e-6 * np.nanmax(rates) + 1e-300).reshape(_PIXELS, _PIXELS)
    label = "rate per km²" if plane.geographic else "rate per unit area"
    ax = _draw_map(ax, plane, grid, rates, f"Intensity at {events._clock.describe(time)}", label)
    earlier = plane.project(events.locations[events.times <= time][-2000:])  # type: ignore[index]
    ax.plot(*plane.restore(earlier).T, ".", color=DATA, markersize=1, alpha=0.4)
    return ax


def forecast_map(
    prediction: Forecast, *, cell: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The expected count in each cell of `prediction.map(cell)`; blank where no draw reached."""
    (x, y, counts), found = prediction.map(cell), prediction._kept
    if not counts.any():
        raise InputError("no draw has an event to map; use more draws or a longer horizon")
    title = f"{prediction.mean:.3g} events"
    title += "" if found.least is None else f" of {found.least:g} or more"
    title += f" expected in {prediction.times[-1]:g} {prediction.unit or 'unit'}s"
    counts = np.where(counts > 0, counts, np.nan).T
    return _draw_map(ax, found.frame.plane, (x, y), counts, title, "events in a cell")


def _draw_map(
    ax: "Axes | None", plane: Any, grid: Any, values: np.ndarray, title: str, label: str
) -> "Axes":
    from matplotlib.colors import LogNorm

    ax = panel(ax, title, *(("longitude", "latitude") if plane.geographic else ("x", "y")))
    mesh = ax.pcolormesh(*grid, values, cmap="YlOrRd", norm=LogNorm(), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, shrink=0.8, label=label)
    width, height = plane.sides / np.diff(plane.bounds)[:, 0]
    ax.set_aspect(height / width)
    if len(plane.region) > 2:
        ax.fill(*plane.region.T, fill=False, color=DATA, lw=0.8)
    return ax
