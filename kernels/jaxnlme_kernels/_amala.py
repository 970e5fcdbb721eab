"""Anisotropic MALA (Allassonniere and Kuhn), whose proposal is stretched along the gradient.

With D the gradient clipped to a largest norm, it proposes N(x + step D, step (epsilon I + D D')).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnlme_kernels._base import Kernel
from jaxnlme_kernels._linalg import diagonal, dot
from jaxnlme_kernels._local import check_between, one_step
from jaxnlme_kernels._mala import MALA, Drift, check_scalars, langevin
from jaxnlme_kernels._target import Target


@dataclass(frozen=True, kw_only=True)
class AMALA(MALA):
    """Anisotropic MALA: the proposal is N(x + step D, step (epsilon I + D D')).

    Args:
        step: A fixed step. By default the warm-up tunes one for each chain.
        max_norm: D is the gradient, clipped to this norm. By default half of the geometric mean
            of the prior's SDs, so that the drift and the noise are of one size.
        epsilon: By default the square of `max_norm`.
        target_acceptance: What the step is tuned to.
        transitions: How many transitions make one draw.
        restart: Go back to the start once tuned.
    """

    max_norm: float | None = None
    epsilon: float | None = None
    target_acceptance: float = 0.4

    _name = "amala"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_norm", "epsilon"):
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name))

    def _drift(self, target: Target) -> tuple[Drift, Array]:
        scale = jnp.exp(jnp.log(diagonal(target.reference.factor)).mean()) / 2
        max_norm = self.max_norm or scale
        epsilon = self.epsilon or max_norm**2
        return _anisotropic(max_norm, epsilon), scale**2 / (epsilon + max_norm**2)


def amala(
    logdensity: Callable[[Any], Array],
    step: float | Array,
    max_norm: float | Array = 1.0,
    epsilon: float | Array = 1.0,
) -> Kernel:
    """The one-step kernel. D is the gradient clipped to `max_norm`, as in `AMALA`."""
    check_scalars(step=step, max_norm=max_norm, epsilon=epsilon)
    drift = _anisotropic(max_norm, epsilon)
    return one_step(logdensity, lambda of_flat, flat: langevin(of_flat, flat, drift), step)


def _anisotropic(max_norm: Any, epsilon: Any) -> Drift:
    def shape(gradient: Array) -> tuple[Array, Array, Array]:
        """D, and the SDs of N(0, epsilon I + D D') along it and across it."""
        largest, floor = jnp.asarray(max_norm, gradient.dtype), jnp.asarray(epsilon, gradient.dtype)
        clipped = gradient * jnp.minimum(1, largest / jnp.sqrt(dot(gradient, gradient)))
        return clipped, jnp.sqrt(floor + dot(clipped, clipped)), jnp.sqrt(floor)

    # The covariance's square root and its inverse are both the identity plus a multiple of D D'.
    def jump(noise: Array, gradient: Array, step: Array) -> Array:
        clipped, along, across = shape(gradient)
        stretched = across * noise + clipped * dot(clipped, noise) / (along + across)
        return step * clipped + jnp.sqrt(step) * stretched

    def logdensity(jump: Array, gradient: Array, step: Array) -> Array:
        clipped, along, across = shape(gradient)
        residual = jump - step * clipped
        noise = (residual - clipped * dot(clipped, residual) / (along * (along + across))) / across
        return -dot(noise, noise) / (2 * step) - jnp.log(along)

    return Drift(jump, logdensity)
