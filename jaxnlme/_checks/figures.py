"""The plots of predictions, residuals and traces."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxnlme._checks.bins import bin_of
from jaxnlme._checks.canvas import BLUE, GREY, ORANGE, RED, plain, with_legend
from jaxnlme._checks.case import Case, Measured
from jaxnlme._plots.style import panels
from jaxnlme.obs._censoring import censoring_of

_MOST_POINTS = 30_000
_AXES = {
    "population": "population prediction",
    "individual": "individual prediction",
    "expected": "mean of the simulations",
}
_PHASES = {"explore": ("SAEM, exploring", GREY), "smooth": ("SAEM, smoothing", BLUE)}
_PHASES["newton"] = ("Newton steps", RED)


def records(
    case: Case,
    endpoint: Measured,
    values: dict[str, np.ndarray],
    axis: tuple[str, np.ndarray] | None = None,
) -> pd.DataFrame:
    """What a plot needs of one endpoint's records."""
    columns = {"dv": endpoint.dv, "censored": censoring_of(case.rows, endpoint.row)[0] != 0}
    return pd.DataFrame(columns | values | ({"x": axis[1][endpoint.row]} if axis else {}))


def agreement(parts: list[tuple[Measured, pd.DataFrame]]) -> Figure:
    """DV against each prediction. Discrete values show only as means of similar predictions."""
    figure, grid = panels(2 * len(parts), 2, (4.6, 3.7))
    places = iter(grid)
    for endpoint, frame in parts:
        for name, axes in zip(("population", "individual"), places, strict=False):
            what = plain(endpoint.name)
            if endpoint.kind == "events":
                axes.plot(frame["x"], frame["dv"], color="black", label="observed")
                axes.plot(frame["x"], frame[name], color=BLUE, label="expected")
                axes.set(xlabel="time at risk", ylabel=f"{what}: events so far")
                axes.set_title(_AXES[name], fontsize="medium")
                continue
            if endpoint.kind == "continuous":
                _points(axes, frame, name, "dv")
            else:
                _means(axes, frame[name], frame["dv"], errors=True)
            low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
            span = (low.min(), high.max())
            axes.plot(span, span, color=GREY, linewidth=1, linestyle="--")
            axes.set(xlim=span, ylim=span, xlabel=_AXES[name], ylabel=f"observed {what}")
    return with_legend(figure)


def profiles(parts: list[tuple[Any, Measured, pd.DataFrame, pd.DataFrame]], label: str) -> Figure:
    figure, places = panels(len(parts), 4, (2.7, 2.3))
    for axes, (subject, endpoint, points, curve) in zip(places, parts, strict=True):
        marker = "_" if curve["x"].nunique() == 1 else ""
        for name, colour, line in (("population", GREY, "--"), ("individual", BLUE, "-")):
            axes.plot(curve["x"], curve[name], line + marker, color=colour, label=_AXES[name])
        _points(axes, points, "x", "dv", colour="black")
        which = "" if endpoint.name == "dv" else f", {plain(endpoint.name)}"
        axes.set_title(f"ID {plain(subject)}{which}", fontsize="medium")
        axes.set_xlabel(plain(label))
    return with_legend(figure)


def scatter_of_residuals(
    parts: list[tuple[Measured, pd.DataFrame, str, str]], label: str
) -> Figure:
    """A row for each kind of residual: along the axis, by the prediction, and against N(0, 1)."""
    from scipy.special import ndtri

    figure, grid = panels(3 * len(parts), 3, (3.6, 2.8))
    places = iter(grid)
    for endpoint, frame, name, prediction in parts:
        title = name.upper() + ("" if endpoint.name == "dv" else f" of {plain(endpoint.name)}")
        frame = frame[np.isfinite(frame[name])]
        for x, text in {"x": plain(label), prediction: _AXES[prediction]}.items():
            axes = next(places)
            _points(axes, frame, x, name)
            _means(axes, frame[x], frame[name], errors=False)
            for level, line in ((-1.96, ":"), (0, "--"), (1.96, ":")):
                axes.axhline(level, color=GREY, linewidth=1, linestyle=line)
            axes.set(xlabel=text, ylabel=title)
        axes = next(places)
        if name == "iwres" and endpoint.kind == "discrete":
            axes.hist(frame[name], bins=30, color=BLUE)
            axes.set(xlabel=title, ylabel="observations")
            continue
        normal = ndtri((np.arange(len(frame)) + 0.5) / len(frame))
        _points(axes, frame.sort_values(name).assign(normal=normal), "normal", name)
        axes.axline((0, 0), slope=1, color=GREY, linewidth=1, linestyle="--")
        axes.set(xlabel="quantile of N(0, 1)", ylabel=title)
    return with_legend(figure)


def traces(table: pd.DataFrame, estimates: pd.DataFrame) -> Figure:
    names = [name for name in estimates.index if name in table and not estimates["fixed"][name]]
    phase, iteration = table["phase"].to_numpy(), np.arange(len(table))
    figure, grid = panels(max(len(names), 1), 4, (2.7, 2.1))
    for axes, name in zip(grid, names, strict=False):
        values, final = table[name].to_numpy(float), estimates.loc[name]
        for each, (label, colour) in _PHASES.items():
            # A phase's line starts from the point before it.
            own = (phase == each) | np.append(phase[1:] == each, False)
            if own.any():
                line = np.where(own, values, np.nan)
                axes.plot(iteration, line, color=colour, linewidth=1.2, label=label)
        shown = axes.get_ylim()
        if np.isfinite([final["lower"], final["upper"]]).all():
            band: Any = {"color": BLUE, "alpha": 0.12, "linewidth": 0, "label": "95% interval"}
            axes.axhspan(final["lower"], final["upper"], **band)
            # A very wide interval must not flatten the trace.
            room = 3 * (shown[1] - shown[0])
            axes.set_ylim(np.clip(axes.get_ylim(), shown[0] - room, shown[1] + room).tolist())
        axes.set_title(plain(name), fontsize="medium")
        axes.set_xlabel("iteration")
        axes.locator_params(axis="x", integer=True, nbins=5)
    return with_legend(figure)


def _points(axes: Axes, frame: pd.DataFrame, x: str, y: str, colour: str = BLUE) -> None:
    count = len(frame)
    if count > _MOST_POINTS:
        # More would only fill the same pixels; the extremes are what a reader looks for.
        order = frame[y].argsort().to_numpy()
        some = np.random.default_rng(0).choice(count, _MOST_POINTS, replace=False)
        frame = frame.iloc[np.unique(np.concatenate([some, order[:500], order[-500:]]))]
    style: Any = {
        "markersize": 4 if count < 1000 else 2,
        "alpha": float(np.clip(12 / np.sqrt(len(frame) + 1), 0.15, 1)),
        "markeredgewidth": 0,
        "rasterized": count > 300,
    }
    for censored, part in frame.groupby("censored"):
        look: Any = {"color": ORANGE, "label": "censored"} if censored else {"color": colour}
        axes.plot(part[x], part[y], "s" if censored else "o", **look, **style)


def _means(axes: Axes, x: pd.Series, y: pd.Series, errors: bool) -> None:
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return
    groups = pd.DataFrame({"x": x, "y": y})[known].groupby(bin_of(x[known].to_numpy(), None))
    means = groups.mean()
    if errors:
        spread, label = 1.96 * groups["y"].sem(), "mean of a bin, with its 95% interval"
        axes.errorbar(means["x"], means["y"], spread, fmt="o", color=BLUE, label=label)
    else:
        axes.plot(means["x"], means["y"], color=RED, linewidth=1.5, label="mean of a bin")
