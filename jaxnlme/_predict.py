"""`predict`, and the check that a model is finite where every search starts."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxnlme._data import DataLike
from jaxnlme._density import predictions, record_log_densities
from jaxnlme._design import Design
from jaxnlme._endpoints import check_integrals, refuse_impossible
from jaxnlme._errors import DataError, ModelError, listing
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._study import Study


def predict(model: Model, data: DataLike, *, eta: pd.DataFrame | None = None) -> pd.DataFrame:
    """The model's prediction for each observation, in the file's order.

    Args:
        eta: Random effects by ID, such as ``laplace(model, data).eta``. By default they are 0.

    Returns:
        A table of `id`, those of `time`, `dvid` and `dv` that the data have, and `prediction`. A
        prediction that is a vector takes the columns `prediction_0`, `prediction_1` and so on.
    """
    study = Study(model, data, needs_dv=False)
    values = study.by_record(_predictions, etas_by_subject(study, eta))
    columns = []
    for value in values:
        width = int(np.prod(value.shape[1:]))
        names = ["prediction"] if value.ndim == 1 else [f"prediction_{i}" for i in range(width)]
        columns.append(dict(zip(names, value.reshape(len(value), width).T, strict=True)))
    return record_table(study.design, columns)


def record_table(design: Design, columns: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    """A row for each observation in the file's order, from each endpoint's values by record."""
    rows = design.rows
    parts = [
        pd.DataFrame(values, index=selection.row)[rows.observed[selection.row]]
        for selection, values in zip(design.selections, columns, strict=True)
    ]
    values = pd.concat(parts).sort_index(kind="stable")
    values = values[~values.index.duplicated(keep="last")]
    values = values.iloc[np.argsort(rows.lines[values.index], kind="stable")]
    row = values.index.to_numpy()
    roles = rows.table[[role for role in ("time", "dvid", "dv") if role in rows.table]].iloc[row]
    roles.insert(0, "id", rows.ids[rows.subject[row]])
    return pd.concat([roles, values], axis=1).reset_index(drop=True)


def etas_by_subject(study: Study, eta: pd.DataFrame | None, name: str = "eta") -> np.ndarray:
    """(subjects, p) from a user's table of eta by ID; zeros for None."""
    names = study.model._layout.random_names
    if eta is None:
        return np.zeros((len(study), len(names)))
    if isinstance(eta, pd.DataFrame) and eta.index.is_unique:
        values = eta.reindex(index=study.ids, columns=names).to_numpy(dtype=float)
        if np.isfinite(values).all():
            return values
    raise DataError(
        f"`{name}` must be a DataFrame with a row for each ID ({listing(study.ids)}) and a finite "
        f"value in each of the columns {', '.join(names)}, as laplace(model, data).eta is."
    )


def check_start(study: Study) -> None:
    """Refuse a model whose density is not finite at the typical values, and say where."""
    if study.map(_is_finite).all():
        check_integrals(study)
        return
    refuse_impossible(study)
    zeros = etas_by_subject(study, None)
    rows = study.design.rows
    for selection, observation, prediction, density in zip(
        study.design.selections,
        study.model._observations,
        study.by_record(_predictions, zeros),
        study.by_record(_log_densities, zeros),
        strict=True,
    ):
        bad = ~np.isfinite(density)
        if not bad.any():
            continue
        subjects = listing(rows.ids[np.unique(rows.subject[selection.row[bad]])])
        where = f"for subjects {subjects} ({rows.where(selection.row[bad])})"
        if np.isfinite(prediction[bad]).all():
            raise ModelError(
                f"The observations have no finite density at the typical values {where}. "
                + observation._explain(prediction[bad])
            )
        raise ModelError(
            f"The prediction is NaN or infinite at the typical values {where}. "
            + study.model._structure.failure_advice()
        )


def _predictions(model: Model, subject: Subject, key: Array, eta: Array) -> list[Array]:
    return predictions(model, subject, eta)


def _log_densities(model: Model, subject: Subject, key: Array, eta: Array) -> list[Array]:
    return record_log_densities(model, subject, eta)


def _is_finite(model: Model, subject: Subject, key: Array) -> Array:
    terms = record_log_densities(model, subject, model._prior().mean)
    return jnp.isfinite(sum(each.sum() for each in terms))
