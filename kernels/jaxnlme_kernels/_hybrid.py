"""For targets that no independent proposal covers: independent jumps, then a Hamiltonian move.

Each of the two leaves the target unchanged. The jumps cross between modes, and the trajectories,
scaled by the Laplace factor, reach what the proposal misses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
_LEAPFROGS = 8
_ACCEPTANCE = 0.85


class _Chain(NamedTuple):
    state: IMHState
    step: Array
    accepted: Array
    invalid: Array


def run_hybrid(
    key: Array, target: Target, proposal: Mixture, scale: Array, start: IMHState, schedule: Schedule
) -> Chains:
    """One item's chains. `scale` (p, p) is a factor of the target's rough covariance.

    The step adapts in the warm-up alone. `schedule.transitions` may be traced.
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

    def trajectory(position: Array, momentum: Array, step: Array) -> tuple[Array, Array, Array]:
        """The end, its log-density, and the log of the acceptance ratio."""

        # Written around the gradient, so that the model is compiled once.
        def leap(carry: tuple[Array, Array], kick: Array) -> tuple[Any, tuple[Array, Array]]:
            position, momentum = carry
            value, slope = value_and_slope(position)
            momentum = momentum + kick * step * slope
            return (position + step * times(scale, momentum), momentum), (position, value)

        kicks = jnp.array([0.5, *[1.0] * (_LEAPFROGS - 1), 0.5], dtype)
        (_, last), (positions, values) = lax.scan(leap, (position, momentum), kicks)
        kinetic = (dot(last, last) - dot(momentum, momentum)) / 2
        value = screened(values[-1])[0]
        return positions[-1], value, value - values[0] - kinetic

    def transition(key: Array, chain: _Chain, gain: Array, counted: Array) -> _Chain:
        jump_key, move_key = jax.random.split(key)
        block = candidates(jump_key, target.logdensities, proposal, _JUMPS)
        state = advance(chain.state, block)[0]
        normal, uniform = (rows[:, 0].astype(dtype) for rows in noise(move_key, p, 2, 1))
        # A random step keeps a trajectory from ending where it began, and lets it into narrows.
        step = chain.step * (0.15 + 0.85 * uniform[0])
        end, value, log_ratio = trajectory(state.position, normal, step)
        accepted = accepts(jnp.log(uniform[1]), log_ratio)
        return _Chain(
            choose(accepted, IMHState(end, value - proposal.logdensity(end)), state),
            adapted(chain.step, probability(log_ratio), _ACCEPTANCE, gain),
            chain.accepted + counted * accepted,
            chain.invalid + counted * block.invalid.sum(dtype=jnp.int32),
        )

    def run(key: Array) -> tuple[_Chain, Array]:
        def add(number: Array, carry: tuple[_Chain, Array]) -> tuple[_Chain, Array]:
            done = number.astype(dtype)
            left = jnp.maximum(1 - done / jnp.maximum(warmup * thin, 1).astype(dtype), 0)
            gain = jnp.where(number < warmup * thin, 3 * left / jnp.sqrt(1 + done), 0)
            counted = (number >= warmup * thin).astype(jnp.int32)
            chain = transition(jax.random.fold_in(key, number), carry[0], gain, counted)
            # The last transition of each draw is the last to write to its place.
            place = jnp.maximum(number // thin - warmup, 0)
            return chain, lax.dynamic_update_index_in_dim(carry[1], chain.state.position, place, 0)

        first = _Chain(start, jnp.array(0.5, dtype), jnp.int32(0), jnp.int32(0))
        kept = jnp.zeros((draws, p), dtype)
        return lax.fori_loop(jnp.int32(0), jnp.int32((warmup + draws) * thin), add, (first, kept))

    last, positions = jax.vmap(run)(jax.random.split(key, chains))
    thinning = jnp.asarray(thin, dtype)
    transitions = chains * (warmup + draws) * thinning
    info = {
        "acceptance": last.accepted.astype(dtype).mean() / (draws * thinning),
        # For each transition, as with the other kernels.
        "invalid": -(-last.invalid.sum(dtype=jnp.int32) // _JUMPS),
        "evaluations": transitions * _JUMPS,
        "gradients": transitions * (_LEAPFROGS + 1),
    }
    return Chains(positions.transpose(2, 0, 1), info)
