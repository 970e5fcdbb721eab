"""Population and individual predictions, for the whole study and subject by subject."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from jaxnlme._checks import figures
from jaxnlme._checks.case import Case, Source
from jaxnlme._checks.check import Check
from jaxnlme._checks.fitted import fitted, individual_etas
from jaxnlme._checks.follow_up import events_so_far
from jaxnlme._data import DataLike, Dataset
from jaxnlme._errors import DataError, DataWarning
from jaxnlme._plots.curves import Curves
from jaxnlme.obs import Events

_NO_MEAN = "DV has no mean under this observation model, as with unordered categories; use vpc."
_TYPICAL = (
    "The population prediction is for a typical subject, and may lie far from the mean of all "
    "subjects in a good model too. Judge the population by vpc."
)
_SUBJECTS_SHOWN, _MOST_SUBJECTS, _POINTS = 12, 100, 150

Columns = dict[str, np.ndarray]


def predictions(
    source: Source, data: DataLike | None = None, *, eta: pd.DataFrame | None = None
) -> Check:
    """Each observation with its `population` (eta = 0) and `individual` prediction.

    They are on the scale of DV: a probability for binary data, a mean for counts, and for events
    the number expected since the row before.

    Args:
        source: A `Fit`, a `Posterior` or a `Model`.
        data: By default those of the result.
        eta: Random effects by ID. By default, each subject's highest mode.
    """
    case = Case(source, data)
    etas = individual_etas(case, eta)
    values = _predicted(case, etas)
    panels = []
    for each in case.without([_refusal(values[each.index]) for each in case.endpoints]):
        if each.kind == "events":
            panels.append((each, events_so_far(case, each, etas)))
        else:
            panels.append((each, figures.records(case, each, values[each.index])))
        if each.kind != "continuous" and etas.size:
            case.note(each, _TYPICAL)
    table = _table(case, values)
    return Check("Predictions", table, None, tuple(case.notes), partial(figures.agreement, panels))


def individuals(
    source: Source,
    data: DataLike | None = None,
    *,
    subjects: Iterable[int | str] | int | str | None = None,
    eta: pd.DataFrame | None = None,
) -> Check:
    """The table of `predictions` for a few subjects, and a panel with the curves of each.

    Args:
        subjects: Their IDs. By default the first 12.
        source, data, eta: As in `predictions`.
    """
    case = Case(source, data)
    chosen = case.rows.ids[:_SUBJECTS_SHOWN]
    if subjects is not None:
        chosen = Dataset(case.rows).select(subjects).ids
    if len(chosen) > _MOST_SUBJECTS:
        raise DataError(
            f"{len(chosen):,} subjects do not fit one plot: give {_MOST_SUBJECTS} at most."
        )
    if len(chosen) < len(case.rows.ids):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            case = Case(case.model, Dataset(case.rows).select(chosen))
    etas = individual_etas(case, eta)
    values = _predicted(case, etas)
    events = "Events have no curve to lay over the observations; use predictions and vpc."
    endpoints = case.without(
        [events if e.kind == "events" else _refusal(values[e.index]) for e in case.endpoints]
    )
    rows = case.rows
    label, x = case.axis(None)
    curves = _curves(case, label, etas) if label in rows.table else None
    panels = []
    for each in endpoints:
        frame = figures.records(case, each, values[each.index], (label, x))
        subject = rows.subject[each.row]
        for own in np.unique(subject):
            points = frame[subject == own]
            curve = curves[each.index][own] if curves else points
            panels.append((rows.ids[own], each, points, curve))
    draw = partial(figures.profiles, panels, label)
    return Check("Individual fits", _table(case, values), None, tuple(case.notes), draw)


def _refusal(values: Columns) -> str | None:
    return _NO_MEAN if np.isnan(values["population"]).all() else None


def _predicted(case: Case, eta: np.ndarray) -> dict[int, Columns]:
    both = {"population": fitted(case.study), "individual": fitted(case.study, eta)}
    return {
        each.index: {name: values[each.index].centre for name, values in both.items()}
        for each in case.endpoints
    }


def _table(case: Case, values: dict[int, Columns]) -> pd.DataFrame:
    """An interval between two rows of events may have several records, or none."""
    values = dict(values)
    for each in case.endpoints:
        if isinstance(events := each.observation, Events):
            sums = pd.DataFrame(values[each.index]).groupby(each.row).transform("sum", skipna=False)
            sums = -np.expm1(-sums) if events.interval_censored and not events.repeated else sums
            values[each.index] = {name: sums[name].to_numpy() for name in sums}
    return case.table(values)


def _curves(case: Case, x: str, eta: np.ndarray) -> list[list[pd.DataFrame]]:
    """By endpoint and subject: on a fine grid, if the model says what happens in between."""
    curves = Curves(case.model, case.rows, x).at(np.stack([0 * eta, eta], axis=-1), _POINTS)
    names = ["population", "individual"]
    return [[pd.DataFrame(c.values, columns=names).assign(x=c.x) for c in own] for own in curves]
