"""One dose for each subject. Then every prediction is a formula, and there is no loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._dosing.compartments import Compartments
from jaxnlme._dosing.delivery import Delivery, early, into
from jaxnlme._dosing.doses import Dose, Doses
from jaxnlme._dosing.plan import Plan
from jaxnlme._dosing.timeline import first_rows, point_times, slack_at
from jaxnlme._records import Ragged, Selection

if TYPE_CHECKING:
    from jaxnlme._data import Rows


def is_single(rows: Rows, doses: Doses) -> bool:
    """Whether nobody has more than one dose, a steady state or a reset."""
    several = (np.diff(rows.subject[doses.row]) == 0).any() or doses.further.any()
    resets = (rows.reset & ~first_rows(rows)).any()
    return len(doses.row) > 0 and not (several or doses.steady.any() or resets)


def lay_out_single(
    rows: Rows, doses: Doses, selections: Sequence[Selection]
) -> tuple[Ragged, list[dict[str, np.ndarray]]]:
    """A history of one dose each, and the time from it to each point."""
    index = np.full(len(rows.ids), -1)
    index[rows.subject[doses.row]] = np.arange(len(doses.row))
    dose_row = doses.row[index]
    given_at = rows.table["time"].to_numpy()[dose_row]
    points = []
    for selection in selections:
        row, time = point_times(rows, selection)
        subject = rows.subject[row]
        elapsed = time - given_at[subject]
        given = (index[subject] >= 0) & (elapsed >= 0) & (row > dose_row[subject])
        points.append({"elapsed": np.where(given, elapsed, -1.0)})
        if doses.lagged.any():
            points[-1]["slack"] = slack_at(time)
    return Ragged(np.arange(len(index) + 1), {"doses": doses.take(index)}), points


def central_amount(
    body: Compartments, dose: Dose, delivery: Delivery, point: Mapping[str, Array], plan: Plan
) -> Array:
    time = point["elapsed"]
    arrived = time >= 0
    if "slack" in point:
        arrived = time >= early(delivery.lag, point["slack"])
        time = time - delivery.lag
    time = jnp.where(arrived, time, 0)
    amounts = into(dose, plan.dosed, delivery.bolus, plan)
    if plan.infused:
        running = jnp.where(time < delivery.length, time, delivery.length)
        rates = into(dose, plan.infused, delivery.rate, plan)
        amounts, time = dict(enumerate(body.advance(amounts, rates, running))), time - running
    amount = jnp.where(arrived, body.advance(amounts, {}, time)[body.central], 0)
    if not plan.moves:
        return amount
    return jnp.where(delivery.valid | (point["elapsed"] < 0), amount, jnp.nan)
