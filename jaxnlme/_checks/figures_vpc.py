"""The plot of a visual predictive check, drawn from its table alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxnlme._checks.canvas import BLUE, ORANGE, RED, plain, with_legend
from jaxnlme._plots.style import panels

_AT_THE_START = {"event-free": 1.0, "mean events": 0.0}


def draw(table: pd.DataFrame, label: str, interval: float, corrected: bool, log: bool) -> Figure:
    """The quantiles of a stratum share a panel. Each other statistic has its own."""
    own = table["level"].where(table["statistic"] != "quantile", "")
    parts = [
        part for _, part in table.groupby(["endpoint", "stratum", "statistic", own], sort=False)
    ]
    columns = 2 if len(parts) in (2, 4) else 3
    size = {1: (7.5, 4.2), 2: (5.2, 3.7)}.get(min(columns, len(parts)), (3.6, 2.9))
    leaders: dict[Any, Axes] = {}
    figure, grid = panels(len(parts), columns, size)
    for axes, panel in zip(grid, parts, strict=True):
        endpoint, stratum, statistic, level = panel.iloc[0, :4]
        for name, line in panel.groupby("level", sort=False):
            _band(axes, line, ORANGE if name == "50%" else BLUE, interval)
        name = plain(endpoint)
        what = {
            "quantile": f"{'corrected ' * corrected}{name}: {', '.join(panel['level'].unique())}",
            "share": f"share of {name} that is {level}",
            "censored": f"share of {name} {level} the limit",
            "event-free": "share with no event",
            "mean events": "mean number of events",
        }[statistic]
        events = statistic in _AT_THE_START
        axes.set(xlabel="time at risk" if events else plain(label), ylabel=what)
        titles = [name] * (events and endpoint != "dv") + [plain(stratum)] * (stratum != "all")
        axes.set_title(", ".join(titles), fontsize="medium")
        if statistic in ("share", "censored"):
            axes.update_datalim([(panel["x"].iloc[0], 0)])
        if log and statistic == "quantile":
            axes.set_yscale("log", nonpositive="clip")
        # Strata are there to be compared.
        leader = leaders.setdefault((endpoint, statistic, level), axes)
        if leader is not axes:
            axes.sharey(leader)
            axes.autoscale(axis="y")
    return with_legend(figure)


def _band(axes: Axes, line: pd.DataFrame, colour: str, interval: float) -> None:
    names = ["x", "observed", "lower", "median", "upper"]
    values, start = line[names].to_numpy(float), _AT_THE_START.get(line["statistic"].iloc[0])
    if start is not None:
        values = np.vstack([[0, *[start] * 4], values])
    x, observed, lower, median, upper = values.T
    label = f"{100 * interval:g}% of simulations" if colour == BLUE else None
    if len(x) == 1:
        width = (line["x_max"] - line["x_min"]).iloc[0] or 1.0
        band = x + np.array([-width, width]) / 2
        lower, median, upper = (each.repeat(2) for each in (lower, median, upper))
    else:
        band = x
    axes.fill_between(band, lower, upper, color=colour, alpha=0.25, linewidth=0, label=label)
    axes.plot(band, median, "--", color=colour, linewidth=1, label=label and "their median")
    axes.plot(x, observed, "o-", color="black", linewidth=1.2, markersize=3, label="observed")
    if len(outside := line[line["outside"]]):
        axes.plot(outside["x"], outside["observed"], "D", color=RED, markersize=5, label="outside")
