"""For targets that no independent proposal covers: independent jumps, then a Hamiltonian move.

Each of the two leaves the target unchanged. The jumps cross between modes, and the trajectories,
scaled by the Laplace factor, reach what the proposal misses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlme_kernels._base import Chains, Schedule, accepts, choose, screened
from jaxnlme_kernels._imh import IMHState, advance, candidates
from jaxnlme_kernels._linalg import dot, times
from jaxnlme_kernels._local import adapted, needs_forward_mode, probability
from jaxnlme_kernels._mixture import Mixture
from jaxnlme_kernels._noise import noise
from jaxnlme_kernels._target import Target

WARMUP = 150
_JUMPS = 8
_ACCEPTANCE = 0.85


class _Chain(NamedTuple):
    state: IMHState
    step: Array
    accepted: Array
    invalid: Array
    slopes: Array  # (p, p) the sum of the outer products of the scaled gradients


def run_hybrid(
    key: Array,
    target: Target,
    proposal: Mixture,
    scale: Array,
    leapfrogs: Array,
    start: IMHState,
    schedule: Schedule,
) -> tuple[Chains, Array]:
    """One item's chains, and the second moment (p, p) of ``scale.T @ gradient`` along them.

    `scale` (p, p) is a factor of the target's rough covariance. The step adapts in the warm-up
    alone. `leapfrogs` and `schedule.transitions` may be traced.
    """
    chains, draws, warmup, thin = schedule
    p, dtype = len(scale), scale.dtype
    forward = needs_forward_mode(target.logdensity, start.position)

    def value_and_slope(position: Array) -> tuple[Array, Array]:
        if forward:
            value, gradient = target.logdensity(position), jax.jacfwd(target.logdensity)(position)
        else:
            value, gradient = jax.value_and_grad(target.logdensity)(position)
        return value, times(scale.T, gradient)

    def trajectory(position: Array, momentum: Array, step: Array) -> tuple[Array, ...]:
        """The end, its log-density, the log of the acceptance ratio, and the first slope."""

        # Written around the gradient, so that the model is compiled once.
        def leap(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            position, momentum, _, first = carry
            position = position + jnp.where(number > 0, step, 0) * times(scale, momentum)
            value, slope = value_and_slope(position)
            kick = jnp.where((number == 0) | (number == leapfrogs), step / 2, step)
            return (
                position,
                momentum + kick * slope,
                value,
                choose(number == 0, (value, slope), first),
            )

        carry = (position, momentum, step, (step, momentum))
        end, last, value, (begun, slope) = lax.fori_loop(jnp.int32(0), leapfrogs + 1, leap, carry)
        value = screened(value)[0]
        return end, value, value - begun - (dot(last, last) - dot(momentum, momentum)) / 2, slope

    def transition(key: Array, chain: _Chain, gain: Array, counted: Array) -> _Chain:
        jump_key, move_key = jax.random.split(key)
        block = candidates(jump_key, target.logdensities, proposal, _JUMPS)
        state = advance(chain.state, block)[0]
        normal, uniform = (rows[:, 0].astype(dtype) for rows in noise(move_key, p, 2, 1))
        # A random step keeps a trajectory from ending where it began, and lets it into narrows.
        step = chain.step * (0.15 + 0.85 * uniform[0])
        end, value, log_ratio, slope = trajectory(state.position, normal, step)
        accepted = accepts(jnp.log(uniform[1]), log_ratio)
        return _Chain(
            choose(accepted, IMHState(end, value - proposal.logdensity(end)), state),
            adapted(chain.step, probability(log_ratio), _ACCEPTANCE, gain),
            chain.accepted + (counted & accepted),
            chain.invalid + (counted & block.invalid).sum(dtype=jnp.int32),
            chain.slopes + jnp.where(counted, slope[:, None] * slope, 0),
        )

    def run(key: Array) -> tuple[_Chain, Array]:
        def add(number: Array, carry: tuple[_Chain, Array]) -> tuple[_Chain, Array]:
            done, counted = number.astype(dtype), number >= warmup * thin
            left = 1 - done / jnp.maximum(warmup * thin, 1).astype(dtype)
            gain = jnp.where(counted, 0, 3 * left / jnp.sqrt(1 + done))
            chain = transition(jax.random.fold_in(key, number), carry[0], gain, counted)
            # The last transition of each draw is the last to write to its place.
            place = jnp.maximum(number // thin - warmup, 0)
            return chain, lax.dynamic_update_index_in_dim(carry[1], chain.state.position, place, 0)

        none = jnp.int32(0)
        first = _Chain(start, jnp.array(0.5, dtype), none, none, jnp.zeros_like(scale))
        kept = jnp.zeros((draws, p), dtype)
        return lax.fori_loop(none, jnp.int32((warmup + draws) * thin), add, (first, kept))

    last, positions = jax.vmap(run)(jax.random.split(key, chains))
    thinning = jnp.asarray(thin, dtype)
    transitions = chains * (warmup + draws) * thinning
    info = {
        "acceptance": last.accepted.astype(dtype).mean() / (draws * thinning),
        # For each transition, as with the other kernels.
        "invalid": -(-last.invalid.sum(dtype=jnp.int32) // _JUMPS),
        "evaluations": transitions * _JUMPS,
        "gradients": transitions * (leapfrogs + 1).astype(dtype),
    }
    return Chains(positions.transpose(2, 0, 1), info), last.slopes.mean(axis=0) / (draws * thinning)


def rescaled(scale: np.ndarray, positions: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A better `scale` (items, p, p), from a pilot's draws (items, p, ...) and its slopes.

    On a curved ridge the draws' covariance is too wide for a stable step, and the inverse of the
    gradients' too narrow to get far. This is a factor of their geometric mean.
    """
    count, p, _ = scale.shape
    white = np.linalg.solve(scale, positions.reshape(count, p, -1).astype(float))
    white -= white.mean(axis=-1, keepdims=True)
    spread = white @ white.swapaxes(1, 2) / white.shape[-1] + 0.05 * np.eye(p)
    usable = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(spread).all(axis=(1, 2))
    spread, slopes = (np.where(usable[:, None, None], m, np.eye(p)) for m in (spread, slopes))
    root = np.linalg.cholesky(spread)
    values, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ slopes @ root)
    # By the Cramer-Rao inequality no value is below 1, unless the chains have hardly moved.
    return scale @ root @ (vectors * np.maximum(values, 0.1)[:, None] ** -0.25)
