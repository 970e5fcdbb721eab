"""HMC and NUTS, from NumPyro's integrator, tree and warm-up. NumPyro is imported on first use.

They move in coordinates where the mass matrix is the identity. It is the same chain, and under
`vmap` it spares a batch of tiny matrix products at every step.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlme_kernels._base import accepts, choose
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._linalg import dot, invert_lower, matmul, times
from jaxnlme_kernels._local import (
    LocalSampler,
    Stepper,
    Tuner,
    check_between,
    check_whole,
    prefers_forward_mode,
    probability,
    randomness,
)
from jaxnlme_kernels._mala import GradientState, with_gradient
from jaxnlme_kernels._target import Target

_DIVERGENT = 1000.0  # an error in the energy, as in NumPyro and Stan


class _Info(NamedTuple):
    acceptance_rate: Array
    is_divergent: Array
    is_invalid: Array  # the trajectory met a NaN density or gradient
    steps: Array


class _Tuning(NamedTuple):
    adaptation: Any  # NumPyro's
    factor: Array  # (p, p): a square root of the inverse mass matrix
    inverse: Array  # of the factor


@dataclass(frozen=True, kw_only=True)
class _Hamiltonian(LocalSampler):
    target_acceptance: float = 0.8
    dense_mass: bool = True

    _warmup = 300
    _counted = (*LocalSampler._counted, "divergences")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("target_acceptance", self.target_acceptance, 0, 1)

    @abstractmethod
    def _trajectory(
        self, leapfrog: Callable[..., Any], start: Any, step: Array, chance: Array
    ) -> tuple[tuple[Array, Array, Array], _Info]:
        """The next point with its potential and that potential's gradient."""

    @abstractmethod
    def _chance(self, key: Array, uniform: Array) -> Array:
        """What each trajectory needs of randomness besides its momentum."""

    def _parts(self, target: Target, warmup: int) -> tuple[Stepper, Tuner]:
        from numpyro.infer.hmc_util import IntegratorState, velocity_verlet

        like = target.reference.mean
        forward = prefers_forward_mode(target)
        evaluate = with_gradient(target.logdensity, forward)

        def noise(key: Array, count: int) -> tuple[Array, Array]:
            momentum_key, key = jax.random.split(key)
            momentum, uniform = randomness(momentum_key, count, len(like), 2, like.dtype)
            return momentum, self._chance(key, uniform)

        def transition(noise: Any, state: GradientState, tuning: _Tuning) -> tuple[Any, _Info]:
            def potential(offset: Array) -> Array:
                value = target.logdensity(state.position + times(tuning.factor, offset))
                # An invalid density gets a NaN gradient, which shows at the trajectory's end.
                return -value * jnp.where(value < jnp.inf, 1, jnp.nan)

            momentum, chance = noise
            slope = -times(tuning.factor.T, state.gradient)
            start = IntegratorState(jnp.zeros_like(like), momentum, -state.logdensity, slope)
            # Jitted, so that batching the loops around it does not go through the model again.
            leapfrog = jax.jit(velocity_verlet(potential, _kinetic, forward)[1])
            step = tuning.adaptation.step_size
            (offset, energy, slope), info = self._trajectory(leapfrog, start, step, chance)
            position = state.position + times(tuning.factor, offset)
            return GradientState(position, -energy, -times(tuning.inverse.T, slope)), info

        stepper = Stepper(lambda position: evaluate(position)[0], noise, transition)
        return stepper, self._tuner(target.reference, warmup)

    def _tuner(self, reference: Gaussian, warmup: int) -> Tuner:
        """NumPyro's windows, in the reference's SDs, so that units do not matter."""
        from numpyro.infer.hmc_util import warmup_adapter

        init, update = warmup_adapter(
            warmup, dense_mass=self.dense_mass, target_accept_prob=self.target_acceptance
        )
        whiten = invert_lower(reference.factor)

        def tuning(adaptation: Any) -> _Tuning:
            root, inverse = adaptation.mass_matrix_sqrt, adaptation.mass_matrix_sqrt_inv
            if not self.dense_mass:
                root, inverse = jnp.diag(root), jnp.diag(inverse)
            return _Tuning(adaptation, matmul(reference.factor, inverse.T), matmul(root.T, whiten))

        def adapt(number: Array, old: _Tuning, state: GradientState, info: _Info) -> _Tuning:
            seen = (reference.whiten(state.position),)
            return tuning(update(number, info.acceptance_rate, seen, old.adaptation))

        # Its key serves only a search for the first step, which is not asked for.
        first = init((reference.mean,), jax.random.key(0), jnp.asarray(0.25, reference.mean.dtype))
        return Tuner(tuning(first._replace(rng_key=None)), adapt)

    def _counts(self, info: _Info) -> dict[str, Any]:
        return {
            "acceptance": info.acceptance_rate,
            "invalid": info.is_invalid,
            "divergences": info.is_divergent,
            "evaluations": info.steps,
            "gradients": info.steps,
        }


