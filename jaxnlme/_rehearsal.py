"""Compiling the programs that come next on spare cores, by running them on stand-ins."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import jax
import numpy as np

from jaxnlme import _devices
from jaxnlme._study import Study
from jaxnlme._trees import repeat
from jaxnlme_kernels._mixture import Mixture, capacity

_PATIENCE = 0.3  # seconds


@contextmanager
def meanwhile(steps: Iterable[Callable[[], object]]) -> Iterator[None]:
    """If the block is slow, as it is when it compiles, take the steps beside it. Else skip them."""
    waiting, chosen = deque(steps), _devices.chosen()
    done, begun = threading.Event(), threading.Event()

    def following() -> Callable[[], object] | None:
        with suppress(IndexError):
            return waiting.popleft()
        return None

    def take_steps() -> None:
        with jax.default_device(chosen):
            while step := following():
                step()

    def unless_done() -> None:
        if not done.wait(_PATIENCE):
            begun.set()
            take_steps()

    helpers = max(1, min(len(waiting), _devices.workers() - 1))
    with ThreadPoolExecutor(helpers) as pool:
        futures = [pool.submit(unless_done) for _ in range(helpers)]
        try:
            yield
            if begun.is_set():
                take_steps()
        finally:
            waiting.clear()
            done.set()
    for future in futures:
        future.result()


def stand_ins(study: Study, subjects: np.ndarray) -> tuple[np.ndarray, list[Mixture]]:
    """A subject of each shape, and the prior as their proposal: in each size, the usual first."""
    few = subjects[np.unique(study.design.group_of[subjects], return_index=True)[1]]
    prior, room = study.prior, capacity(len(study.prior.mean))
    sizes = (1, room) if study.is_large else (room,)
    laws = [Mixture(np.eye(size)[0], repeat(prior, size), prior) for size in sizes]  # type: ignore[arg-type]
    return few, [repeat(law, len(few)) for law in laws]
