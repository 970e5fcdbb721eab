"""The integral of one item's density, by importance sampling and by adaptive quadrature."""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxnlme_kernels._base import Proposal, screened
from jaxnlme_kernels._gaussian import Gaussian
from jaxnlme_kernels._linalg import dot
from jaxnlme_kernels._noise import apart

BLOCK = 512

LogDensities = Callable[[Array], Array]


@cache
def _sobol(dimensions: int) -> np.ndarray:
    """(dimensions, BLOCK) as 23-bit integers. The fixed scrambling improves the projections."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, bits=23, seed=0).random(BLOCK)
    return (points.T * 2**23).astype(np.int32)


def even_draws(
    key: Array, proposal: Proposal, part: Array | int = 0, size: int = BLOCK
) -> tuple[Array, Array]:
    """Points and their log-densities: one `part`, of this `size`, of the key's `BLOCK`.

    Each follows the proposal; together they cover it more evenly than independent ones, since they
    are a Sobol net with its digits shifted.
    """
    normals, uniforms = proposal.noise_rows
    digits = lax.dynamic_slice_in_dim(_sobol(normals + uniforms), part * size, size, axis=1)
    shift = (jax.random.bits(key, (normals + uniforms, 1), jnp.uint32) >> 9).astype(jnp.int32)

    def make(digits: Array, shift: Array) -> tuple[Array, Array]:
        uniform = ((digits ^ shift).astype(jnp.float32) + 0.5) * 2.0**-23
        return math.sqrt(2) * lax.erf_inv(2 * uniform[:normals] - 1), uniform[normals:]

    return apart(proposal.from_noise, *apart(make, digits, apart(lambda words: words, shift)))


def importance(
    key: Array, logdensities: LogDensities, proposal: Proposal, blocks: Array | int, like: Array
) -> tuple[Array, Array, Array]:
    """The log of the integral, that estimate's variance, and the share of NaN densities.

    The variance comes from the spread of the independent `blocks`, of which there are at least 2.
    """

    def add(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        scale, mean, squares, failed = sums
        points, log_proposal = even_draws(jax.random.fold_in(key, number), proposal)
        log_weights, invalid = apart(
            lambda a, b: screened(a - b), logdensities(points), log_proposal
        )
        # Welford's sums, in units of the largest weight so far.
        top = jnp.maximum(scale, log_weights.max())
        change = jnp.exp(scale - top)
        value, mean = jnp.exp(log_weights - top).mean(), mean * change
        moved = mean + (value - mean) / (number + 1).astype(like.dtype)
        squares = squares * change**2 + (value - mean) * (value - moved)
        return top, moved, squares, failed + invalid.astype(like.dtype).mean()

    zero = jnp.zeros((), like.dtype)
    sums = (zero + jnp.finfo(like.dtype).min, zero, zero, zero)
    scale, mean, squares, failed = lax.fori_loop(jnp.int32(0), jnp.int32(blocks), add, sums)
    count = jnp.asarray(blocks, like.dtype)
    variance = squares / mean**2 / (count * (count - 1))
    # The logarithm of a mean is too low by half its variance, which adds up over many items.
    return scale + jnp.log(mean) + variance / 2, variance, failed / count


@cache
def hermite_grid(p: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (blocks, p, size) and log-weights (blocks, size) for the standard normal law."""
    line, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * p).reshape(p, -1)
    log_weights = np.log(weights / weights.sum())[index].sum(axis=0)
    blocks = -(-len(log_weights) // BLOCK)
    size = -(-len(log_weights) // blocks)
    spare = blocks * size - len(log_weights)
    points = np.pad(line[index], ((0, 0), (0, spare))).reshape(p, blocks, size).swapaxes(0, 1)
    return points, np.pad(log_weights, (0, spare), constant_values=-np.inf).reshape(blocks, size)


def quadrature(
    logdensities: LogDensities, law: Gaussian, others: Callable[[Array], Array], nodes: int
) -> Array:
    """The log of the integral of the part of the density that belongs to one mode.

    Gauss-Hermite nodes follow `law`. The density is shared among the modes in proportion to their
    laws: `others` gives the log of the rest's weighted sum, over this one's weight.
    """

    def block(grid: tuple[Array, Array]) -> Array:
        white, log_weights = grid
        points = apart(Gaussian.colour, law, white)
        log_law = jnp.logaddexp(law.log_peak - dot(white, white) / 2, others(points))
        return logsumexp(log_weights + screened(logdensities(points) - log_law)[0])

    white, log_weights = (
        part.astype(law.mean.dtype) for part in hermite_grid(len(law.mean), nodes)
    )
    return logsumexp(lax.map(block, (white, log_weights)))
