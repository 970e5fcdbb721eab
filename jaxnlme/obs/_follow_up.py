"""On the host: when subjects are at risk, cut into pieces over which the hazard is smooth."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxnlme._columns import Column, require_values
from jaxnlme._errors import DataError, DataWarning, ModelError

if TYPE_CHECKING:
    from jaxnlme._data import Rows

# The most that the time since an origin may grow within one piece, as a factor.
_WIDEST = 1e4


@dataclass(frozen=True)
class Pieces:
    """Stretches of follow-up, by subject and time. Every array is (pieces,).

    Each of the endpoint's rows closes at least one, which has no length if no time has passed.
    """

    start: np.ndarray
    stop: np.ndarray
    row: np.ndarray  # the endpoint's next row, which reports on this piece
    next_row: np.ndarray  # the table's first row at or after its stop
    column_row: np.ndarray  # the table's row whose covariates rule it

    @property
    def closes(self) -> np.ndarray:
        """Whether it is the last piece of its row."""
        return np.diff(self.row, append=-1) != 0


def periods(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's period, and each period's first row. A new one opens when time starts again."""
    restarts = np.diff(rows.table["time"].to_numpy(), prepend=np.inf) < 0
    opens = restarts | (np.diff(rows.subject, prepend=-1) != 0)
    return np.cumsum(opens) - 1, np.flatnonzero(opens)


def cut_follow_up(
    rows: Rows,
    row: np.ndarray,
    columns: Mapping[str, Column],
    start: float | str | None,
    breaks: Sequence[float],
) -> Pieces:
    """Cut at the endpoint's rows `row`, at doses, where a column changes, and at `breaks`."""
    if "time" not in rows.table:
        raise DataError(
            f"Events need times, but {rows.source} has no such column. Name it with "
            "columns={'time': ...}."
        )
    time = rows.table["time"].to_numpy()
    period, first = periods(rows)
    begin, end = _beginnings(rows, row, period, first, columns, start), np.full(len(first), -np.inf)
    end[period[row]] = time[row]

    # NumPy sorts and searches complex numbers by their real part first.
    clock = period + 1j * time
    changes = _changes(rows, columns, first, time)
    cuts = np.concatenate(
        [
            clock[rows.reset | changes],
            _dose_times(rows, clock),
            np.add.outer(np.arange(len(first)), 1j * np.asarray(breaks, float)).ravel(),
        ]
    )
    inside = (cuts.imag > begin[cuts.real.astype(int)]) & (cuts.imag < end[cuts.real.astype(int)])
    opening = np.flatnonzero(end > begin)
    cuts = np.concatenate([cuts[inside], clock[row], opening + 1j * begin[opening]])
    cuts = _graded(_graded(cuts[cuts.imag >= begin[cuts.real.astype(int)]], begin), 0 * begin)
    cuts = np.setdiff1d(cuts[cuts.imag > begin[cuts.real.astype(int)]], clock[row])
    closing = np.concatenate([row[np.searchsorted(clock[row], cuts)], row])
    stops = np.concatenate([cuts, clock[row]])
    order = np.lexsort((stops.imag, closing))
    closing, stops = closing[order], stops[order]

    own = period[closing]
    previous = np.where(np.diff(own, prepend=-1) == 0, np.roll(stops.imag, 1), -np.inf)
    starts = np.minimum(np.maximum(previous, begin[own]), stops.imag)
    later = np.where(starts < stops.imag, np.searchsorted(clock, stops), closing)
    earlier = np.where(starts < stops.imag, np.maximum(later - 1, first[own]), closing)
    ruling = earlier if rows.dialect == "monolix" else later
    return Pieces(starts, stops.imag, closing, later, ruling)


