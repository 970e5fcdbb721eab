"""What the plots of the checks add to the style of all plots."""

from typing import Any

from matplotlib.figure import Figure

from jaxnlme._data.report import printable
from jaxnlme._plots import style

BLUE, RED, ORANGE, GREY = style.COLOURS[0], style.COLOURS[1], style.COLOURS[4], style.GREY


def plain(text: object) -> str:
    """A user's text, cut short, and without the control characters that no SVG may hold."""
    return style.plain(printable(text))


def with_legend(figure: Figure) -> Figure:
    """Each label in the panels is shown once, with markers that are not faint."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        style.legend(figure, entries)
        for handle in figure.legends[0].legend_handles:
            if handle is not None and hasattr(handle, "set_markersize"):
                handle.set(markersize=4, alpha=1)
    return figure
