"""Keys of Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) that work on several devices.

It is several times faster than JAX's default generator on a CPU, and compiles faster. JAX's own
takes the high word of a product, which JAX 0.10 cannot compile in a program that spans devices.
There the same bits are made from 16-bit halves.
"""

import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_INCREMENTS = (0x9E3779B9, 0xBB67AE85)


def key_of(words: Array) -> Array:
    """Keys from uint32 words (..., 2)."""
    native = jax.__version_info__ >= (0, 12) or jax.device_count() == 1
    return jax.random.wrap_key_data(words, impl="philox4x32" if native else in_halves())


@cache
def in_halves() -> Any:
    """The generator, with the same counters as JAX's for each use of a key."""
    from jax.extend.random import define_prng_impl

    def bits(key: Array, width: int, shape: Any) -> Array:
        a, b, c, d = _block(key, 0, _counts(shape), 0, 0)
        if width == 64:
            return a.astype(jnp.uint64) << 32 | b.astype(jnp.uint64)
        return (a ^ b ^ c ^ d).astype(f"uint{width}")

    def child(key: Array, number: Any) -> Array:
        return jnp.stack(_block(key, 0, 0, 0, number)[:2], axis=-1)

    return define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="philox4x32")),
        split=lambda key, shape: child(key, _counts(shape)),
        random_bits=bits,
        fold_in=child,
        name="philox4x32_in_halves",
    )


def _counts(shape: Any) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _block(key: Array, *counter: Any) -> tuple[Array, ...]:
    return _rounds(key, *jnp.broadcast_arrays(*map(partial(jnp.asarray, dtype="uint32"), counter)))


@jax.jit
def _rounds(key: Array, a: Array, b: Array, c: Array, d: Array) -> tuple[Array, ...]:
    first, second = _MULTIPLIERS
    for round_ in range(10):
        left, right = (key[i] + np.uint32(round_ * _INCREMENTS[i] % 2**32) for i in range(2))
        a, b, c, d = (
            _high_word(second, c) ^ b ^ left,
            np.uint32(second) * c,
            _high_word(first, a) ^ d ^ right,
            np.uint32(first) * a,
        )
    return a, b, c, d


def _high_word(factor: int, word: Array) -> Array:
    upper, lower = np.uint32(factor >> 16), np.uint32(factor & 0xFFFF)
    top, bottom = word >> 16, word & 0xFFFF
    cross = upper * bottom + (lower * bottom >> 16)
    return upper * top + (cross >> 16) + ((cross & 0xFFFF) + lower * top >> 16)
