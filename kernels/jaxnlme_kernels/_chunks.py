"""Running a function of one item over some of a batch, a chunk at a time, inside one program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlme_kernels._varying import varying_like

# An accelerator wants far more at once than stays in a CPU's cache.
_LANES_ON_CPU, _LANES_ELSEWHERE = 1 << 15, 1 << 22


def chunk_width(lanes: int) -> int:
    """How many items to compute at once, if each evaluates `lanes` positions."""
    most = _LANES_ON_CPU if jax.default_backend() == "cpu" else _LANES_ELSEWHERE
    return max(1, most // lanes)


def row(tree: Any, index: Any) -> Any:
    """One item of a batch. `index` may be traced, and must be in bounds."""

    def one(array: Any) -> Array:
        place = jnp.asarray(array).at[index]
        return place.get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(one, tree)


def for_chosen(function: Callable[[Array, Any], Any], chosen: Array, rows: Any, width: int) -> Any:
    """`rows`, with ``function(i, rows[i])`` in place of each row i that is `chosen`.

    The chosen items are gathered into full chunks, so the cost follows their number.
    """
    count = len(chosen)
    rounds = -(-count // width)
    width = -(-count // rounds)
    rank = jnp.cumsum(chosen, dtype=jnp.int32)
    place = jnp.where(chosen, rank - 1, rounds * width)
    order = jnp.full(rounds * width, count, jnp.int32)
    order = order.at[place].set(jnp.arange(count, dtype=jnp.int32), mode="drop").reshape(rounds, -1)

    def chunk(number: Array, rows: Any) -> Any:
        index = order[number]
        # The last chunk is filled up with an item that it holds anyway, and the copies are dropped.
        filled = jnp.where(index < count, index, index[0])
        new = jax.vmap(function)(filled, row(rows, filled))

        def put(whole: Array, part: Array) -> Array:
            return whole.at[index].set(part, mode="drop", wrap_negative_indices=False)

        return jax.tree.map(put, rows, new)

    return lax.fori_loop(jnp.int32(0), -(-rank[-1] // width), chunk, varying_like(rows, chosen))


def blank(function: Callable[..., Any], count: int, *arguments: Any) -> Any:
    """Zeros for `count` results of a function."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda shape: jnp.zeros((count, *shape.shape), shape.dtype), shapes)
