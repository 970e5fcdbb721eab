"""Pytrees of NumPy arrays that have a row for each subject."""

import threading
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


class Gathered:
    """A `tree` of `count` rows that several threads fill. It takes the shape of the first rows."""

    def __init__(self, count: int) -> None:
        self.tree: Any = None
        self._count, self._lock = count, threading.Lock()

    def put(self, index: Any, rows: Any) -> None:
        with self._lock:
            if self.tree is None:
                self.tree = jax.tree.map(
                    lambda array: np.zeros((self._count, *array.shape[1:]), array.dtype), rows
                )
        put(self.tree, index, rows)