def _graded(cuts: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """With more cuts where a long piece starts very soon after its period's `origin`.

    A hazard may be infinite there, and the nodes of such a piece would not see how near it is.
    """
    while True:
        cuts = np.unique(cuts)
        period = cuts.real.astype(int)
        since = cuts.imag - origin[period]
        wide = (np.diff(period) == 0) & (since[:-1] > 0) & (since[1:] > _WIDEST * since[:-1])
        if not wide.any():
            return cuts
        own, middle = period[1:][wide], np.sqrt(since[:-1][wide]) * np.sqrt(since[1:][wide])
        cuts = np.concatenate([cuts, own + 1j * (origin[own] + middle)])


def _beginnings(
    rows: Rows,
    row: np.ndarray,
    period: np.ndarray,
    first: np.ndarray,
    columns: Mapping[str, Column],
    start: float | str | None,
) -> np.ndarray:
    """(periods,) the time at which follow-up begins."""
    time = rows.table["time"].to_numpy()
    event = rows.table["dv"].to_numpy()[row] > 0 if "dv" in rows.table else np.zeros(len(row), bool)
    if isinstance(start, str):
        if start not in columns:
            raise ModelError(f"The start of follow-up {start!r} must be a column, not a parameter.")
        require_values(rows, columns[start], row)
        begin = columns[start].values[first]
    else:
        begin = time[first] if start is None else np.full(len(first), start)
    if (early := event & (time[row] < begin[period[row]])).any():
        raise DataError(
            f"The events in {rows.where(row[early])} come before follow-up starts "
            f"(start={start!r}). Start it earlier, or leave these rows out (MDV 1)."
        )
    if start is not None or not len(row):
        return begin

    unopened = event & (row == first[period[row]])
    if unopened.any() or (time[row] == begin[period[row]]).all():
        raise DataError(
            f"Follow-up runs from a subject's first row to its last, so there is no time at risk "
            f"before {rows.where(row[unopened] if unopened.any() else row)}. Open each subject's "
            "follow-up with a row whose DV is 0, or say when it starts: obs.Events(start=0)."
        )
    if "dvid" in rows.table:
        # Among other endpoints, this one may have opening rows of its own.
        leads, ends = (np.diff(period[row], **{side: -1}) != 0 for side in ("prepend", "append"))
        late = leads & (time[row] > begin[period[row]])
        could_open = late & ~ends & ~event
        has_own = bool((could_open == late).all())
        if has_own:
            begin[period[row[late]]] = time[row[late]]
        if could_open.any() and not (has_own and rows.dialect == "monolix"):
            warnings.warn(
                f"The first rows of the events ({rows.where(row[could_open])}) come after their "
                "subjects' first rows. Follow-up is taken to start at the "
                f"{'former' if has_own else 'latter'}. Say when it starts with "
                "obs.Events(start=...), as a time or a column.",
                DataWarning,
                stacklevel=2,
            )
    return begin


def _changes(
    rows: Rows, columns: Mapping[str, Column], first: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """(rows,) whether a column that the model reads takes a new value from this row's time on."""
    differs = np.zeros(len(time), bool)
    for column in columns.values():
        if column.source not in ("time", "amt"):
            differs[1:] |= np.abs(np.diff(column.values)) > 0
    differs[first] = False
    if rows.dialect is None and (matters := differs & (np.diff(time, prepend=0) > 0)).any():
        warnings.warn(
            f"A covariate changes between rows ({rows.where(np.flatnonzero(matters))}). The later "
            "row's value rules the hazard between them, as in NONMEM. Read the data with "
            "dialect='nonmem' to confirm this, or dialect='monolix' for the earlier row's.",
            DataWarning,
            stacklevel=2,
        )
    return differs if rows.dialect == "monolix" else np.roll(differs, -1)


def _dose_times(rows: Rows, clock: np.ndarray) -> np.ndarray:
    """When doses are given, implied ones too, and when infusions end if the table says so."""
    doses = np.flatnonzero(np.isin(rows.table["evid"].to_numpy(), (1, 4)))
    amt, rate, tinf, ii, addl = (
        rows.table[role].to_numpy()[doses] if role in rows.table else np.zeros(len(doses))
        for role in ("amt", "rate", "tinf", "ii", "addl")
    )
    if not len(doses):
        return clock[doses]
    counts = 1 + addl.astype(int)
    number = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    given = np.repeat(clock[doses], counts) + 1j * number * np.repeat(ii, counts)
    duration = np.divide(amt, rate, out=tinf.astype(float), where=rate > 0)
    return np.concatenate([given, given + 1j * np.repeat(duration, counts)])
