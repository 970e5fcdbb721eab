"""The Metropolis-adjusted Langevin algorithm, which proposes N(x + step * gradient, 2 step I)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlme_kernels._base import Kernel, accepts, choose, screened
from jaxnlme_kernels._linalg import diagonal, dot
from jaxnlme_kernels._local import (
    LocalSampler,
    LogDensity,
    Stepper,
    Tuner,
    adapted,
    check_between,
    gain,
    needs_forward_mode,
    one_step,
    prefers_forward_mode,
    probability,
    randomness,
)
from jaxnlme_kernels._target import Target


class GradientState(NamedTuple):
    position: Any
    logdensity: Array
    gradient: Array  # (p,), by the flattened position


class LangevinInfo(NamedTuple):
    acceptance_rate: Array
    is_accepted: Array
    is_invalid: Array  # the candidate's density or gradient was NaN


class Drift(NamedTuple):
    """A Gaussian law of the jump from a point, given the gradient there and the step."""

    jump: Callable[[Array, Array, Array], Array]  # noise, gradient, step -> jump (p,)
    logdensity: Callable[[Array, Array, Array], Array]  # jump, gradient, step; up to a constant


def _jump(noise: Array, gradient: Array, step: Array) -> Array:
    return step * gradient + jnp.sqrt(2 * step) * noise


def _jump_logdensity(jump: Array, gradient: Array, step: Array) -> Array:
    residual = jump - step * gradient
    return -dot(residual, residual) / (4 * step)


_ISOTROPIC = Drift(_jump, _jump_logdensity)


@dataclass(frozen=True, kw_only=True)
class MALA(LocalSampler):
    """Langevin moves on eta: the proposal is N(x + step * gradient, 2 step I).

    Args:
        step: A fixed step. By default the warm-up tunes one for each chain.
        target_acceptance: What the step is tuned to.
        transitions: How many transitions make one draw.
        restart: Go back to the start once tuned.
    """

    step: float | None = None
    target_acceptance: float = 0.57

    _name = "mala"
    _warmup = 500
    _chunk = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None:
            check_between("step", self.step)
        check_between("target_acceptance", self.target_acceptance, 0, 1)

    def _drift(self, target: Target) -> tuple[Drift, Array]:
        """The proposal, and the step from which tuning starts."""
        return _ISOTROPIC, diagonal(target.reference.factor).min() ** 2 / 10

    def _parts(self, target: Target, warmup: int) -> tuple[Stepper, Tuner]:
        def update(number: Array, step: Array, state: Any, info: LangevinInfo) -> Array:
            rate = gain(number, warmup, step.dtype)
            return adapted(step, info.acceptance_rate, self.target_acceptance, rate)

        drift, first = self._drift(target)
        stepper = langevin(
            target.logdensity, target.reference.mean, drift, prefers_forward_mode(target)
        )
        if self.step is None:
            return stepper, Tuner(first, update)
        return stepper, Tuner(jnp.full_like(first, self.step), lambda _, step, *rest: step)

    def _counts(self, info: LangevinInfo) -> dict[str, Any]:
        return {
            "acceptance": info.acceptance_rate,
            "invalid": info.is_invalid,
            "evaluations": 1,
            "gradients": 1,
        }


def mala(logdensity: Callable[[Any], Array], step: float | Array) -> Kernel:
    """The one-step kernel, which proposes N(x + step * gradient, 2 step I)."""
    check_scalars(step=step)
    return one_step(logdensity, lambda of_flat, flat: langevin(of_flat, flat, _ISOTROPIC), step)


def check_scalars(**options: Any) -> None:
    """Each must be one positive number. Of a traced one, only the shape can be seen."""
    for name, value in options.items():
        if jnp.ndim(value):
            raise ValueError(f"`{name}` must be one number, not an array of {jnp.shape(value)}.")
        if not isinstance(value, jax.core.Tracer):
            check_between(name, float(value))


def langevin(
    logdensity: LogDensity, like: Array, drift: Drift, forward: bool | None = None
) -> Stepper:
    """Metropolis-Hastings with a proposal that follows the gradient. Its tuning is the step."""
    if forward is None:
        forward = needs_forward_mode(logdensity, like)
    evaluate = with_gradient(logdensity, forward)

    def noise(key: Array, count: int) -> tuple[Array, Array]:
        normal, uniform = randomness(key, count, len(like), 1, like.dtype)
        return normal, jnp.log(uniform[:, 0])

    def transition(noise: Any, state: GradientState, step: Array) -> tuple[Any, LangevinInfo]:
        normal, log_u = noise
        jump = drift.jump(normal, state.gradient, step)
        candidate, invalid = evaluate(state.position + jump)
        log_ratio = (
            candidate.logdensity
            - state.logdensity
            + drift.logdensity(-jump, candidate.gradient, step)
            - drift.logdensity(jump, state.gradient, step)
        )
        accepted = accepts(log_u, log_ratio)
        info = LangevinInfo(probability(log_ratio), accepted, invalid)
        return choose(accepted, candidate, state), info

    return Stepper(lambda position: evaluate(position)[0], noise, transition)


def with_gradient(
    logdensity: LogDensity, forward: bool
) -> Callable[[Array], tuple[GradientState, Array]]:
    """The state at a position, and whether it is invalid.

    Where the density is 0 or invalid the gradient is set to 0, so that a chain can walk out.
    """

    @jax.jit  # so that the start and the transition trace the model once
    def evaluate(position: Array) -> tuple[GradientState, Array]:
        if forward:
            gradient, value = jax.jacfwd(lambda x: (logdensity(x),) * 2, has_aux=True)(position)
        else:
            value, gradient = jax.value_and_grad(logdensity)(position)
        broken = ~jnp.isfinite(gradient).all() & (value > -jnp.inf)
        value, invalid = screened(jnp.where(broken, jnp.nan, value))
        return GradientState(position, value, jnp.where(value > -jnp.inf, gradient, 0)), invalid

    return evaluate
