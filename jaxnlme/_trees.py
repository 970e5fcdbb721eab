"""Pytrees of NumPy arrays that have a row for each subject."""

from typing import Any

import jax
import numpy as np


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def repeat(tree: Any, count: int) -> Any:
    """With a new first axis."""
    return jax.tree.map(lambda array: np.repeat(array[None], count, axis=0), tree)


def put(tree: Any, index: Any, rows: Any) -> None:
    """In place."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        whole[index] = part
