"""The model's value for each record, at eta = 0 and at each subject's own eta."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxnlme._checks.case import Case
from jaxnlme._density import each_record
from jaxnlme._errors import ReliabilityWarning, listing
from jaxnlme._model import Model
from jaxnlme._modes import find_all_modes, find_modes
from jaxnlme._predict import etas_by_subject
from jaxnlme._proposals import SLAB
from jaxnlme._records import Record, Subject
from jaxnlme._study import Study
from jaxnlme.obs import Events, Observation
from jaxnlme.obs._continuous import LocationScale
from jaxnlme_kernels._starts import STARTS


class Fitted(NamedTuple):
    """Of one endpoint, (records,) each."""

    centre: np.ndarray  # on the scale of DV; for events, their cumulative hazard
    location: np.ndarray  # with `scale`, on the scale where the error is added
    scale: np.ndarray
    slopes: np.ndarray  # (records, p) of the location in eta


def fitted(study: Study, eta: np.ndarray | None = None) -> list[Fitted]:
    eta = etas_by_subject(study, None) if eta is None else eta
    values = (each.astype(float) for each in study.by_record(_fitted, eta))
    return [Fitted(each[:, 0], each[:, 1], each[:, 2], each[:, 3:]) for each in values]


def individual_etas(case: Case, given: pd.DataFrame | None) -> np.ndarray:
    """(subjects, p): the highest mode. A mean may lie between two modes, where nothing fits."""
    study = case.study
    eta = etas_by_subject(study, given)
    if given is not None or not eta.size:
        return eta
    converged = np.ones(len(study), bool)
    for slab in np.array_split(np.arange(len(study)), -(-len(study) // SLAB)):
        first = find_modes(study, subjects=slab, finish=False)
        highest = np.asarray(find_all_modes(study, slab, first, STARTS)[0].laplace.mean[:, 0])
        mode = find_modes(study, subjects=slab, start=highest, tolerance=1e-4, finish=False)
        eta[slab], converged[slab] = mode.laplace.mean, mode.converged
    if not converged.all():
        case.notes.append(
            f"The search for the mode did not converge for subjects "
            f"{listing(study.ids[~converged])}, so their individual values are rough."
        )
        warnings.warn(case.notes[-1], ReliabilityWarning, stacklevel=3)
    return eta


def _fitted(model: Model, subject: Subject, key: Array, eta: Array) -> list[Array]:
    def evaluate(eta: Array) -> Any:
        values = each_record(_one_record, model, subject, eta)
        return [each[:, 1] for each in values], values

    if not len(eta):
        return evaluate(eta)[1]
    slopes, values = jax.jacfwd(evaluate, has_aux=True)(eta)
    return [jnp.concatenate(pair, axis=1) for pair in zip(values, slopes, strict=True)]


def _one_record(observation: Observation, prediction: Array, record: Record) -> Array:
    unknown = jnp.full_like(record.dv, jnp.nan)
    if isinstance(observation, Events):
        return jnp.stack([observation._cumulative(prediction, record), unknown, unknown])
    if isinstance(observation, LocationScale):
        return jnp.stack([prediction, *observation._standardise(prediction, record)[:2]])
    mean, sd = observation.moments(prediction, record)
    return jnp.stack([mean, mean, sd])
