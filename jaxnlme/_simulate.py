"""`simulate`: new observations on a given design."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlme._data import DataLike, Dataset
from jaxnlme._density import each_record
from jaxnlme._errors import ModelError
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._study import Study

# Apart from the samplers' stages, so that one seed may serve both to simulate and to sample.
_STAGE = 1000


def simulate(model: Model, data: DataLike, *, seed: int = 0) -> Dataset:
    """A `Dataset` with the same design, new subjects from the population, and new observations.

    The design needs no DV column.
    """
    study = Study(model, data, seed=seed, needs_dv=False)
    rows = study.design.rows
    dv = np.full(len(rows.table), np.nan)
    for selection, values in zip(
        study.design.selections, study.by_record(_new_subject, stage=_STAGE), strict=True
    ):
        dv[selection.row] = values
    if (failed := rows.observed & ~np.isfinite(dv)).any():
        raise ModelError(
            f"The simulated value is not finite in {rows.where(np.flatnonzero(failed))}. "
            + model._structure.failure_advice()
        )
    return Dataset(rows.rebuild(np.arange(len(dv)), dv=dv))


def simulate_records(model: Model, subject: Subject, key: Array, eta: Array) -> list[Array]:
    """A new DV (records,) for each endpoint, given eta."""
    evaluated = each_record(lambda _, prediction, record: (prediction, record), model, subject, eta)
    values = []
    for index, (observation, (prediction, records)) in enumerate(
        zip(model._observations, evaluated, strict=True)
    ):
        # A key for each record's number, so that padding does not change the stream.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(
            jax.random.fold_in(key, index), jnp.arange(len(records.dv))
        )
        values.append(jax.vmap(observation.simulate)(keys, prediction, records))
    return values


def _new_subject(model: Model, subject: Subject, key: Array) -> list[Array]:
    eta_key, key = jax.random.split(key)
    return simulate_records(model, subject, key, model._prior().draw(eta_key, 1)[0][:, 0])
