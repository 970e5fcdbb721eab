"""How one subject's chains move and settle: traces, running quantiles, and boxplots over runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxnlme._errors import listing
from jaxnlme._plots.draws import (
    Runs,
    axis_label,
    check_share,
    checked,
    draws_of,
    labelled,
    names_of,
    subject_of,
    title,
)
from jaxnlme._plots.style import GREY, INK, colour, legend, panels, plain
from jaxnlme._sampling import Posterior
from jaxnlme._study import whole_number

_POINTS = 400  # on a running quantile's curve
_MOST_CHAINS = 8  # in a trace


def traces(
    runs: Runs,
    subject: Any = None,
    *,
    parameters: str | Sequence[str] | None = None,
    scale: str = "natural",
) -> Figure:
    """One subject's draws in order, for up to 8 chains: a row a parameter, and a column a run.

    Args:
        runs: A `Posterior`, a list of them, or a dict of them by label.
        subject: An ID. By default the first.
        scale: ``"natural"`` or ``"eta"``.
    """
    named = labelled(runs)
    first = next(iter(named.values()))
    subject, names = subject_of(first, subject), names_of(first, parameters)
    size = (max(8 / len(named), 2.8), 1.7)
    figure, grid = panels(len(names) * len(named), len(named), size, sharex="col", sharey="row")
    for column, (label, run) in enumerate(named.items()):
        own = grid[column :: len(named)]
        for axes, chains in zip(own, draws_of(run, subject, names, scale), strict=True):
            for number, chain in enumerate(chains[:_MOST_CHAINS]):
                iteration = np.arange(1, len(chain) + 1)
                axes.plot(iteration, chain, color=colour(number), linewidth=0.5, alpha=0.7)
        own[0].set_title(plain(label), fontsize="medium")
        own[-1].set_xlabel("iteration")
    for axes, name in zip(grid[:: len(named)], names, strict=True):
        axes.set_ylabel(plain(axis_label(name, scale)))
    figure.suptitle(plain(title(subject, *named.values())))
    return figure


def running_quantiles(
    runs: Runs,
    subject: Any = None,
    *,
    parameters: str | Sequence[str] | None = None,
    levels: Sequence[float] = (0.1, 0.5, 0.9),
    reference: Posterior | None = None,
    scale: str = "natural",
) -> Figure:
    """Quantiles of the draws so far, over all chains, against the iteration.

    Args:
        runs: A `Posterior`, a list of them, or a dict of them by label.
        subject: An ID. By default the first.
        reference: A long run, whose quantiles are drawn as dashed lines.
        scale: ``"natural"`` or ``"eta"``.
    """
    check_share("levels", levels)
    named = labelled(runs)
    first = next(iter(named.values()))
    subject, names = subject_of(first, subject), names_of(first, parameters)
    figure, grid = panels(len(names), 3, (3.4, 3.2))
    handles = {}
    for number, (label, run) in enumerate(named.items()):
        values = draws_of(run, subject, names, scale)
        length = values.shape[-1]
        ends = np.unique(np.geomspace(min(10, length), length, _POINTS).round().astype(int))
        curves = np.stack([np.quantile(values[..., :end], levels, axis=(1, 2)) for end in ends])
        for index, axes in enumerate(grid):
            handles[label] = axes.plot(ends, curves[..., index], color=colour(number), lw=1.1)[0]
    if reference is not None:
        for axes, values in zip(
            grid, draws_of(checked(reference), subject, names, scale), strict=True
        ):
            for value in np.quantile(values, np.ravel(levels)):
                handles["reference"] = axes.axhline(value, color=INK, linestyle="--", lw=0.8)
    for axes, name in zip(grid, names, strict=True):
        axes.set(xscale="log", xlabel="iteration", ylabel=plain(axis_label(name, scale)))
    shown = listing(f"{level:g}" for level in np.ravel(levels))
    figure.suptitle(plain(f"{title(subject, *named.values())}: running quantiles {shown}"))
    legend(figure, handles)
    return figure


def boxplots(
    runs: Runs,
    subject: Any = None,
    *,
    parameter: str | None = None,
    iterations: Sequence[int] | None = None,
    reference: Posterior | None = None,
    scale: str = "natural",
) -> Figure:
    """Where independent chains stand at a few iterations: a box over the chains of each run.

    It shows how soon a kernel forgets its start, so sample many chains from one `initial`.

    Args:
        runs: A `Posterior`, a list of them, or a dict of them by label.
        subject: An ID. By default the first.
        parameter: By default the first random one.
        iterations: Counted from 1. By default 5, 20 and the last.
        reference: A long run, whose quartiles and range are drawn behind the boxes.
        scale: ``"natural"`` or ``"eta"``.
    """
    named = labelled(runs)
    first = next(iter(named.values()))
    subject, name = subject_of(first, subject), names_of(first, parameter)[0]
    values = [draws_of(run, subject, [name], scale)[0] for run in named.values()]
    chains, length = np.min([each.shape for each in values], axis=0).tolist()
    if chains < 4:
        raise ValueError(f"A box needs at least 4 chains, not {chains}. Sample with chains=100.")
    if iterations is None:
        iterations = sorted({min(5, length), min(20, length), length})
    steps = [whole_number("iterations", each) for each in np.ravel(iterations).tolist()]
    if not steps or max(steps) > length:
        raise ValueError(f"`iterations` must lie from 1 to {length}, not {iterations!r}.")

    figure, grid = panels(len(steps), 4, (max(0.8 * len(named), 2.2), 3.2), sharey=True)
    for axes, step in zip(grid, steps, strict=True):
        boxes = axes.boxplot(
            [each[:, step - 1] for each in values],
            tick_labels=[plain(label) for label in named],
            widths=0.55,
            patch_artist=True,
            medianprops={"color": INK},
            flierprops={"markersize": 3, "markeredgecolor": GREY},
        )
        for number, box in enumerate(boxes["boxes"]):
            box.set_facecolor((colour(number), 0.65))
        axes.set_title(f"iteration {step}", fontsize="medium")
    if reference is not None:
        long = draws_of(checked(reference), subject, [name], scale)
        handles = {}
        for label, levels, style in (
            ("quartiles", (0.25, 0.5, 0.75), "--"),
            ("range", (0, 1), ":"),
        ):
            for value in np.quantile(long, levels):
                lines = [axes.axhline(value, color=GREY, linestyle=style, lw=0.9) for axes in grid]
            handles[f"the reference's {label}"] = lines[0]
        legend(figure, handles)
    low, high = grid[0].dataLim.intervaly
    if scale == "natural" and first._laws[name] == "LogNormal" and high > 4 * low > 0:
        grid[0].set_yscale("log")  # or the upper tail would flatten the boxes
        grid[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
        grid[0].yaxis.set_major_formatter("{x:g}")
        grid[0].yaxis.set_minor_formatter(NullFormatter())
    grid[0].set_ylabel(plain(axis_label(name, scale)))
    figure.suptitle(plain(f"Subject {subject}: {name} over {chains} independent chains"))
    return figure
