"""Single and repeated events, from any hazard."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._columns import Column
from jaxnlme._errors import DataError, ModelError
from jaxnlme._records import Record, Selection
from jaxnlme.obs._base import Arrays, Observation, is_count
from jaxnlme.obs._counts import draw_poisson, poisson_peak
from jaxnlme.obs._follow_up import Pieces, cut_follow_up
from jaxnlme.obs._hazard import Rule
from jaxnlme.obs._special import log, log_one_minus_exp, poisson_shortfall

if TYPE_CHECKING:
    from jaxnlme._data import Rows

# A solver's error may take a hazard below 0, but by no more than this many expected events.
_ROUNDING = 1e-5


class Events(Observation):
    """Times of events. The prediction is the hazard; DV is 1 at an event, and otherwise 0.

    Follow-up runs from a subject's first row to its last row of this endpoint, so a last row
    with DV 0 is right censoring.

    Args:
        repeated: False if a subject is no longer at risk after its event. Exact times have the
            same likelihood either way, but `simulate` and interval censoring differ.
        interval_censored: Whether DV counts the events since this endpoint's row before.
        start: When follow-up starts, as a time or a column, for a table with no row that opens it.
        breaks: Times at which the hazard jumps or turns sharply. The integral is split there, as
            it always is at doses and where a covariate changes.
        nodes: How many values of the hazard each piece of the integral takes.
    """

    kind: ClassVar[str] = "events"
    repeated: bool = eqx.field(static=True)
    interval_censored: bool = eqx.field(static=True)
    start: float | str | None = eqx.field(static=True)
    breaks: tuple[float, ...] = eqx.field(static=True)
    _rule: Rule = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        repeated: bool = True,
        interval_censored: bool = False,
        start: float | str | None = None,
        breaks: Iterable[float] = (),
        nodes: int = 20,
    ) -> None:
        if not isinstance(nodes, int | np.integer) or not 8 <= nodes <= 200:
            raise ModelError(f"`nodes` must be a whole number from 8 to 200, not {nodes!r}.")
        self.repeated, self.interval_censored = bool(repeated), bool(interval_censored)
        self.start = start if isinstance(start, str | None) else _times("start", [start])[0]
        self.breaks = _times("breaks", breaks)
        self._rule = Rule(int(nodes))

    def arguments(self) -> dict[str, bool]:
        return {self.start: True} if isinstance(self.start, str) else {}

    def requirements(self, dv: np.ndarray, columns: Arrays) -> Arrays:
        if self.repeated and self.interval_censored:
            return {"a whole number of events, 0 or more": is_count(dv)}
        return {"1 (an event) or 0 (none)": (dv == 0) | (dv == 1)}

    def _cumulative(self, hazard: Array, record: Record) -> Array:
        if hazard.ndim != 1:
            raise ModelError("For obs.Events, `predict` must return one number: the hazard.")
        return expected_events(self._rule, hazard, record.extras["lengths"])

    def log_density(self, prediction: Array, record: Record) -> Array:
        cumulative, some = self._cumulative(prediction, record), record.dv > 0
        if not self.interval_censored:
            return log(jnp.where(some, prediction[-1], 1)) - cumulative
        if self.repeated:
            return record.extras["peak"] + poisson_shortfall(record.dv, cumulative)
        return jnp.where(some, log_one_minus_exp(-jnp.where(some, cumulative, 1)), -cumulative)

    def simulate(self, key: Array, prediction: Array, record: Record) -> Array:
        """How many events a subject at risk has in the time that the record covers."""
        cumulative = self._cumulative(prediction, record)
        if self.repeated:
            return draw_poisson(key, cumulative)
        return jnp.heaviside(cumulative - jax.random.exponential(key, dtype=cumulative.dtype), 0.0)

    def _pieces(self, rows: Rows, row: np.ndarray, columns: Mapping[str, Column]) -> Pieces:
        return cut_follow_up(rows, row, columns, self.start, self.breaks)

    def _select(
        self, rows: Rows, row: np.ndarray, columns: Mapping[str, Column], needs_dv: bool
    ) -> Selection:
        plain = super()._select(rows, row, columns, needs_dv)
        if not needs_dv:
            return plain
        pieces = self._pieces(rows, row, columns)
        count = rows.table["dv"].to_numpy()[pieces.row]
        instant = pieces.start == pieces.stop
        if self.interval_censored and (impossible := instant & (count > 0)).any():
            raise DataError(
                f"DV counts the events since the row before, but no time has passed at "
                f"{rows.where(pieces.row[impossible])}. Add these to the count of that row."
            )
        if not self.repeated:
            _refuse_rows_after_event(rows, row)
        kept = np.flatnonzero(~instant | (count > 0))
        # A count needs its whole interval in one record. The pieces of any other add up.
        width = 1
        if self.interval_censored and (count > 0).any():
            width = np.unique(pieces.row[count > 0], return_counts=True)[1].max()
        selection = select_pieces(pieces, kept, width, self._rule, count * pieces.closes)
        if self.interval_censored and self.repeated:
            selection.extras["peak"] = poisson_peak(selection.dv)
        return selection

    def _explain(self, prediction: np.ndarray) -> str:
        return (
            "The prediction is the hazard, not its logarithm: it must never be negative, and must "
            "be positive where there is an event."
        )


def expected_events(rule: Rule, hazard: Any, lengths: Any) -> Any:
    """(...) from records' `hazard` (..., points) and `lengths` (..., pieces); NaN if negative."""
    xp = hazard.__array_namespace__()
    at_nodes = hazard[..., :-1].reshape(*lengths.shape, rule.nodes)
    total = (lengths * rule.integral(at_nodes)).sum(axis=-1)
    negative = (lengths * rule.negative_part(at_nodes)).sum(axis=-1)
    return xp.where(negative > _ROUNDING, np.nan, xp.where(total < 0, 0, total))


