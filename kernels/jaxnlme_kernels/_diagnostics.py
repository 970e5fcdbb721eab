"""How well chains have mixed, and how heavy the tail of a proposal's weights is.

All of it is in float32 and without an FFT, so that it costs a small part of what the chain does.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LAGS = 8


class Mixing(NamedTuple):
    """Each is (p,)."""

    ess: Array  # for the mean
    ess_squares: Array  # for the variance, which feels the tails
    rhat: Array  # split R-hat: the larger of the values' and the squares'


def mixing(positions: Array) -> Mixing:
    """From one item's draws (p, chains, draws). NaN with fewer than 4 draws in a chain."""
    p, chains, draws = positions.shape
    if draws < 4:
        return Mixing(*jnp.full((3, p), jnp.nan, jnp.float32))
    # Taking off one draw first keeps float32's digits for the spread.
    values = _centred((positions - positions[:, :1, :1]).astype(jnp.float32))
    series = lax.optimization_barrier(jnp.concatenate([values, _centred(values**2)]))
    variance = (series**2).mean(axis=(1, 2))
    moved = variance > 0
    ess = jnp.where(moved, chains * draws / _autocorrelation_time(series, variance), 1)

    half = draws // 2
    means = series[..., : 2 * half].reshape(2 * p, 2 * chains, half).mean(axis=-1)
    within = variance - (means**2).mean(axis=-1)
    rhat = jnp.sqrt((half - 1) / half * (1 + means.var(axis=-1, ddof=1) / within))
    rhat = jnp.where(moved & (within > 0), rhat, jnp.inf)
    return Mixing(ess[:p], ess[p:], jnp.maximum(rhat[:p], rhat[p:]))


def _centred(series: Array) -> Array:
    return series - series.mean(axis=(1, 2), keepdims=True)


def _autocorrelation_time(series: Array, variance: Array) -> Array:
    """Geyer's initial monotone sequence, on the draws and then on means of 8, 64, ... of them.

    A coarser series is used only where the finer one is still correlated at its last lag. The
    series are centred on all chains together, so chains that disagree look slow, as they should.
    """
    _, chains, draws = series.shape
    time = jnp.full_like(variance, 1 / np.log10(max(chains * draws, 10)))
    unresolved = jnp.ones(variance.shape, bool)
    batch = 1
    while True:
        length = series.shape[-1]
        padded = jnp.pad(series, ((0, 0), (0, 0), (0, _LAGS)))
        covariances = [
            (series * padded[..., lag : lag + length]).mean(axis=(1, 2)) for lag in range(_LAGS)
        ]
        pair, total = jnp.inf, -covariances[0]
        for lag in range(0, _LAGS, 2):
            pair = jnp.clip(covariances[lag] + covariances[lag + 1], 0, pair)
            total += 2 * pair
        time = jnp.where(unresolved, jnp.maximum(time, batch * total / variance), time)
        # Two standard errors of a pair of correlations.
        unresolved &= pair > min(np.sqrt(8 / (chains * length)), 0.5) * covariances[0]
        if length < 4 * _LAGS:
            return time
        batch *= _LAGS
        coarse = length // _LAGS
        series = series[..., : coarse * _LAGS].reshape(-1, chains, coarse, _LAGS).mean(axis=-1)


def pareto_k(log_weights: Array) -> Array:
    """The shape of a generalised Pareto law fitted to the largest weights (Zhang and Stephens).

    Below 0.5 the weights have a variance; above 0.7 the proposal's tails are too light. It says
    nothing where the weights are all but equal, and is then 0.
    """
    count = len(log_weights)
    size = int(min(count / 5, 3 * np.sqrt(count)))
    if size < 5:
        return jnp.array(jnp.nan, jnp.float32)
    weights = jnp.exp((log_weights - log_weights.max()).astype(jnp.float32))
    top = lax.top_k(weights, size + 1)[0]
    excess = top[:size] - top[size]
    quartile = jnp.maximum(excess[size - int(size / 4 + 0.5)], 1e-20)

    grid = 20
    steps = (1 - np.sqrt(grid / (np.arange(1, grid + 1) - 0.5))).astype(np.float32)
    rates = 1 / excess[0] + steps / (3 * quartile)
    shapes = jnp.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = size * (jnp.log(-rates / shapes) - shapes - 1)
    belief = jnp.nan_to_num(jnp.exp(profile - jnp.nanmax(profile)))
    shape = jnp.log1p(-(belief * rates).sum() / belief.sum() * excess).mean()
    shape = (size * shape + 10 * 0.5) / (size + 10)  # a weak prior at 0.5, as in PSIS
    return jnp.where(excess[0] < 1e-3, 0, shape)


def peak_weight(log_weights: Array) -> Array:
    """The largest weight over the mean one: about how long the chain may stay in one place."""
    return 1 / jnp.exp((log_weights - log_weights.max()).astype(jnp.float32)).mean()


def faults(info: Mapping[str, Any], chains: int, draws: int) -> dict[str, Any]:
    """The checks that apply to `info`, by name, and which items fail each.

    `info` holds NumPy or JAX arrays with one value for each item, ESS and R-hat being the worst
    coordinate's. A check is written so that NaN fails it.
    """
    count = chains * draws
    # With 400 effective draws the share below any quantile is known to a twentieth of its spread.
    # A shorter run is asked for the same efficiency, but no run passes on a handful of draws.
    enough = max(min(400, count / 10), 10)
    found = {
        "slow": ~((info["ess"] >= enough) & (info["ess_squares"] >= enough)),
        # Chance alone gives R-hat**2 - 1 of about 2 chains / ESS.
        "split": ~(info["rhat"] ** 2 < 1 + max(0.04, 4 * chains / enough)),
        "invalid": info["invalid"] / info["transitions"] > 0.2 * count,
    }
    if "pareto_k" in info:
        # A heavy tail matters only once its weights are large enough to hold the chain.
        found["heavy"] = (info["pareto_k"] > 0.7) & (info["peak_weight"] > 20 * info["transitions"])
    if "divergences" in info:
        found["divergent"] = info["divergences"] > 0
    if "unseen_modes" in info:
        found["modes"] = info["unseen_modes"]
    if "failed_pilot" in info:
        found["pilot"] = info["failed_pilot"]
    return found
