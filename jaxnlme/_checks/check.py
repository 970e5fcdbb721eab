"""`Check`: what every model check returns."""

from __future__ import annotations

import base64
import html
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """A model check, as a table and a plot.

    Attributes:
        title: Which check it is.
        table: All of its numbers.
        summary: A few of them for each endpoint, or None where the plot is the summary.
        notes: What was left out or treated in a special way, a sentence or two each.
    """

    title: str
    table: pd.DataFrame
    summary: pd.DataFrame | None
    notes: tuple[str, ...]
    _draw: Callable[[], Figure]

    def plot(self) -> Figure:
        """A new Matplotlib figure. Keep it with its `savefig`."""
        return self._draw()

    def _image(self) -> str:
        """The plot as the address of an image, inside which no browser runs or fetches anything."""
        import matplotlib

        svg = io.BytesIO()
        # Text stays text, so the browser finds a font for any script that ours lacks.
        style = {"svg.fonttype": "none", "svg.hashsalt": "jaxnlme"}
        with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.plot().savefig(svg, format="svg", dpi=130, metadata={"Date": None})
        compact = re.sub(rb"\n +", b"\n", svg.getvalue())
        return "data:image/svg+xml;base64," + base64.b64encode(compact).decode()

    @property
    def _shown(self) -> pd.DataFrame:
        return self.table if self.summary is None else self.summary

    def __repr__(self) -> str:
        table = self._shown.to_string(max_rows=10, float_format="{:.4g}".format)
        return "\n".join([f"{self.title} (see .table and .plot())", table, *self.notes])

    def _repr_html_(self) -> str:
        table = self._shown.to_html(max_rows=10, float_format="{:.4g}".format)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f'<img alt="{html.escape(self.title)}" src="{self._image()}">{table}{notes}'
