"""The order of steps whose times depend on the model, and where a point falls among them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Moment(NamedTuple):
    """The time `high + low + delay`, kept in parts so that differences are exact in float32."""

    high: Array
    low: Array
    delay: Array

    def since(self, other: "Moment") -> Array:
        return (self.high - other.high) + (self.low - other.low) + (self.delay - other.delay)


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: jnp.take(array, index, axis=0, mode="clip"), tree)


def moment(high: Array, low: Array) -> tuple[Array, Array]:
    """The rounded sum and what rounding lost: pairs that sort as the exact sums do."""
    total = high + low
    part = total - high
    return total, (high - (total - part)) + (low - part)


def sort_moments(epoch: Array, high: Array, low: Array) -> Array:
    """The order of the steps. Those of one moment keep the host's order."""
    order = jnp.arange(len(epoch), dtype=jnp.int32)
    later = (high[:-1] > high[1:]) | ((high[:-1] == high[1:]) & (low[:-1] > low[1:]))
    disordered = (later & (epoch[:-1] == epoch[1:])).any()

    def sort(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.array(False), lax.sort((epoch, high, low, carry[1]), num_keys=4)[-1]

    # Sorting is slow and seldom needed. Under vmap a loop can be skipped, and a `cond` cannot.
    return lax.while_loop(lambda carry: carry[0], sort, (disordered, order))[1]


def last_before(moments: Moment, order: Array, point: Mapping[str, Array]) -> Array:
    """The place of the last step that has acted at a point, by bisection.

    Steps are only ever delayed, so it lies between the epoch's first and the host's own answer.
    """

    def halve(_: Any, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high + 1) >> 1
        at, host = pick((moments._replace(delay=None), order), middle)  # type: ignore[arg-type]
        ahead = (at.high - point["high"]) + (at.low - point["low"])
        acted = (ahead <= 0) & (host <= point["step"])
        return jnp.where(acted, middle, low), jnp.where(acted, high, middle - 1)

    halvings = (len(order) - 1).bit_length()
    return lax.fori_loop(0, halvings, halve, (point["first"], point["step"]))[0]
