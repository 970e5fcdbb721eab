"""One subject's draws in pairs, under the Gaussian proposal of nlme-IMH."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxnlme._data import Dataset
from jaxnlme._errors import DataError, DataWarning
from jaxnlme._laplace import Laplace, laplace
from jaxnlme._plots.draws import (
    axis_label,
    check_share,
    checked,
    draws_of,
    names_of,
    position_of,
    subject_of,
    title,
)
from jaxnlme._plots.style import COLOURS, legend, panels, plain
from jaxnlme._sampling import Posterior

_MOST_POINTS = 4000


def pairs(
    posterior: Posterior,
    subject: Any = None,
    *,
    parameters: str | Sequence[str] | None = None,
    proposal: Laplace | bool = True,
    levels: Sequence[float] = (0.5, 0.95),
) -> Figure:
    """One subject's draws of eta, each pair in a panel, with the proposal's ellipses over them.

    Draws that bend away from the ellipses, or lie in a second cloud, are what ``kernel="imh"``
    misses.

    Args:
        subject: An ID. By default the first.
        proposal: The Gaussian at the mode: a result of `laplace`, True to compute it, or False.
        levels: The share of the proposal inside each ellipse.
    """
    check_share("levels", levels)
    subject, names = subject_of(checked(posterior), subject), names_of(posterior, parameters)
    p = len(names)
    draws = draws_of(posterior, subject, names, "eta").reshape(p, -1)
    shown = draws[:, :: -(-draws.shape[1] // _MOST_POINTS)]
    gaussian = None if proposal is False else _gaussian(posterior, subject, names, proposal)

    side = 2.3 if p <= 4 else 1.5
    figure, grid = panels(p * p, p, (side + 0.2, side), sharex="col")
    handles: dict[str, Any] = {}
    for (row, column), axes in zip(np.ndindex(p, p), grid, strict=True):
        if column > row:
            axes.remove()
            continue
        axes.xaxis.set_major_locator(MaxNLocator(4))
        if row == p - 1:
            axes.set_xlabel(plain(axis_label(names[column], "eta")))
        if column == row:
            bars = axes.hist(draws[row], 50, density=True, color=COLOURS[0], alpha=0.45)[2]
            handles["draws"] = bars
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            axes.plot(*shown[[column, row]], ".", color=COLOURS[0], markersize=2, alpha=0.3)
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.set_ylabel(plain(axis_label(names[row], "eta")) if column == 0 else "")
        for curve in _outlines(*gaussian, column, row, levels) if gaussian else ():
            shares = ", ".join(f"{100 * level:g}%" for level in np.ravel(levels))
            label = "Gaussian at the mode" + f" ({shares})" * (p > 1)
            handles[label] = axes.plot(*curve, color=COLOURS[1], linewidth=1.3)[0]
    figure.suptitle(plain(title(subject, posterior)))
    legend(figure, handles)
    return figure


def _gaussian(
    posterior: Posterior, subject: Any, names: list[str], proposal: Laplace | bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the named etas."""
    if proposal is True:
        assert posterior._model is not None and posterior._rows is not None
        data = Dataset(posterior._rows.take([position_of(posterior, subject)]))
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # given by `sample`
            proposal = laplace(posterior._model, data)
    if not isinstance(proposal, Laplace):
        raise TypeError(f"`proposal` must be a result of laplace(), True or False: {proposal!r}.")
    row, columns = (
        proposal.eta.index.get_indexer([subject])[0],
        proposal.eta.columns.get_indexer(names),
    )
    if row < 0 or (columns < 0).any():
        raise DataError(f"`proposal` does not hold {', '.join(names)} for subject {subject}.")
    return proposal.eta.to_numpy()[row, columns], proposal.covariance[row][np.ix_(columns, columns)]


def _outlines(
    mean: np.ndarray, covariance: np.ndarray, x: int, y: int, levels: Sequence[float]
) -> list[np.ndarray]:
    """Curves (2, points): the density of one coordinate, or an ellipse of two for each level."""
    if x == y:
        z, sd = np.linspace(-3.5, 3.5, 101), np.sqrt(covariance[x, x])
        return [np.stack([mean[x] + sd * z, np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi))])]
    angle = np.linspace(0, 2 * np.pi, 121)
    factor = np.linalg.cholesky(covariance[np.ix_([x, y], [x, y])])
    ring = factor @ np.stack([np.cos(angle), np.sin(angle)])
    return [
        mean[[x, y], None] + np.sqrt(-2 * np.log1p(-level)) * ring for level in np.ravel(levels)
    ]
