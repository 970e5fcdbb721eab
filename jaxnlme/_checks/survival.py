"""The visual predictive check of events: the Kaplan-Meier curve, and the mean number so far.

The device gives the cumulative hazard of each piece of follow-up for new subjects, and the host
draws their events. Pieces end at the times that are reported, so the curves are exact there but
for the order of events and dropouts inside a piece.
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from jaxnlme._checks.bands import bands
from jaxnlme._checks.case import Case, Measured
from jaxnlme._checks.follow_up import ROUNDING, FollowUp, cumulative_hazards
from jaxnlme._checks.new_rows import with_rows
from jaxnlme._checks.replicates import Replicates
from jaxnlme._errors import DataWarning
from jaxnlme._study import Study
from jaxnlme.obs import Events

_STEPS = 25


def survival(
    case: Case,
    endpoint: Measured,
    strata: tuple[np.ndarray, list[str]],
    count: int,
    interval: float,
) -> pd.DataFrame:
    """The rows of the check's table for one endpoint of events."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        curves = _Curves(case, endpoint, strata[0])
        study, ahead = curves.design()
    found = [
        curves.simulated(ahead, part[endpoint.index])
        for part in Replicates(case, [endpoint], count, study, cumulative_hazards).by_copies()
    ]
    labels = [
        {"endpoint": endpoint.name, "stratum": strata[1][stratum], "statistic": statistic}
        | {"level": "", "x": time, "x_min": time, "x_max": time}
        | {"count": int((curves.end[curves.stratum == stratum] >= time - curves.slack).sum())}
        for stratum in np.unique(curves.stratum)
        for statistic in ["event-free", "mean events"][: 1 if curves.single else 2]
        for time in curves.grid
    ]
    table = bands(labels, curves.observed(), np.hstack(found), interval)
    return table[table["count"] > 0]


