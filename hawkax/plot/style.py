"""What all figures share."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from hawkax.core.summary import one_line
from hawkax.hawkes.records.clock import NANOSECONDS, Clock
from hawkax.io.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ESTIMATE, REFERENCE, DATA = "#1f6fb2", "#d1492e", "#444444"


def new_figure(width: float, height: float) -> "Figure":
    """A pyplot figure, so that notebooks and `plt.show` find it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def panel(ax: "Axes | None", title: str, x: str, y: str) -> "Axes":
    """Label `ax`, or new axes."""
    ax = ax or new_figure(6, 4).add_subplot()
    ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_axis(ax: "Axes", clock: Clock, times: Float[np.ndarray, " n"]) -> np.ndarray:
    """Label the x axis for a clock, and give these times as they are to be drawn on it."""
    from matplotlib import dates

    if not isinstance(clock.origin, np.datetime64) or clock.unit is None:
        since = "" if clock.origin is None else f" since {clock.describe(0)}"
        ax.set_xlabel((f"time ({clock.unit}s)" if clock.unit else "time") + since, parse_math=False)
        return times
    ax.set_xlabel("")
    ax.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    return dates.date2num(clock.origin.astype("datetime64[us]")) + times * (
        NANOSECONDS[clock.unit] / NANOSECONDS["day"]
    )


def legend(ax: "Axes", where: str = "best") -> None:
    """A quiet legend."""
    box = ax.legend(frameon=False, fontsize="small", loc=where)  # type: ignore[call-overload]
    for text in box.get_texts():
        text.set_parse_math(False)


def write_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format of its suffix, and close it."""
    import matplotlib.pyplot as plt
    from matplotlib.text import Text

    for text in figure.findobj(Text):  # no font has a control character, and XML cannot hold one
        text.set_text("\n".join(map(one_line, text.get_text().split("\n"))))
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    plt.close(figure)


def in_units(name: str, unit: str | None) -> str:
    """The label of a length of time."""
    return f"{name} ({unit}s)" if unit else name


def per_unit(name: str, unit: str | None) -> str:
    """The label of a rate."""
    return f"{name} per {unit or 'unit of time'}"
