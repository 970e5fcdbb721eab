"""Weighted residuals: individual ones, and the conditional ones of Hooker et al. (2007)."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from jaxnlme._checks import figures
from jaxnlme._checks.case import Case, Measured, Source
from jaxnlme._checks.check import Check
from jaxnlme._checks.fitted import Fitted, fitted, individual_etas
from jaxnlme._checks.whitening import blocks, whitening
from jaxnlme._data import DataLike
from jaxnlme.obs import StudentT
from jaxnlme.obs._censoring import censoring_of
from jaxnlme.obs._continuous import LocationScale

_LONGEST_RUN = 500


def residuals(
    source: Source,
    data: DataLike | None = None,
    *,
    x: str | None = None,
    eta: pd.DataFrame | None = None,
    seed: int = 0,
) -> Check:
    """Weighted residuals, which are near N(0, 1) under a good model of continuous data.

    `iwres` is the distance from the individual prediction in SDs of the error; for discrete data,
    that is Pearson's residual. `cwres`, for continuous data, is the distance from the population's
    mean, decorrelated in the model that is linearised at the subject's eta.

    Args:
        x: The column to plot against, or ``"time_after_dose"``. By default, time.
        seed: A censored observation gets a random residual from beyond its limit.
        source, data, eta: As in `predictions`.
    """
    case = Case(source, data, seed)
    axis, etas = case.axis(x), individual_etas(case, eta)
    population, individual = fitted(case.study), fitted(case.study, etas)
    endpoints = case.without([_refusal(each, individual[each.index]) for each in case.endpoints])
    values, panels, summary = {}, [], {}
    for each in endpoints:
        own = individual[each.index]
        iwres = _individual(case, each, own)
        continuous = each.kind == "continuous"
        cwres = _conditional(case, each, own, etas, iwres) if continuous else iwres * np.nan
        if not continuous:
            case.note(each, "Discrete data have no CWRES, and their IWRES is not normal; use npde.")
        centres = {"population": population[each.index].centre, "individual": own.centre}
        values[each.index] = centres | {"iwres": iwres, "cwres": cwres}
        frame = figures.records(case, each, values[each.index], axis)
        panels.append((each, frame, "iwres", "individual"))
        panels += [(each, frame, "cwres", "population")] * continuous
        summary[each.name] = {"observations": len(frame)} | {
            f"{name}_{what}": frame[name].agg(how)
            for name in ("iwres", "cwres")
            for what, how in (("mean", "mean"), ("sd", "std"))
        }
    return Check(
        "Weighted residuals",
        case.table(values),
        pd.DataFrame.from_dict(summary, orient="index").rename_axis("endpoint"),
        tuple(case.notes),
        partial(figures.scatter_of_residuals, panels, axis[0]),
    )


def _refusal(endpoint: Measured, own: Fitted) -> str | None:
    if endpoint.kind == "events":
        return "Events have no weighted residuals; use vpc and predictions."
    if not np.isfinite(own.location + own.scale).any():
        return "Residuals need a mean and an SD, and this observation model has none; use npde."
    return None


def _individual(case: Case, endpoint: Measured, own: Fitted) -> np.ndarray:
    from scipy import stats

    observation = endpoint.observation

    def score(dv: np.ndarray) -> np.ndarray:
        value = observation._transform(dv) if isinstance(observation, LocationScale) else dv
        with np.errstate(all="ignore"):
            # A count of 0 where the mean is 0 is just what was expected.
            z = np.where(value == own.location, 0.0, (value - own.location) / own.scale)
        if isinstance(observation, StudentT):
            return np.sign(z) * stats.norm.isf(stats.t.sf(np.abs(z), float(observation.df)))
        return z

    iwres = score(endpoint.dv)
    side, limit = censoring_of(case.rows, endpoint.row)
    if (censored := side != 0).any():
        near, far = (side * iwres)[censored], (side * score(limit))[censored]
        shares = case.random.random(len(near))
        drawn = stats.truncnorm.ppf(shares, np.where(np.isnan(far), -np.inf, far), near)
        iwres[censored] = side[censored] * np.where(np.isfinite(drawn), drawn, near)
        case.note(
            endpoint,
            f"The {len(near):,} censored observations have a residual drawn at random from beyond "
            "their limit, since leaving them out would bias the rest.",
        )
    return iwres


def _conditional(
    case: Case, endpoint: Measured, own: Fitted, etas: np.ndarray, iwres: np.ndarray
) -> np.ndarray:
    subject = case.rows.subject[endpoint.row]
    departure = iwres * own.scale + (own.slopes * etas[subject]).sum(axis=1)
    loadings = own.slopes @ case.study.prior.factor
    variance = own.scale**2 + (loadings**2).sum(axis=1)
    usable = np.flatnonzero(np.isfinite(departure + variance) & (variance > 0))
    cwres = np.full(len(subject), np.nan)
    for run in blocks(subject[usable], _LONGEST_RUN):
        at = usable[run]
        sd = np.sqrt(variance[at])
        unit = loadings[at] / sd[..., None]
        correlation = unit @ unit.mT
        np.einsum("...ii->...i", correlation)[...] = 1
        cwres[at] = np.einsum("bij,bj->bi", whitening(sd, correlation), departure[at])
    if (lacking := np.isnan(cwres)).any():
        where = case.rows.where(endpoint.row[lacking])
        case.note(endpoint, f"The model has no finite slope or variance, and no CWRES, at {where}.")
    return cwres
