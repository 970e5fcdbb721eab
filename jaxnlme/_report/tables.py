"""A report's tables, as rows of text. The template escapes them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxnlme._estimation.result import Fit

_MOST_ROWS = 300
_STRONG = 0.9  # a correlation between two estimates that the data can hardly tell apart


class Cell(NamedTuple):
    text: str
    style: str = ""  # the page's classes: "number", "marked"


class Table(NamedTuple):
    header: list[Cell]
    rows: list[list[Cell]]
    total: int  # its rows before they were cut short


def cell(value: Any, marked: bool = False) -> Cell:
    if isinstance(value, bool | np.bool_):
        return Cell("yes" if value else "", "marked" * bool(value))
    if not isinstance(value, int | float | np.number):
        return Cell("" if pd.isna(value) else str(value))
    text = f"{value:,}" if isinstance(value, int | np.integer) else f"{value:.4g}"
    if 1e4 <= abs(float(value)) < 1e7:
        text = f"{value:,.0f}"
    return Cell("" if pd.isna(value) else text, "number" + " marked" * bool(marked))


def table(frame: pd.DataFrame, marked: pd.DataFrame | None = None) -> Table:
    """Its index is shown, as text, if it has a name. So are IDs, which are not amounts."""
    shown = frame.head(_MOST_ROWS)
    header, columns = [], []
    for level, name in enumerate(shown.index.names):
        if name is not None:
            header.append(Cell(str(name)))
            columns.append([Cell(str(label)) for label in shown.index.get_level_values(level)])
    for place, (name, values) in enumerate(shown.items()):
        marks = [False] * len(shown) if marked is None else marked.iloc[: len(shown), place]
        header.append(Cell(str(name), "number" * (values.dtype.kind in "iuf")))
        columns.append([cell(*pair) for pair in zip(values.tolist(), marks, strict=True)])
    return Table(header, [list(row) for row in zip(*columns, strict=True)], len(frame))


def by_observation(frame: pd.DataFrame, worst: str | None = None) -> Table:
    """In the file's order; or with the largest values of the column `worst` first."""
    if worst is not None:
        frame = frame.sort_values(worst, key=np.abs, ascending=False)
    return table(frame.set_index([name for name in ("id", "dvid") if name in frame]))


def estimates(fit: Fit) -> Table:
    found = fit.estimates
    shrinkage = pd.Series({f"omega_{name}": 100 * s for name, s in fit.shrinkage.items()})
    columns = {
        "estimate": found["estimate"],
        "SE": found["se"],
        "RSE %": (100 * found["se"] / found["estimate"].abs()).round(1),
        "95% from": found["lower"],
        "to": found["upper"],
        "shrinkage %": shrinkage.reindex(found.index).astype(float).round(0) + 0.0,
        "start": found["start"],
        "": np.select(
            [found["fixed"], found["boundary"], found["se"].isna()],
            ["fixed", "at a boundary", "not determined"],
            "",
        ),
    }
    return table(pd.DataFrame(columns).rename_axis("parameter"))


def correlations(fit: Fit) -> Table:
    below = np.tri(len(fit.correlation), k=-1, dtype=bool)
    shown = (fit.correlation.round(2) + 0.0).where(below).iloc[1:, :-1].rename_axis("")
    return table(shown, shown.abs() > _STRONG)


def subjects(fit: Fit) -> pd.DataFrame:
    """By ID: the conditional mean and SD of each eta, and the subject's log-likelihood."""
    likelihood = fit.log_likelihood
    parts = [fit.individual.add_prefix("eta_"), fit.individual_sd.add_prefix("sd_eta_")]
    own = {"log_likelihood": likelihood.by_subject, "reliable": likelihood.reliable}
    return pd.concat([*parts, pd.DataFrame(own)], axis=1).rename_axis("id")
