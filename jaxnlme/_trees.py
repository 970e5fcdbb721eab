"""Pytrees of NumPy arrays that have a row for each subject."""

from typing import Any

import jax


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def put(tree: Any, index: Any, rows: Any) -> None:
    """In place."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        whole[index] = part