def _kinetic(inverse_mass: Any, momentum: Array) -> Array:
    return dot(momentum, momentum) / 2


@dataclass(frozen=True, kw_only=True)
class HMC(_Hamiltonian):
    """Hamiltonian Monte Carlo, with the step and the mass matrix tuned for each chain.

    Args:
        length: A trajectory's mean length, in posterior SDs. Each is drawn between a half and one
            and a half times this, so that none keeps coming back to where it began.
        max_steps: The most leapfrog steps in a trajectory.
        target_acceptance: What the step is tuned to.
        dense_mass: Whether the mass matrix follows correlations, or only scales.
        transitions: How many transitions make one draw.
        restart: Go back to the start once tuned.
    """

    length: float = math.pi / 2
    max_steps: int = 64

    _name = "hmc"
    _chunk = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("length", self.length)
        check_whole("max_steps", self.max_steps, 1)

    def _chance(self, key: Array, uniform: Array) -> Array:
        return uniform

    def _trajectory(
        self, leapfrog: Callable[..., Any], start: Any, step: Array, chance: Array
    ) -> tuple[tuple[Array, Array, Array], _Info]:
        wanted = jnp.ceil((0.5 + chance[0]) * self.length / step)
        steps = jnp.clip(wanted, 1, self.max_steps).astype(jnp.int32)
        end = lax.fori_loop(jnp.int32(0), steps, lambda _, at: leapfrog(step, None, at), start)
        before, after = (at.potential_energy + _kinetic(None, at.r) for at in (start, end))
        log_ratio = before - after
        chosen = choose(accepts(jnp.log(chance[1]), log_ratio), end, start)
        info = _Info(probability(log_ratio), ~(log_ratio > -_DIVERGENT), jnp.isnan(after), steps)
        return (chosen.z, chosen.potential_energy, chosen.z_grad), info


@dataclass(frozen=True, kw_only=True)
class NUTS(_Hamiltonian):
    """NumPyro's No-U-Turn sampler, with the step and the mass matrix tuned for each chain.

    Args:
        max_depth: A trajectory has fewer than ``2 ** max_depth`` leapfrog steps.
        target_acceptance: What the step is tuned to. Raise it against divergences.
        dense_mass: Whether the mass matrix follows correlations, or only scales.
        transitions: How many transitions make one draw.
        restart: Go back to the start once tuned.
    """

    max_depth: int = 10

    _name = "nuts"
    _chunk = 64  # a chunk waits for its longest trajectory

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("max_depth", self.max_depth, 1, 20)

    def _chance(self, key: Array, uniform: Array) -> Array:
        return jax.random.split(key, len(uniform))

    def _trajectory(
        self, leapfrog: Callable[..., Any], start: Any, step: Array, chance: Array
    ) -> tuple[tuple[Array, Array, Array], _Info]:
        from numpyro.infer.hmc_util import build_tree

        mass = jnp.ones_like(start.z)
        tree = build_tree(leapfrog, _kinetic, start, mass, step, chance, _DIVERGENT, self.max_depth)
        invalid = jnp.isnan(tree.z_left_grad + tree.z_right_grad).any()
        rate = tree.sum_accept_probs / tree.num_proposals
        info = _Info(rate, tree.diverging, invalid, tree.num_proposals)
        return (tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad), info
