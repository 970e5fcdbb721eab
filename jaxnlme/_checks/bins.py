"""Grouping observations: into bins along an axis, strata of a column, and classes of a value."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxnlme._columns import level_name
from jaxnlme._errors import DataError
from jaxnlme._study import whole_number

_MOST_STRATA, _MOST_LEVELS, _MOST_VISITS = 12, 6, 20


def bin_of(x: np.ndarray, bins: int | Sequence[float] | None) -> np.ndarray:
    """Each value's bin, in rising order; -1 outside the edges that a user gave."""
    if bins is None or np.ndim(bins) == 0:
        count = int(np.clip(len(x) // 20, 3, 12)) if bins is None else whole_number("bins", bins)
        # Values that differ only by rounding belong together.
        x = np.round(x / (np.abs(x).max() or 1), 12)
        cuts = _cuts(x, count, spare=bins is None)
        return np.searchsorted(_joined(x, cuts) if bins is None else cuts, x)
    edges = np.asarray(bins)
    if edges.dtype.kind not in "iuf" or edges.ndim > 1 or len(edges) < 2:
        edges = np.zeros(2)
    if not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"`bins` must be a number, or two or more rising edges, not {bins!r}.")
    inside = (x >= edges[0]) & (x <= edges[-1])
    return np.where(inside, np.searchsorted(edges[1:-1], x, side="right"), -1)


def _cuts(x: np.ndarray, count: int, spare: bool) -> np.ndarray:
    """Bins of about equal size, cut at wide gaps so that the times of one visit stay together."""
    values, sizes = np.unique(x, return_counts=True)
    middles, gaps = (values[1:] + values[:-1]) / 2, np.diff(values)
    if len(values) <= count or (spare and len(values) <= _MOST_VISITS and sizes.min() >= 8):
        return middles
    below, chosen, done = np.cumsum(sizes)[:-1], [], 0
    for left in range(count, 1, -1):
        size = (len(x) - done) / left
        later = np.flatnonzero(below > done)
        if not len(later):
            break
        off = np.abs(below[later] - done - size) / size
        near = off <= max(off.min(), 0.5)
        chosen.append(later[near][np.argmax(gaps[later[near]] / (1 + off[near]))])
        done = below[chosen[-1]]
    return middles[chosen]


def _joined(x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Without the cuts that split a visit whose times are scattered."""
    values = np.unique(x)
    if len(values) <= _MOST_VISITS:
        return cuts
    while True:
        centres = pd.Series(x).groupby(np.searchsorted(cuts, x)).median().to_numpy()
        gaps = np.diff(centres)
        around = np.pad(gaps, 1, mode="reflect") if len(cuts) else gaps
        # The parts of one visit lie close together, beside the distance to the next bins.
        closeness = gaps / np.minimum(around[:-2], around[2:])
        if not (closeness < 0.35).any():
            break
        cuts = np.delete(cuts, closeness.argmin())
    for place, (low, high) in enumerate(pairwise(centres)):
        between = values[(values >= low) & (values <= high)]
        steps = np.diff(between)
        if steps.max(initial=0) > 0.25 * (high - low):
            cuts[place] = between[steps.argmax()] + steps.max() / 2
    return cuts


def strata_of(name: str, values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each value's stratum, and their labels. Many different numbers are cut at their quartiles."""
    codes, levels = pd.factorize(values, sort=True)
    labels = [f"{name} = {level_name(level)}" for level in levels]
    if values.dtype.kind in "iuf" and len(levels) > _MOST_LEVELS:
        numbers = values.to_numpy(float)
        tops = np.unique(np.nanquantile(numbers, [0.25, 0.5, 0.75, 1], method="lower"))
        codes = np.where(codes < 0, -1, np.searchsorted(tops, numbers))
        ranges = [(numbers[codes == n].min(), top) for n, top in enumerate(tops)]
        labels = [f"{name} = {a:g}" + f" to {b:g}" * bool(a < b) for a, b in ranges]
    if len(labels) > _MOST_STRATA:
        raise DataError(
            f"by={name!r} has {len(labels):,} levels, and a plot has room for {_MOST_STRATA}. "
            "Group them with Dataset.assign, or check a few at a time with Dataset.select."
        )
    return np.where(codes < 0, len(labels), codes), [*labels, f"{name} missing"]


def classes_of(
    dv: np.ndarray, categories: Sequence[float] | None
) -> dict[str, tuple[float, float]]:
    """Labelled ranges (low, high] that hold every value: the categories, or a few of the counts."""
    if categories is not None:
        return {f"{value:g}": (np.nextafter(value, -np.inf), value) for value in categories}
    tops = np.unique(dv)
    if len(tops) > _MOST_LEVELS:
        quantiles = np.quantile(dv, [0, 0.25, 0.5, 0.75, 0.9], method="lower")
        tops = np.append(np.unique(quantiles), np.inf)
    edges = np.concatenate([[-np.inf], tops[: max(len(tops) - 1, 1)], [np.inf]])

    def label(low: float, high: float) -> str:
        if np.isinf(high):
            return f"{low + 1:g} or more"
        if np.isinf(low):
            return "0" if high == 0 else f"up to {high:g}"
        return f"{high:g}" if high == low + 1 else f"{low + 1:g} to {high:g}"

    return {label(low, high): (low, high) for low, high in pairwise(edges)}
