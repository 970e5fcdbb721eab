"""Censored continuous observations: the probability of an interval, and censoring new values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxnlme.obs._special import log

if TYPE_CHECKING:
    from jaxnlme._data import Rows


def censoring_of(rows: Rows, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """CENS (1 below DV, -1 above it, else 0) and LIMIT (NaN for none) at the given rows."""
    side, limit = np.zeros(len(row), np.int8), np.full(len(row), np.nan)
    if "cens" in rows.table and "dv" in rows.table:
        side = rows.table["cens"].to_numpy()[row]
    if "limit" in rows.table:
        stated = rows.table["limit"].to_numpy()[row]
        limit = np.where((side != 0) & np.isfinite(stated), stated, np.nan)
    return side, limit


def log_interval(
    log_pdf: Callable[[Array], Array],
    log_cdf: Callable[[Array], Array],
    lower: Array,
    upper: Array,
    width: Array,
    bounded: Array,
) -> Array:
    """log P(lower < Z < upper) for a symmetric Z. Where not `bounded`, `lower` is -inf.

    `width` is upper - lower, from before they were rounded.
    """
    # The difference of two probabilities keeps its digits in the left tail only.
    mirror = bounded & (lower + upper > 0)
    top = log_cdf(jnp.where(mirror, -lower, upper))
    gap = log_cdf(jnp.where(mirror, -upper, lower)) - top
    # It loses them there too in a narrow interval, where the midpoint rule is exact instead.
    narrow = bounded & (gap > -3 * float(jnp.finfo(gap.dtype).eps) ** (1 / 3))
    share = jnp.where(narrow, width, jnp.where(bounded, 1 - jnp.exp(gap), 1))
    return jnp.where(narrow, log_pdf((lower + upper) / 2), top) + log(share)


def censor(
    rows: Rows, row: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """DV, CENS and LIMIT as the study would have reported new `values` (..., records).

    A censored row keeps its own threshold. Another takes its subject's or else the endpoint's,
    if there is only one and no value of theirs was reported beyond it.
    """
    side, limit = censoring_of(rows, row)
    dv = values.copy()
    new_side, new_limit = np.zeros(values.shape, np.int8), np.full(values.shape, np.nan)
    for sign in {1, -1}.intersection(np.unique(side).tolist()):
        # With this sign, censored values lie below their threshold on either side.
        old = sign * rows.table["dv"].to_numpy()[row]
        threshold, far = np.where(side == sign, [old, sign * limit], np.nan)
        for groups in (rows.subject[row], np.zeros(len(row), int)):
            shared, shared_far = _shared_threshold(old, sign * limit, side, sign, groups)
            far = np.where(np.isnan(threshold), shared_far, far)
            threshold = np.where(np.isnan(threshold), shared, threshold)
        beyond = sign * values < threshold
        dv = np.where(beyond, sign * threshold, dv)
        new_side[beyond] = sign
        new_limit = np.where(beyond & (sign * values > far), sign * far, new_limit)
    return dv, new_side, new_limit


def _shared_threshold(
    dv: np.ndarray, limit: np.ndarray, side: np.ndarray, sign: int, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each record: the one threshold of its group or NaN, and the LIMIT that goes with it."""

    def of_group(values: np.ndarray, where: np.ndarray, how: str) -> np.ndarray:
        return pd.Series(np.where(where, values, np.nan)).groupby(groups).transform(how).to_numpy()

    threshold = of_group(dv, side == sign, "max")
    holds = threshold == of_group(dv, side != -sign, "min")
    return np.where(holds, threshold, np.nan), of_group(limit, side == sign, "min")
