"""Where work runs: precision, local devices, and sums over processes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

AXIS = "subjects"


def working_dtype(dtype: Any) -> np.dtype:
    """float64 unless asked otherwise, or on a TPU, which has no hardware for it."""
    if dtype is None:
        dtype = "float32" if jax.default_backend() == "tpu" else "float64"
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"`dtype` must be 'float32' or 'float64', not {dtype!r}.")


@contextmanager
def precision(dtype: np.dtype) -> Iterator[None]:
    """JAX's settings for one call, in this thread only."""
    with jax.enable_x64(dtype == np.float64), jax.default_matmul_precision("highest"):
        yield


def mesh_of(devices: Any) -> Mesh:
    """One axis, over which subjects are split."""
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def workers() -> int:
    """Chunks in flight. XLA leaves CPU cores idle in loops, so there each core takes its own.

    On an accelerator, a second chunk hides the copies to and from the host.
    """
    if not on_cpu():
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // jax.local_device_count())


def sum_over_processes(values: Any) -> np.ndarray:
    """The float64 sum of every process's values. Under `jax.distributed`, all must call it."""
    values = np.asarray(values, np.float64)
    if jax.process_count() == 1:
        return values
    from jax.experimental.multihost_utils import process_allgather

    # As pairs of words, so that no digit is lost on devices without float64.
    words = process_allgather(np.ascontiguousarray(values).reshape(-1).view(np.uint32))
    return np.ascontiguousarray(words).view(np.float64).sum(axis=0).reshape(values.shape)
