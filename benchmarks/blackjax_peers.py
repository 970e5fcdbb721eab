"""One subject's chain in BlackJAX, for `peers.time_peer` to vmap and time."""

from typing import Any

import blackjax
import jax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jax import Array, lax
from peers import DRAWS, WARMUP

from jaxnlme.kernels import Gaussian, Target


def _positions(key: Array, algorithm: Any, state: Any) -> Array:
    def advance(state: Any, key: Array) -> tuple[Any, Array]:
        state, _ = algorithm.step(key, state)
        return state, state.position

    return lax.scan(advance, state, jax.random.split(key, DRAWS))[1]


def nuts(key: Array, target: Target) -> Array:
    """Set up as `peers.numpyro_nuts` is."""
    start_key, warmup_key, key = jax.random.split(key, 3)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        target.logdensity,
        is_mass_matrix_diagonal=False,
        initial_inverse_mass_matrix=target.reference.covariance,
        adaptation_info_fn=get_filter_adapt_info_fn(),
    )
    start = target.reference.draw(start_key, 1)[0][:, 0]
    (state, tuned), _ = adaptation.run(warmup_key, start, WARMUP)
    return _positions(key, blackjax.nuts(target.logdensity, **tuned), state)


def imh(key: Array, target: Target, proposal: Gaussian) -> Array:
    """From the mode, with no warm-up."""
    mean = proposal.mean
    algorithm = blackjax.irmh(
        target.logdensity,
        lambda key: proposal.colour(jax.random.normal(key, mean.shape, mean.dtype)),
        lambda _, to: proposal.logdensity(to.position),
    )
    return _positions(key, algorithm, algorithm.init(mean))


def imh_with_threefry(key: Array, target: Target, proposal: Gaussian) -> Array:
    """With JAX's default generator, as BlackJAX is usually run."""
    default = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
    return imh(default, target, proposal)


def random_walk(key: Array, target: Target, proposal: Gaussian) -> Array:
    """One move of all components, whose step has the proposal's shape."""
    mean = proposal.mean
    step = Gaussian(0 * mean, 2.38 / len(mean) ** 0.5 * proposal.factor)
    algorithm = blackjax.additive_step_random_walk(
        target.logdensity,
        lambda key, _: step.colour(jax.random.normal(key, mean.shape, mean.dtype)),
    )
    return _positions(key, algorithm, algorithm.init(mean))