class _Curves:
    """Arrays by subject hold those that have rows of this endpoint."""

    def __init__(self, case: Case, endpoint: Measured, strata: np.ndarray) -> None:
        assert isinstance(endpoint.observation, Events)
        self.case, self.endpoint, self.model = case, endpoint, endpoint.observation
        self.seen = seen = FollowUp.of(case.model, case.rows, endpoint)
        self.subjects, self.end = seen.subject[seen.last], seen.until[seen.last]
        self.stratum = strata[case.rows.starts[self.subjects]]
        self.slack = ROUNDING * self.end.max()
        self.stopped = seen.events[seen.last] > 0
        ends_there = self.stopped.any() and seen.events.sum() == self.stopped.sum()
        self.single = not self.model.repeated or bool(ends_there)
        self.visits = np.unique(seen.reported[seen.reported > 0])
        self.visits = self.visits[np.diff(self.visits, append=np.inf) > self.slack]
        self.shared_visits = self.model.interval_censored and len(self.visits) <= 2 * _STEPS
        even = np.linspace(0, self.end.max(), _STEPS + 1)[1:]
        self.grid = self.visits if self.shared_visits else even
        if self.single and self.stopped.any():
            case.note(
                endpoint,
                "Follow-up ends at the event. In the simulations it goes on, with the last "
                "covariates and no further doses, until a dropout time drawn from the data's.",
            )

    def design(self) -> tuple[Study, FollowUp]:
        """Simulating only up to each observed event would give the frail too little weight."""
        case, seen, rows = self.case, self.seen, self.case.rows
        if self.single:
            times = self.grid if self.shared_visits else self.grid[-1:]
            if self.model.interval_censored and not self.shared_visits:
                gaps = pd.Series(seen.until - seen.since).groupby(seen.pieces.row).sum()
                steps = np.ceil(self.grid[-1] / gaps[gaps > 0].median()).clip(1, 4 * _STEPS)
                times = np.linspace(0, self.grid[-1], int(steps) + 1)[1:]
            later = self.stopped[:, None] & (times > self.end[:, None] + self.slack)
            who, which = np.nonzero(later)
            last = seen.last[who]
            when = seen.pieces.stop[last] + times[which] - self.end[who]
            rows = with_rows(rows, seen.pieces.row[last], when)
        ahead = FollowUp.of(case.model, rows, self.endpoint).cut(self.grid)
        return ahead.study(case, rows, self.endpoint), ahead

    def observed(self) -> np.ndarray:
        seen = self.seen
        time, events = seen.until[:, None], seen.events[:, None]
        return self._curves(seen, time, events > 0, time, events, self.end[:, None])[:, 0]

    def simulated(self, ahead: FollowUp, hazard: np.ndarray) -> np.ndarray:
        """(statistics, copies) from the cumulative hazard of each piece (pieces, copies)."""
        random, lengths = self.case.random, (ahead.until - ahead.since)[:, None]
        # The process has no memory, so each piece draws its own wait for an event.
        with np.errstate(divide="ignore"):
            wait = random.standard_exponential(hazard.shape) / hazard
        first = ahead.since[:, None] + lengths * wait.clip(max=1)
        anywhere = ahead.since[:, None] + lengths * random.random(hazard.shape)
        if self.model.interval_censored:
            first = anywhere = ahead.reported[:, None] + 0 * hazard
        events = hazard if self.single else random.poisson(hazard)
        return self._curves(ahead, first, wait < 1, anywhere, events, self._ends(hazard.shape[1]))

    def _ends(self, copies: int) -> np.ndarray:
        """(subjects, copies) the end of follow-up, had no event stopped it."""
        ends = np.repeat(self.end[:, None], copies, axis=1)
        for stratum in np.unique(self.stratum) if self.single else ():
            own = np.flatnonzero(self.stratum == stratum)
            # The Kaplan-Meier curve of dropping out, which at a tie comes after the event.
            own = own[np.lexsort((~self.stopped[own], self.end[own]))]
            staying = np.cumprod(1 - ~self.stopped[own] / np.arange(len(own), 0, -1))
            stopped = self.stopped[own]
            level = staying[stopped, None] * self.case.random.random((stopped.sum(), copies))
            ends[own[stopped]] = self.end[own].take(np.searchsorted(-staying, -level), mode="clip")
        return ends

    def _curves(
        self,
        follow_up: FollowUp,
        first: np.ndarray,
        some: np.ndarray,
        when: np.ndarray,
        events: np.ndarray,
        ends: np.ndarray,
    ) -> np.ndarray:
        """A piece has `some` event, at `first`, and a number of `events`, at `when`."""
        place = np.searchsorted(self.subjects, follow_up.subject)
        time = np.full(ends.shape, np.inf)
        starts = np.flatnonzero(np.diff(place, prepend=-1))
        time[place[starts]] = np.minimum.reduceat(np.where(some, first, np.inf), starts)
        found, grid = [], self.grid + 3 * self.slack
        for stratum in np.unique(self.stratum):
            own = self.stratum == stratum
            found.append(kaplan_meier(time[own], ends[own] + self.slack, grid))
            if not self.single:
                pieces, order = own[place], np.sort(self.end[own]) + self.slack
                at_risk = len(order) - np.searchsorted(order, when[pieces])
                step = np.searchsorted(grid, when[pieces]).clip(max=len(grid) - 1)
                sums = np.zeros((len(grid), ends.shape[1]))
                np.add.at(sums, (step, np.arange(ends.shape[1])), events[pieces] / at_risk)
                found.append(sums.cumsum(axis=0))
        return np.vstack(found)


def kaplan_meier(event: np.ndarray, end: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(grid, copies) from the times (subjects, copies) of the event and of dropping out."""
    time, happened = np.minimum(event, end), event <= end
    order = np.lexsort((~happened, time), axis=0)
    time, happened = (np.take_along_axis(each, order, axis=0) for each in (time, happened))
    steps = 1 - happened / np.arange(len(time), 0, -1)[:, None]
    curve = np.vstack([np.ones(time.shape[1]), np.cumprod(steps, axis=0)])
    return np.take_along_axis(curve, (time <= grid[:, None, None]).sum(axis=1), axis=0)
