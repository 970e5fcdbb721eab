"""Spread the parts of a large file over the processor's cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")

_MOST_THREADS = 8


def each(
    function: Callable[[Part], Result], parts: Sequence[Part], most: int = _MOST_THREADS
) -> list[Result]:
    """The function of each part, in order. NumPy and pandas' parser release the GIL."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, len(parts), most, _MOST_THREADS)
    if threads < 2:
        return [function(part) for part in parts]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, parts))
