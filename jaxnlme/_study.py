"""Running a function of one subject over a whole study: in chunks, on every local device."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxnlme import _devices
from jaxnlme._data import DataLike, as_rows
from jaxnlme._design import Design, Group, cast
from jaxnlme._errors import ModelError
from jaxnlme._model import Model
from jaxnlme._records import Subject
from jaxnlme._trees import put, take
from jaxnlme_kernels._gaussian import Gaussian

DEFAULT_MEMORY = 1 << 30

# (model, subject, key, *this subject's arrays, **options) -> a pytree of arrays
PerSubject = Callable[..., Any]


class Study:
    """A model with its data, ready to compute on.

    Args:
        chunk: How many subjects to compute at once. By default, what suits the device.
        memory: The bytes that the chunks in flight may take together.
    """

    def __init__(
        self,
        model: Model,
        data: DataLike | Design,
        *,
        dtype: Any = None,
        seed: int = 0,
        chunk: int | None = None,
        memory: float | None = None,
        needs_dv: bool = True,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"The first argument must be a Model, not {type(model).__name__}.")
        self.design = (
            data if isinstance(data, Design) else Design(model, as_rows(data), needs_dv=needs_dv)
        )
        self.dtype = self.design.safe_dtype(_devices.working_dtype(dtype))
        self.model = cast(model, self.dtype)
        self.ids = self.design.rows.ids
        self.seed = whole_number("seed", seed, least=0)
        self.chunk = chunk if chunk is None else whole_number("chunk", chunk)
        self.memory = DEFAULT_MEMORY if memory is None else whole_number("memory", memory)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def cost(self) -> int:
        """Roughly how many plain formulas one record costs."""
        return self.model._structure.cost(self.design.plan)

    @property
    def prior(self) -> Gaussian:
        """The law of eta, as NumPy arrays."""
        layout, theta = self.model._layout, self.model.theta
        omega = np.array([theta[parameter.omega] for parameter in layout.random], float)
        factor = omega[:, None] * np.linalg.cholesky(layout.correlation_matrix(theta))
        return cast(Gaussian(np.zeros_like(omega), factor), self.dtype)  # type: ignore[arg-type]

    def streams(self, subjects: np.ndarray, stage: int = 0) -> np.ndarray:
        """Key data (subjects, 2) that depends on the seed, the stage and each ID, and no more."""
        words = np.random.SeedSequence([self.seed, stage]).generate_state(2)
        return self.design.streams[subjects] ^ words

    def map(self, function: PerSubject, *arrays: Any, **how: Any) -> Any:
        """`each`, with the results gathered in the order of the subjects."""
        subjects = how.get("subjects")
        count = len(self if subjects is None else subjects)
        gathered: list[Any] = []
        lock = threading.Lock()

        def gather(places: np.ndarray, result: Any) -> None:
            with lock:
                if not gathered:
                    empty = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), result)
                    gathered.append(empty)
            put(gathered[0], places, result)

        self.each(function, gather, *arrays, **how)
        return gathered[0]

    def by_record(self, function: PerSubject, *arrays: Any, **how: Any) -> list[np.ndarray]:
        """`each`, for a function that returns (records, ...) for each endpoint.

        Returns an array for each endpoint, without padding, in the order of its selection.
        """
        parts: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in self.design.endpoints]

        def gather(subjects: np.ndarray, result: list[np.ndarray]) -> None:
            for ragged, values, part in zip(self.design.endpoints, result, parts, strict=True):
                index, real = ragged.index(subjects, values.shape[1])
                part.append((index[real], values[real]))

        self.each(function, gather, *arrays, **how)
        results = []
        for ragged, part in zip(self.design.endpoints, parts, strict=True):
            results.append(np.empty((ragged.starts[-1], *part[0][1].shape[1:]), part[0][1].dtype))
            for index, values in part:
                results[-1][index] = values
        return results

    def each(
        self,
        function: PerSubject,
        consume: Callable[[np.ndarray, Any], None],
        *arrays: Any,
        subjects: np.ndarray | None = None,
        stage: int = 0,
        lanes: int = 1,
        held: int = 0,
        most: int | None = None,
        repeats: int = 1,
        bare: bool = False,
        **options: Any,
    ) -> None:
        """Run ``function(model, subject, key, *arrays[i], **options)`` for every subject.

        Args:
            function: Must be the same object from call to call, or it is compiled again.
            consume: Gets each chunk's places in `subjects`, and its results as NumPy arrays. It is
                called from several threads, in any order.
            arrays: Pytrees with a row for each of `subjects`.
            subjects: Positions in the data. By default, all of them.
            stage: Calls with different stages get independent keys.
            lanes: How many etas the function evaluates at once. It sizes the chunks.
            held: How many more numbers it holds for a subject, such as its draws.
            most: The largest chunk that suits it, on a CPU.
            repeats: How many times a subject is apt to stand in `subjects`.
            bare: Pass None as the model and the subject, so that all models share the program.
            options: NumPy arrays among them are traced, and all else is compiled in.
        """
        chosen = np.arange(len(self)) if subjects is None else subjects
        traced, static = eqx.partition(options, eqx.is_array)
        leaves, skeleton = jax.tree.flatten(static)
        program = _program(function, tuple(leaves), skeleton, tuple(jax.local_devices()))
        traced = cast(traced, self.dtype)

        def launch(places: np.ndarray, group: Group, width: int) -> Any:
            # The last chunk repeats subjects, so that it has the shape of the others.
            places = np.resize(places, width)
            batch = None if bare else self.design.batch(chosen[places], group.lengths, self.dtype)
            own, streams = (
                cast(take(arrays, places), self.dtype),
                self.streams(chosen[places], stage),
            )
            with _devices.precision(self.dtype):
                return program(None if bare else self.model, traced, batch, streams, own)

        def finish(places: np.ndarray, group: Group, width: int, result: Any) -> None:
            result = launch(places, group, width) if result is None else result
            consume(places, jax.tree.map(lambda array: np.asarray(array)[: len(places)], result))

        def chunks() -> Iterator[tuple[np.ndarray, Group, int, Any]]:
            group_of = self.design.group_of[chosen]
            for index, group in enumerate(self.design.groups):
                places = np.flatnonzero(group_of == index)
                if not len(places):
                    continue
                width = self._width(program, group, lanes, held, most, repeats)
                for start in range(0, len(places), width):
                    part = places[start : start + width]
                    # The first chunk starts here, so that the program is compiled only once.
                    yield part, group, width, None if start else launch(part, group, width)

        _in_threads(finish, chunks())

    def _width(
        self, program: Any, group: Group, lanes: int, held: int, most: int | None, repeats: int
    ) -> int:
        devices = jax.local_device_count()
        if self.chunk is not None:
            return -(-self.chunk // devices) * devices
        records = max(sum(group.lengths), 1)
        p = len(self.model._layout.random)
        # Intermediate arrays: a few for each record and each coordinate, in every lane.
        size = self.dtype.itemsize * (lanes * (4 * records + 8 * p + 16) + 3 * held)
        limit = self.memory / (size * _devices.workers() * devices)
        if _devices.on_cpu():
            # Milliseconds of work: enough to hide Python, little enough to stay in the cache.
            limit = min(limit, most or 1024, 2**22 / (lanes * records * self.cost))
        suited = min(limit, 0.7 * repeats * len(group.subjects) / devices)
        used = _widths.setdefault((id(program), self.model._layout, group.lengths, lanes, held), [])
        # Data of a similar size take a width that is compiled already.
        for width in used:
            if suited / 8 <= width <= min(limit, 2 * suited):
                return width * devices
        used.append(4 ** int(np.log2(max(suited, 1)) // 2))
        return used[-1] * devices


_widths: dict[Any, list[int]] = {}


def key_of(stream: Array) -> Array:
    """Philox is several times faster than JAX's default generator on a CPU, and compiles faster."""
    return jax.random.wrap_key_data(stream, impl="philox4x32")


@lru_cache(maxsize=256)
def _program(function: PerSubject, leaves: tuple[Any, ...], skeleton: Any, devices: Any) -> Any:
    static = jax.tree.unflatten(skeleton, leaves)

    def one(model: Model, traced: Any, subject: Subject, stream: Array, arrays: Any) -> Any:
        return function(model, subject, key_of(stream), *arrays, **eqx.combine(traced, static))

    one.__name__ = getattr(function, "__name__", "one")
    batched = jax.vmap(one, in_axes=(None, None, 0, 0, 0))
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
    return jax.jit(batched)


def _in_threads(function: Callable[..., None], calls: Iterator[tuple[Any, ...]]) -> None:
    """Keeps only a few calls queued, so that an error or Ctrl-C stops the run at once."""
    workers = _devices.workers()
    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for arguments in calls:
            pending.append(pool.submit(function, *arguments))
            if len(pending) > 2 * workers:
                pending.popleft().result()
        for future in pending:
            future.result()


def whole_number(name: str, value: Any, least: int = 1) -> int:
    numeric = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (numeric and float(value).is_integer() and value >= least):
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)
