"""What all figures share."""

from typing import TYPE_CHECKING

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


def legend(ax: "Axes", where: str = "best") -> None:
    """A quiet legend."""
    ax.legend(frameon=False, fontsize="small", loc=where)  # type: ignore[call-overload]