def select_pieces(
    pieces: Pieces, kept: np.ndarray, width: int, rule: Rule, dv: np.ndarray
) -> Selection:
    """Records of up to `width` of the `kept` pieces of one row: their nodes, and then their end."""
    row = pieces.row[kept]
    place = np.arange(len(kept)) - np.searchsorted(row, row)
    first = np.flatnonzero(place % width == 0)
    last = np.append(first[1:], len(kept))[: len(first)] - 1
    members = first[:, None] + np.arange(width)
    real = members <= last[:, None]
    members, last = kept[np.minimum(members, last[:, None])], kept[last]
    lengths = (pieces.stop - pieces.start)[members] * real
    # Padding stays on the last node of the real piece, where the hazard is known to be finite.
    elapsed = np.where(real[..., None], rule.times, rule.times[-1])
    times = pieces.start[members, None] + (pieces.stop - pieces.start)[members, None] * elapsed
    times = times.reshape(len(last), width * rule.nodes)
    ruling = pieces.column_row.astype(np.int32)
    return Selection(
        pieces.row[last],
        dv[last],
        {"lengths": lengths},
        np.column_stack([times, pieces.stop[last]]),
        # An event meets the covariates that ruled just before it.
        np.column_stack([ruling[members].repeat(rule.nodes, axis=1), ruling[last]]),
    )


def _refuse_rows_after_event(rows: Rows, row: np.ndarray) -> None:
    after = (rows.table["dv"].to_numpy()[row[:-1]] > 0) & (np.diff(rows.subject[row]) == 0)
    if after.any():
        raise DataError(
            f"A subject's follow-up ends at its event (repeated=False), but goes on in "
            f"{rows.where(row[1:][after])}. Leave these rows out (MDV 1), or use repeated=True."
        )


def _times(name: str, values: Any) -> tuple[float, ...]:
    array = np.array(list(values) if isinstance(values, Iterable) else [values])
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ModelError(f"`{name}` takes finite times, not {values!r}.")
    return tuple(np.unique(array).astype(float).tolist())
