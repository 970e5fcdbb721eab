"""Keeping loops well typed inside `shard_map`, which tracks the axes that a value varies on."""

from typing import Any

import jax
from jax import lax


def varying_like(tree: Any, *examples: Any) -> Any:
    """`tree`, marked as varying over each mesh axis that an array or shape in `examples` does.

    A loop's first carry needs this where it is a constant. Outside `shard_map` it does nothing.
    """
    axes = frozenset().union(*map(_axes, jax.tree.leaves(examples)))

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - _axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def _axes(value: Any) -> frozenset[Any]:
    kind = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    return frozenset(kind.manual_axis_type.varying if kind.manual_axis_type else ())
