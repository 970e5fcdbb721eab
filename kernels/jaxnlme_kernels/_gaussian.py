"""The multivariate normal law: the paper's proposal, and the reference that plays the prior."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlme_kernels._linalg import dot, invert_lower, matmul, times


class Gaussian(NamedTuple):
    """``N(mean, factor @ factor.T)``. Points are (p,), or (p, ...) for a block of them."""

    mean: Array  # (p,)
    factor: Array  # (p, p), lower triangular

    @property
    def covariance(self) -> Array:
        return matmul(self.factor, self.factor.T)

    @property
    def precision(self) -> Array:
        inverse = invert_lower(self.factor)
        return matmul(inverse.T, inverse)

    @property
    def log_peak(self) -> Array:
        """The log-density at the mean."""
        log_determinant = jnp.log(jnp.diagonal(self.factor)).sum()
        return -log_determinant - 0.5 * len(self.mean) * math.log(2 * math.pi)

    def colour(self, noise: Array) -> Array:
        """From standard normal noise to a point."""
        scaled = times(self.factor, noise, lower=True)
        return _shift(scaled, self.mean)

    def whiten(self, point: Array) -> Array:
        """From a point back to its noise."""
        return times(invert_lower(self.factor), _shift(point, -self.mean), lower=True)

    def logdensity(self, point: Array) -> Array:
        noise = self.whiten(point)
        return self.log_peak - 0.5 * dot(noise, noise)

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        """Points (p, count) and their log-densities, which come free from the noise."""
        noise = standard_normal(key, (len(self.mean), count), self.mean.dtype)
        return self.colour(noise), self.log_peak - 0.5 * dot(noise, noise)


def standard_normal(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Noise is made in float32 at either precision: a third of the cost, and the same stream."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def _shift(points: Array, offset: Array) -> Array:
    if not len(offset):
        return points
    # Row by row, so that XLA keeps one contiguous array for each coordinate.
    return jnp.stack([points[i] + offset[i] for i in range(len(offset))])
