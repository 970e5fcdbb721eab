"""On the host: drawing the times of new events, and writing them into the table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxnlme._columns import Column
from jaxnlme._data.roles import DOSE_ROLES, ROLES
from jaxnlme._errors import ModelError, listing
from jaxnlme._records import Selection
from jaxnlme.obs._events import Events, expected_events, select_pieces
from jaxnlme.obs._follow_up import Pieces, periods
from jaxnlme.obs._hazard import Rule, warn_if_inaccurate

if TYPE_CHECKING:
    from jaxnlme._data import Rows

_MOST_EVENTS = 1_000_000  # of one subject
# No subject outlasts this cumulative hazard.
_CERTAIN = 100.0


class Outcome(NamedTuple):
    """What an endpoint's new events change in the table."""

    counts: np.ndarray  # (rows,) DV of the design's own rows
    dropped: np.ndarray  # the design's rows that come after a single event
    added: pd.DataFrame  # new rows: time, dv, and row, next_row and column_row as in `Pieces`


@dataclass(frozen=True)
class Timeline:
    """An endpoint's time at risk, with a record for each piece that has a length."""

    events: Events
    rows: Rows
    row: np.ndarray
    pieces: Pieces
    kept: np.ndarray
    rule: Rule

    @classmethod
    def of(
        cls, events: Events, rows: Rows, row: np.ndarray, columns: Mapping[str, Column]
    ) -> Timeline:
        pieces = events._pieces(rows, row, columns)
        # Placing an event inside a piece takes more nodes than integrating over all of it.
        rule = Rule(3 * events._rule.nodes)
        return cls(events, rows, row, pieces, np.flatnonzero(pieces.start < pieces.stop), rule)

    def selection(self) -> Selection:
        return select_pieces(self.pieces, self.kept, 1, self.rule, np.zeros(len(self.pieces.row)))

    @property
    def _lengths(self) -> np.ndarray:
        return (self.pieces.stop - self.pieces.start)[self.kept]

    def shortened(self, hazard: np.ndarray) -> Timeline:
        """With pieces cut short where a single event is long certain; itself if there are none.

        An enormous hazard late in a piece would drown the early part, where the event falls.
        """
        so_far = np.cumsum(hazard[:, :-1] * self.rule.weights, axis=1) * self._lengths[:, None]
        node = np.minimum((so_far > _CERTAIN).argmax(axis=1) + 1, self.rule.nodes - 1)
        steep = (so_far > 100 * _CERTAIN).any(axis=1) & (node < self.rule.nodes - 1)
        if self.events.repeated or not steep.any():
            return self
        stop = self.pieces.stop.copy()
        stop[self.kept[steep]] -= (self._lengths * (1 - self.rule.times[node]))[steep]
        return replace(self, pieces=replace(self.pieces, stop=stop))

    def draw(self, hazard: np.ndarray, streams: np.ndarray) -> Outcome:
        """From the hazard (records, points) of `selection`, and each subject's two key words."""
        rows, lengths = self.rows, self._lengths
        subject = rows.subject[self.pieces.row[self.kept]]
        with np.errstate(all="ignore"):
            expected = expected_events(self.rule, hazard, lengths[:, None])
        before = pd.Series(expected).groupby(subject).shift(fill_value=0.0)
        before = before.groupby(subject).cumsum(skipna=False).to_numpy()
        at_risk = np.flatnonzero(self.events.repeated | (before < _CERTAIN))
        total = np.bincount(subject[at_risk], expected[at_risk], len(rows.ids))
        self._check(total)
        error = self.rule.roughness(hazard[at_risk, :-1]) * lengths[at_risk]
        warn_if_inaccurate(rows, np.bincount(subject[at_risk], error, len(total)), total)

        owner, area = _arrivals(streams, total, self.events.repeated)
        # NumPy searches complex numbers by their real part first.
        record = at_risk[np.searchsorted((subject + 1j * before)[at_risk], owner + 1j * area) - 1]
        piece = self.kept[record]
        closing = self.pieces.row[piece]
        counts, over = np.zeros(len(rows.table)), np.full(len(rows.ids), len(rows.table))
        if not self.events.repeated:
            over[owner] = closing + self.events.interval_censored
        dropped = self.row[self.row >= over[rows.subject[self.row]]]
        if self.events.interval_censored:
            np.add.at(counts, closing, 1)
            record, piece, area = record[:0], piece[:0], area[:0]
        time = np.empty(len(record))
        for block in np.array_split(np.arange(len(record)), 1 + len(record) // 4096):
            at = record[block]
            share = self.rule.invert(hazard[at, :-1], (area[block] - before[at]) / lengths[at])
            time[block] = self.pieces.start[piece[block]] + share * lengths[at]
        opening = self._openings()
        added = [
            self._new_rows(opening, self.pieces.start[opening], 0),
            self._new_rows(piece, time),
        ]
        return Outcome(counts, dropped, pd.concat(added))

    def _check(self, total: np.ndarray) -> None:
        ids = self.rows.ids
        if not np.isfinite(total).all():
            raise ModelError(
                "The simulated hazard is negative, NaN or infinite during the follow-up of "
                f"subjects {listing(ids[~np.isfinite(total)])}. It must be a finite rate, not its "
                "logarithm, for every value that the parameters can take."
            )
        if self.events.repeated and (total > _MOST_EVENTS).any():
            raise ModelError(
                f"The simulated subjects {listing(ids[total > _MOST_EVENTS])} would have up to "
                f"{total.max():.2g} events each. Shorten the follow-up, lower the hazard or its "
                "omegas, or use obs.Events(repeated=False) if the first event ends the follow-up."
            )

    def _openings(self) -> np.ndarray:
        """Pieces that need a row to open them, since the new DVs may not show where they start."""
        if "dvid" not in self.rows.table or self.events.start is not None:
            return np.zeros(0, int)
        start, stop = self.pieces.start, self.pieces.stop
        subject = self.rows.subject[self.pieces.row]
        first = (np.diff(subject, prepend=-1) != 0) | (np.diff(start, prepend=0) < 0)
        return np.flatnonzero(first & (start < stop))

    def _new_rows(self, piece: np.ndarray, time: np.ndarray, dv: float = 1) -> pd.DataFrame:
        row, end = self.pieces.row[piece], self.pieces.next_row[piece]
        # The rows of other endpoints may stand inside a piece.
        period, first = periods(self.rows)
        clock = period + 1j * self.rows.table["time"].to_numpy()
        place = np.minimum(np.searchsorted(clock, period[row] + 1j * time, side="right"), end)
        ruling = np.maximum(self.pieces.column_row[piece] - (end - place), first[period[row]])
        return pd.DataFrame(
            {"time": time, "dv": float(dv), "row": row, "next_row": place, "column_row": ruling}
        )


def _arrivals(
    streams: np.ndarray, total: np.ndarray, repeated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A Poisson process of rate 1 up to each subject's `total`: whose each point is, and where."""
    seeds = np.ascontiguousarray(streams).view(np.uint64)
    owners, areas = [np.zeros(0, int)], [np.zeros(0)]
    active, reached, drawn = np.flatnonzero(total > 0), np.zeros(len(total)), 0
    while len(active) and (repeated or not drawn):
        # SplitMix64 by counter, so that a subject's events depend on its own stream alone.
        counters = seeds[active] + np.arange(drawn + 1, 2 * drawn + 2, dtype=np.uint64) * _GOLDEN
        bits = pd.util.hash_array(counters.ravel()).reshape(counters.shape)
        points = reached[active, None] - np.log(((bits >> 12) + 0.5) / 2**52).cumsum(axis=1)
        inside = points < total[active, None]
        owners.append(active.repeat(inside.sum(axis=1)))
        areas.append(points[inside])
        reached[active], active, drawn = points[:, -1], active[inside[:, -1]], 2 * drawn + 1
    return np.concatenate(owners), np.concatenate(areas)


_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def with_events(rows: Rows, outcomes: Sequence[Outcome]) -> Rows:
    """The table with each new row in its place, and without those after a single event."""
    added = pd.concat([outcome.added for outcome in outcomes])
    dropped = np.concatenate([outcome.dropped for outcome in outcomes])
    # One that other rows follow stays unobserved, for the sake of its covariates.
    observed = rows.observed.copy()
    observed[dropped] = False
    last = np.full(len(rows.ids), -1)
    np.maximum.at(
        last, np.delete(rows.subject, dropped), np.delete(np.arange(len(observed)), dropped)
    )
    old = np.flatnonzero(np.arange(len(observed)) <= last[rows.subject])

    def merged(of_old: np.ndarray, of_added: str | bool) -> np.ndarray:
        new = added[of_added].to_numpy() if isinstance(of_added, str) else [of_added] * len(added)
        return np.concatenate([of_old, np.asarray(new, of_old.dtype)])

    place, time = merged(old, "next_row"), merged(rows.table["time"].to_numpy()[old], "time")
    is_new = merged(np.zeros(len(old), bool), True)
    order = np.lexsort((time, ~is_new, place))
    like, ruling = merged(old, "row")[order], merged(old, "column_row")[order]
    covariates = {"occ", *(() if "amt" in rows.table else DOSE_ROLES)}
    roles = {
        role: rows.table[role].array.take(like)
        for role in ROLES
        if role in rows.table and role not in covariates
    }
    if "occ" in rows.table:
        inside = np.maximum(place - (is_new & rows.reset[place]), rows.starts[rows.subject[place]])
        roles["occ"] = rows.table["occ"].array.take(inside[order])
    observed = merged(observed[old], True)[order]
    dv = merged(rows.table["dv"].to_numpy()[old], "dv")[order]
    roles |= {"time": time[order], "dv": np.where(observed, dv, np.nan)}
    reset = merged(rows.reset[old], False)[order]
    rebuilt = rows.rebuild(ruling, **roles, observed=observed, reset=reset)
    return replace(rebuilt, lines=rows.lines[place[order]])
