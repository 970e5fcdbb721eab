"""What a sampler needs to know of the law that it draws from."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxnlme_kernels._gaussian import Gaussian


class Quadratic(NamedTuple):
    """A log-density to second order at one position."""

    value: Array
    gradient: Array  # (p,)
    curvature: Array  # (p, p): minus the Hessian, or a stand-in such as the expected information


class Target(NamedTuple):
    """One item's log-density, in the three forms that the samplers use."""

    logdensity: Callable[[Array], Array]  # (p,) -> ()
    logdensities: Callable[[Array], Array]  # (p, draws) -> (draws,)
    quadratic: Callable[[Array], Quadratic]
    reference: Gaussian  # a broad law that covers the target, such as its prior

    @classmethod
    def of(cls, logdensity: Callable[[Array], Array], reference: Gaussian) -> "Target":
        """All three forms, from a log-density alone."""
        block = jax.vmap(logdensity, in_axes=1)
        return cls(logdensity, block, partial(exact_quadratic, logdensity), reference)


def exact_quadratic(logdensity: Callable[[Array], Array], position: Array) -> Quadratic:
    """With the exact Hessian. Forward mode throughout, so that loops of any length are allowed."""

    def value(position: Array) -> tuple[Array, Array]:
        result = logdensity(position)
        return result, result

    def gradient(position: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, result = jax.jacfwd(value, has_aux=True)(position)
        return slope, (result, slope)

    hessian, (result, slope) = jax.jacfwd(gradient, has_aux=True)(position)
    return Quadratic(result, slope, -hessian)
