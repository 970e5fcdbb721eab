"""The look that all plots share."""

import io
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK, GREY = "#222222", "#777777"


class _Figure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def panels(
    count: int, columns: int, size: tuple[float, float] = (3.2, 2.4), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, row by row, each of `size` inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    inches = (max(columns * size[0], 5.5), rows * size[1] + 0.7)
    figure = _Figure(figsize=inches, layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in grid[count:]:
        axes.remove()
    for axes in grid[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid[:count]


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def plain(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(figure: Figure, handles: Mapping[str, Any]) -> None:
    """One legend under all the panels, from an artist for each label."""
    figure.legend(
        list(handles.values()),
        [plain(label) for label in handles],
        loc="outside lower center",
        ncols=min(len(handles), max(int(figure.get_figwidth() / 1.6), 2)),
        frameon=False,
    )
