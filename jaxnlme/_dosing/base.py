"""What `pk.linear` and `ODE` share: from a table to the steps that they follow."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnlme._columns import Column, require_values
from jaxnlme._dosing import timeline
from jaxnlme._dosing.delivery import Adjustments
from jaxnlme._dosing.doses import BOLUS, Doses, dose_rows, read_doses
from jaxnlme._dosing.plan import Plan
from jaxnlme._dosing.reads import all_of
from jaxnlme._dosing.single import is_single, lay_out_single
from jaxnlme._errors import DataError, DataWarning, listing
from jaxnlme._records import Ragged, Selection
from jaxnlme._structure import Preparation, Structure

if TYPE_CHECKING:
    from jaxnlme._data import Rows
    from jaxnlme._layout import Layout


@dataclass(frozen=True)
class Outline:
    """What the host must know of a model. The sets hold names of parameters and columns.

    Attributes:
        adjustments: What each lag, F, duration and rate reads.
        between: What the system reads between doses.
        at_reset: What its initial state reads.
        closed: Whether a formula takes it from any step to any point.
        central: The compartment that is observed, from 0, if the user has no say in that.
        totals: As in `Plan`.
    """

    compartments: tuple[str, ...]
    adjustments: Adjustments
    between: set[str]
    at_reset: set[str]
    closed: bool
    central: int | None = None
    totals: tuple[int, ...] = ()


class Dosed(Structure):
    """A structural model that follows the dose rows."""

    @abstractmethod
    def outline(self, parameters: Collection[str], columns: Collection[str]) -> Outline:
        """Check the user's functions, and say what they read."""

    def prepare(
        self,
        rows: Rows,
        selections: Sequence[Selection],
        columns: Mapping[str, Column],
        layout: Layout,
    ) -> Preparation:
        parameters = tuple(parameter.name for parameter in layout.parameters)
        outline = self.outline(parameters, columns)
        _check_roles(rows, outline)
        _check_observed_compartments(rows, selections, outline)
        effects = {p.name: {effect.key for effect in p.effects} for p in layout.parameters}
        clocks = {key for key in outline.between & columns.keys() if columns[key].source == "time"}
        clocks = set() if outline.closed else clocks

        def changing(names: set[str], used: np.ndarray) -> dict[str, np.ndarray]:
            keys = sorted({key for name in names for key in effects.get(name, [name])})
            for key in keys:
                require_values(rows, columns[key], used)
            return {key: columns[key].values for key in keys if columns[key].varies(rows)}

        every_row = np.arange(len(rows.table))
        covariates = changing(outline.between - clocks, every_row)
        _warn_of_dialect(rows, {columns[key].source: covariates[key] for key in covariates})
        at_reset = changing(outline.at_reset, every_row[timeline.first_rows(rows) | rows.reset])
        at_dose = changing(all_of(outline.adjustments), dose_rows(rows))
        doses = read_doses(rows, outline.compartments, outline.adjustments, at_dose)

        single = outline.closed and not covariates and is_single(rows, doses)
        stops = bool(covariates) or not outline.closed
        moves, steady = False, 0
        if single:
            history, points = lay_out_single(rows, doses, selections)
        else:
            line = timeline.lay_out(rows, doses, selections, covariates, at_reset, stops)
            history, steady = _history(line, doses, len(rows.ids))
            points, moves = line.points, line.moves
        compartment = doses.dose.compartment
        plan = Plan(
            compartments=outline.compartments,
            parameters=parameters,
            dosed=tuple(np.unique(compartment).tolist()),
            infused=tuple(np.unique(compartment[doses.dose.manner != BOLUS]).tolist()),
            single=single,
            moves=moves or bool(doses.lagged.any() or doses.dose.open.any()),
            stops=stops,
            steady=steady,
            changes=bool(covariates),
            effects_change=bool(
                set().union(*effects.values()) & {*covariates, *at_reset, *at_dose}
            ),
            clocks=tuple(sorted(clocks)),
            totals=outline.totals,
        )
        # The prefix keeps these apart from columns, which points may carry as well.
        return Preparation(history, [{"dosing.point": each} for each in points], plan)  # type: ignore[dict-item]


def _history(line: timeline.Timeline, doses: Doses, n_subjects: int) -> tuple[Ragged, int]:
    """The steps by subject, and the most steady states that one of them has, rounded up."""
    arrays: dict[str, Any] = {"steps": line.steps, "doses": doses.take(line.dose)}
    history = Ragged.by_subject(line.subject, n_subjects, arrays)
    steady = np.flatnonzero(line.steps.kind == timeline.STEADY)
    if not len(steady):
        return history, 0
    # A subject's first entries say which of its steps are steady states.
    first, turn = history.starts[line.subject[steady]], line.steps.turn[steady]
    arrays["steady"] = np.zeros(len(line.subject), np.int32)
    arrays["steady"][first + turn] = steady - first
    return history, 1 << int(turn.max()).bit_length()


def _check_roles(rows: Rows, outline: Outline) -> None:
    if "time" not in rows.table:
        raise DataError(
            f"The model follows each subject through time, but {rows.source} has no time column "
            f"among {listing(rows.names(), 40)}. Name it with columns={{'time': ...}}."
        )
    if outline.closed and "amt" not in rows.table:
        raise DataError(
            f"pk.linear follows the dose rows, but {rows.source} has none: no column among "
            f"{listing(rows.names(), 40)} gives amounts (AMT) on rows of their own. Add a row for "
            "each dose, or write `predict` as a formula that takes the dose as a column."
        )


def _check_observed_compartments(
    rows: Rows, selections: Sequence[Selection], outline: Outline
) -> None:
    """In NONMEM an observation's CMT chooses what is predicted. Here it never does."""
    if "cmt" not in rows.table:
        return
    for selection in selections:
        row = selection.row[rows.observed[selection.row]]
        number = rows.table["cmt"].to_numpy()[row]
        row, number = row[number > 0], number[number > 0]
        if not len(row):
            continue
        expected = number[0] if outline.central is None else outline.central + 1
        if (other := number != expected).any():
            what = "the same output" if outline.central is None else "the central concentration"
            warnings.warn(
                f"Observations have CMT {listing(np.unique(number[other]))} "
                f"({rows.where(row[other])}), but CMT does not choose what is predicted: they get "
                f"{what}, as those with CMT {expected} do. If they measure something else, give "
                "them a DVID and an output of their own. If not, set their CMT to 0.",
                DataWarning,
                stacklevel=6,
            )
            return


def _warn_of_dialect(rows: Rows, covariates: Mapping[str, np.ndarray]) -> None:
    if rows.dialect is not None or not covariates:
        return
    time = rows.table["time"].to_numpy()
    later = np.append(False, time[1:] > time[:-1]) & ~rows.reset
    changes = {name: timeline.changed_rows(rows, each) & later for name, each in covariates.items()}
    if names := [name for name, changed in changes.items() if changed.any()]:
        where = rows.where(np.flatnonzero(np.any(list(changes.values()), axis=0)))
        warnings.warn(
            f"The model reads {listing(map(repr, names))}, which changes between rows ({where}). "
            "The later row's value rules each interval, as in NONMEM. With "
            "read_data(dialect='monolix') the earlier row's does; dialect='nonmem' confirms this "
            "reading.",
            DataWarning,
            stacklevel=6,
        )
