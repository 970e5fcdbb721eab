"""A chunk of subjects: its compiled program, its width, and the threads that keep devices busy."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxnlme import _devices
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme_kernels._philox import key_of

# (model, subject, key, *this subject's arrays, **options) -> a pytree of arrays
PerSubject = Callable[..., Any]


class Program:
    """A function of one subject, mapped over a chunk that is split among the devices."""

    def __init__(
        self, function: PerSubject, static: Any, tile: int, devices: tuple[Any, ...]
    ) -> None:
        def one(model: Model, traced: Any, subject: Subject, stream: Array, arrays: Any) -> Any:
            return function(model, subject, key_of(stream), *arrays, **eqx.combine(traced, static))

        one.__name__ = self.name = getattr(function, "__name__", "one")
        batched = _in_tiles(jax.vmap(one, in_axes=(None, None, 0, 0, 0)), tile)
        if len(devices) > 1:
            # Each device loops until its own subjects are done, with no word to the others.
            whole, split = PartitionSpec(), PartitionSpec(_devices.AXIS)
            batched = jax.shard_map(
                batched,
                mesh=_devices.mesh_of(devices),
                in_specs=(whole, whole, split, split, split),
                out_specs=split,
                check_vma=False,
            )
        options = _devices.compiler_options()
        if _devices.on_cpu() and _devices.workers() <= 4:
            # The chunks' own threads fill a few cores, and XLA's would only get in their way.
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        self.jitted = jax.jit(batched, compiler_options=options)
        self.devices = devices
        self._widths: dict[Hashable, list[int]] = {}

    def __call__(self, dtype: Any, *arguments: Any) -> Any:
        """Start a chunk, from any thread. JAX's settings do not pass from one to another."""
        with _devices.precision(dtype), jax.default_device(self.devices[0]):
            return self.jitted(*arguments)

    def width(self, shapes: Hashable, suited: float, limit: float) -> int:
        """Subjects for each device: near `suited`, and if possible a width that is compiled."""
        used = self._widths.setdefault(shapes, [])
        for width in used:
            if suited / 8 <= width <= max(min(limit, 2 * suited), 1):
                return width
        used.append(4 ** ((max(int(suited), 1).bit_length() - 1) // 2))
        return used[-1]


def _in_tiles(batched: Callable[..., Any], tile: int) -> Callable[..., Any]:
    """A loop over `tile` subjects at a time, whose intermediate arrays stay in a core's cache."""

    @wraps(batched)
    def tiled(model: Model, traced: Any, subjects: Subject, streams: Array, arrays: Any) -> Any:
        own, width = (subjects, streams, arrays), len(streams)
        if not tile or width <= tile or width % tile:
            return batched(model, traced, *own)
        tiles = jax.tree.map(
            lambda array: array.reshape(width // tile, tile, *array.shape[1:]), own
        )
        results = jax.lax.map(lambda one: batched(model, traced, *one), tiles)
        return jax.tree.map(lambda array: array.reshape(width, *array.shape[2:]), results)

    return tiled


def program_of(function: PerSubject, static: Any, lanes: int) -> Program:
    """The same object for the same function, options and devices, so that it compiles once."""
    leaves, skeleton = jax.tree.flatten(static)
    # Only a block of draws is long enough to vectorise with few subjects.
    tile = 1 << max(14 - (lanes - 1).bit_length(), 0) if _devices.on_cpu() and lanes >= 512 else 0
    return _program(function, tuple(leaves), skeleton, tile, _devices.local(), _devices.platform())


@lru_cache(maxsize=256)
def _program(
    function: PerSubject, leaves: Any, skeleton: Any, tile: int, devices: Any, platform: str
) -> Program:
    return Program(function, jax.tree.unflatten(skeleton, leaves), tile, devices)


def in_threads(function: Callable[..., None], calls: Iterator[tuple[Any, ...]]) -> None:
    """On an error or Ctrl-C, the calls that are running end, and no other starts."""
    # Once it has freed a block this large, glibc reuses the chunks' buffers, and spares their page
    # faults: a fifth of the time of a draw. The block itself is never touched.
    np.empty(31 << 20, np.uint8)
    workers = _devices.workers()
    pending: deque[Future[None]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for arguments in calls:
            pending.append(pool.submit(function, *arguments))
            if len(pending) > 2 * workers:
                pending.popleft().result()
        for future in pending:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(compile_next: Callable[[], None]) -> Iterator[None]:
    """If the block is slow, as it is when it compiles, use another core for the next program."""
    done, chosen = threading.Event(), _devices.chosen()

    def unless_done() -> None:
        if not done.wait(0.3):
            with jax.default_device(chosen):
                compile_next()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(unless_done)
        try:
            yield
        finally:
            done.set()
    future.result()
