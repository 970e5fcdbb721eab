"""Random numbers in blocks, made so that XLA keeps them vectorised."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlme_kernels._varying import varying_like


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, and keep XLA from fusing it with what uses its result.

    On a CPU, XLA copies a cheap producer into each of its consumers, and stops vectorising once a
    fused loop grows too large. It drops optimisation barriers before fusing, but not a branch on
    one.
    """
    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, *arguments)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda s: varying_like(jnp.zeros(s.shape, s.dtype), s), shapes)

    return lax.cond(lax.optimization_barrier(jnp.array(True)), function, never, *arguments)


def uniforms(key: Array, rows: int, count: int) -> Array:
    """(rows, count) strictly between 0 and 1.

    Noise is float32 at either precision: a third of the cost, and the same stream in both.
    """

    def make(key: Array) -> Array:
        bits = jax.random.bits(key, (rows * count,), jnp.uint32)
        return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23

    return apart(make, key).reshape(rows, count)


def normals(uniform: Array) -> Array:
    """Standard normals from uniforms (rows, count), by Box and Muller's method.

    `count` is even: its halves give the radii and the angles. It is a quarter of the cost of
    inverting the normal law.
    """

    def make(uniform: Array) -> list[Array]:
        radial, angular = jnp.split(uniform, 2, axis=1)
        radius = jnp.sqrt(-2 * jnp.log(radial))
        # XLA calls libm for each sine. Half the angle lies within pi / 2, where a series is exact.
        half = math.pi * (angular - 0.5)
        sine, cosine = half * _series(half**2, 1), _series(half**2, 0)
        return [radius * (2 * sine * cosine), radius * (cosine**2 - sine**2)]

    return apart(partial(jnp.concatenate, axis=1), apart(make, uniform))


def _series(square: Array, parity: int) -> Array:
    """cos(x) for parity 0 and sin(x) / x for parity 1, from x**2."""
    result = jnp.zeros_like(square)
    for term in reversed(range(7)):
        result = result * square + (-1) ** term / math.factorial(2 * term + parity)
    return result


def noise(key: Array, normal_rows: int, uniform_rows: int, count: int) -> tuple[Array, Array]:
    """Normals (normal_rows, count) and uniforms (uniform_rows, count), from one use of the key."""
    uniform = uniforms(key, normal_rows + uniform_rows, count + count % 2)
    return normals(uniform[:normal_rows])[:, :count], uniform[normal_rows:, :count]
