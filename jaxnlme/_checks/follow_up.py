"""The time at risk of an endpoint of events, cut at the times that a check reports."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxnlme._checks.case import Case, Measured
from jaxnlme._columns import find_columns
from jaxnlme._data import Rows
from jaxnlme._density import each_record
from jaxnlme._design import Design, _rows_by_endpoint
from jaxnlme._errors import DataWarning
from jaxnlme._model import Model
from jaxnlme._records import Record, Subject
from jaxnlme._study import Study
from jaxnlme.obs import Events, Observation
from jaxnlme.obs._events import select_pieces
from jaxnlme.obs._follow_up import Pieces

ROUNDING = 1e-9  # of the longest follow-up
_STEPS = 40
_CERTAIN = 1e12  # a cumulative hazard that stands for any larger one


@dataclass(frozen=True)
class FollowUp:
    """An endpoint's pieces, (pieces,) each. Times count the subject's time at risk so far."""

    pieces: Pieces
    subject: np.ndarray
    since: np.ndarray
    until: np.ndarray
    reported: np.ndarray  # when the piece's row is observed
    events: np.ndarray  # observed at its end

    @classmethod
    def of(cls, model: Model, rows: Rows, endpoint: Measured) -> FollowUp:
        assert isinstance(endpoint.observation, Events)
        row = _rows_by_endpoint(model._layout, rows)[endpoint.index]
        pieces = endpoint.observation._pieces(rows, row, find_columns(model._layout, rows))
        subject, lengths = rows.subject[pieces.row], pieces.stop - pieces.start
        until = pd.Series(lengths).groupby(subject).cumsum()
        reported = until.groupby(pieces.row).transform("last").to_numpy()
        events = rows.table["dv"].to_numpy()[pieces.row] * pieces.closes
        return cls(pieces, subject, until.to_numpy() - lengths, until.to_numpy(), reported, events)

    @property
    def last(self) -> np.ndarray:
        """Each subject's last piece."""
        return np.flatnonzero(np.diff(self.subject, append=-1))

    def cut(self, grid: np.ndarray) -> FollowUp:
        """Without pieces that have no length, and with the others cut at the times of `grid`."""
        slack = ROUNDING * grid[-1]
        first = np.searchsorted(grid, self.since + slack)
        inside = (np.searchsorted(grid, self.until - slack) - first).clip(0)
        old = np.repeat(np.arange(len(first)), (inside + 1) * (self.until > self.since))
        number = np.arange(len(old)) - np.searchsorted(old, old)
        at = first[old] + number
        since = np.where(number > 0, grid.take(at - 1, mode="clip"), self.since[old])
        until = np.where(number < inside[old], grid.take(at, mode="clip"), self.until[old])
        pieces, origin = self.pieces, self.pieces.start[old] - self.since[old]
        start, stop = (
            np.clip(origin + t, pieces.start[old], pieces.stop[old]) for t in (since, until)
        )
        stop = np.where(number < inside[old], stop, pieces.stop[old])
        new = Pieces(start, stop, pieces.row[old], pieces.next_row[old], pieces.column_row[old])
        return FollowUp(new, self.subject[old], since, until, self.reported[old], 0 * until)

    def study(self, case: Case, rows: Rows, endpoint: Measured) -> Study:
        """In which this endpoint has a record for each piece."""
        assert isinstance(endpoint.observation, Events)
        selections = Design(case.model, rows, needs_dv=False).selections
        every, rule = np.arange(len(self.subject)), endpoint.observation._rule
        selections[endpoint.index] = select_pieces(self.pieces, every, 1, rule, self.events)
        design = Design(case.model, rows, needs_dv=False, selections=selections)
        return Study(case.model, design, seed=case.study.seed)


def events_so_far(case: Case, endpoint: Measured, eta: np.ndarray) -> pd.DataFrame:
    """By time at risk `x`: the events of all subjects, and the sums of their cumulative hazards.

    The two agree under the model, whatever ends the follow-up.
    """
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        seen = FollowUp.of(case.model, case.rows, endpoint)
        grid = np.linspace(0, seen.until.max(), _STEPS + 1)
        pieces = seen.cut(grid[1:])
        study = pieces.study(case, case.rows, endpoint)

    def so_far(time: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        step = np.searchsorted(grid, time - 2 * ROUNDING * grid[-1])
        return np.bincount(step, amounts, len(grid)).cumsum()

    events = endpoint.observation
    assert isinstance(events, Events)
    time = pieces.reported if events.interval_censored else pieces.until
    curves = {"x": grid, "dv": so_far(seen.until, seen.events)}
    for name, at in (("population", 0 * eta), ("individual", eta)):
        hazard = study.by_record(cumulative_hazards, at)[endpoint.index].astype(float)
        if events.interval_censored and not events.repeated:
            # An interval holds one event at most, however long its subject was at risk in it.
            total = pd.Series(hazard).groupby(pieces.pieces.row).transform("sum").to_numpy()
            hazard *= -np.expm1(-total) / np.maximum(total, 1e-300)
        curves[name] = so_far(time, hazard)
    return pd.DataFrame(curves)


def cumulative_hazards(model: Model, subject: Subject, key: Array, eta: Array) -> list[Array]:
    def cumulative(observation: Observation, prediction: Any, record: Record) -> Array:
        if isinstance(observation, Events) and "lengths" in record.extras:
            return jnp.minimum(observation._cumulative(prediction, record), _CERTAIN)
        return jnp.zeros_like(record.dv)

    return each_record(cumulative, model, subject, eta)
