"""What the sampling benchmarks share: a fairly tuned peer, one ESS counter, and the timers.

    ours = time_sample(model, data, kernel="imh")
    nuts = time_nuts(model, data)
    print(device(), nuts, versus("imh", ours, nuts, target=100), sep="\\n")

The peer is NumPyro's NUTS on the same log-density in float64, vmapped over subjects, each with its
own step size and dense mass matrix. It gets its best batch size, no padding beyond the longest
subject of a group, our compiler options, and our random generator, which is faster than JAX's
default. `sample` runs a thread on each core, so the peer is timed that way too, as well as in one
stream of batches.
"""

import logging
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array, lax
from numpyro.infer.hmc import hmc

import jaxnlme as nlme
from jaxnlme import _devices
from jaxnlme._density import conditional
from jaxnlme._study import Study
from jaxnlme.kernels import Target
from jaxnlme_kernels._philox import key_of

WARMUP, DRAWS = 300, 1000
COUNTED = 200  # subjects whose ESS is counted
LONG = 3.0  # seconds: a run this long is not repeated

_compilations: list[str] = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: _compilations.append(event) if "/compile/" in event else None
)

# (key, target, *this subject's arrays) -> draws of eta (draws, p)
Chain = Callable[..., Array]


@dataclass(frozen=True)
class Rate:
    """One timed run. Compiling is not in `seconds`."""

    subjects: int
    seconds: float
    ess: float  # of a subject's worst parameter, on average
    compile_seconds: float
    batch: int | None = None

    @property
    def per_second(self) -> float:
        return self.subjects * self.ess / self.seconds

    def __str__(self) -> str:
        return (
            f"{self.per_second:>12,.0f} effective draws/s  ({self.subjects:,} subjects in "
            f"{self.seconds:.3g} s, ESS {self.ess:,.0f}, compiling {self.compile_seconds:.1f} s"
            + (f", batches of {self.batch})" if self.batch else ")")
        )


@dataclass(frozen=True)
class Peer:
    """A peer at its best batch size, in one stream of batches and with a thread on each core."""

    name: str
    stream: Rate
    threaded: Rate

    @property
    def best(self) -> Rate:
        return max(self.stream, self.threaded, key=lambda rate: rate.per_second)

    def __str__(self) -> str:
        threads = f"{self.name}, {_devices.workers()} threads"
        return f"{self.name + ', one stream':<28}{self.stream}\n{threads:<28}{self.threaded}"


def device() -> str:
    found = jax.local_devices()
    cores = f", {_devices.workers()} cores each" if _devices.on_cpu() else ""
    return f"JAX {jax.__version__} on {len(found)} x {found[0].device_kind}{cores}"


def versus(label: str, ours: Rate, peer: Peer, target: float | None = None) -> str:
    """Our rate, and its ratio to each way of running the peer."""
    stream, threaded = (ours.per_second / rate.per_second for rate in (peer.stream, peer.threaded))
    return (
        f"{label:<28}{ours}\n{'':<28}{stream:>12.1f} x {peer.name} in one stream, {threaded:.1f} x "
        "with threads" + ("" if target is None else f" (target {target:g} x)")
    )


def effective_draws(draws: np.ndarray) -> float:
    """ArviZ's bulk ESS of each subject's worst parameter, averaged over up to `COUNTED` subjects.

    `draws` is (subjects, p, chains, draws). Bulk ESS uses ranks, so any scale gives the same.
    """
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    logging.getLogger("arviz").setLevel(logging.ERROR)  # it would rather have several chains
    chosen = draws[np.unique(np.linspace(0, len(draws) - 1, COUNTED).astype(int))]
    found = arviz.ess(xr.Dataset({"x": (("id", "p", "chain", "draw"), chosen)}), method="bulk")
    # ArviZ counts every draw of a chain that never moved.
    ess = np.where(np.ptp(chosen, axis=(2, 3)) > 0, np.nan_to_num(found["x"].to_numpy()), 1)
    return float(ess.min(axis=1).mean())


def timed(call: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the median seconds once compiled, and how much longer the first call took."""
    seconds = []
    for _ in range(1 + repeats):
        result = None  # two large results are never held at once
        start, compiled = time.perf_counter(), len(_compilations)
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
        if seconds[-1] > LONG and len(_compilations) == compiled:
            return result, seconds[-1], max(seconds[0] - seconds[-1], 0.0)
    steady = float(np.median(seconds[1:]))
    return result, steady, max(seconds[0] - steady, 0.0)


def time_sample(model: nlme.Model, data: nlme.Dataset, repeats: int = 3, **options: Any) -> Rate:
    """`sample`, from a loaded Dataset to draws and diagnostics on the host."""
    options = {"chains": 1, "draws": DRAWS, "progress": False} | options
    with warnings.catch_warnings(action="ignore", category=nlme.ReliabilityWarning):
        posterior, seconds, compiling = timed(partial(nlme.sample, model, data, **options), repeats)
    return Rate(data.n_subjects, seconds, effective_draws(posterior._kept()), compiling)


def numpyro_nuts(
    key: Array, target: Target, warmup: int = WARMUP, draws: int = DRAWS, **options: Any
) -> Array:
    """One chain from a draw of the prior, whose covariance is the first inverse mass matrix."""
    start_key, key = jax.random.split(key)
    init, step = hmc(lambda eta: -target.logdensity(eta), algo="NUTS")
    state = init(
        target.reference.draw(start_key, 1)[0][:, 0],
        warmup,
        dense_mass=True,
        inverse_mass_matrix=target.reference.covariance,
        rng_key=key,
        **options,
    )

    def advance(state: Any, _: None) -> tuple[Any, Array]:
        state = step(state)
        return state, state.z

    return lax.scan(advance, state, length=warmup + draws)[1][warmup:]


def time_nuts(
    model: nlme.Model,
    data: nlme.Dataset,
    *,
    sizes: Sequence[int] | None = None,
    seconds: float = 4.0,
    **options: Any,
) -> Peer:
    """NumPyro's NUTS. `options` are `warmup`, `draws` and those of NumPyro's `init_kernel`."""
    chain = partial(numpyro_nuts, **options) if options else numpyro_nuts
    return time_peer("NUTS", chain, model, data, (), sizes, seconds)


@cache
def _vmapped(chain: Chain) -> Any:
    def one(model: nlme.Model, subject: Any, stream: Array, arrays: Any) -> Array:
        return chain(key_of(stream), conditional(model, subject), *arrays)

    return jax.jit(jax.vmap(one, (None, 0, 0, 0)))


class Batches:
    """A peer's chain, vmapped over batches of subjects."""

    def __init__(
        self, chain: Chain, model: nlme.Model, data: nlme.Dataset, arrays: Any = ()
    ) -> None:
        self.study = Study(model, data)
        self._arrays = arrays
        self._traced = _vmapped(chain)
        self._programs: dict[tuple[int, int], Any] = {}
        self.compile_seconds: dict[int, float] = {}  # by batch size

    def prepare(self, subjects: np.ndarray, stage: int = 0) -> Callable[[], np.ndarray]:
        """A compiled call that gives (subjects, p, 1, draws). The subjects share one group."""
        study, design = self.study, self.study.design
        group = int(design.group_of[subjects[0]])
        parts = [*design.endpoints, *([design.history] if design.history else [])]
        lengths = tuple(int(part.counts[design.groups[group].subjects].max()) for part in parts)
        batch = design.batch(subjects, lengths, study.dtype)
        own = jax.tree.map(lambda array: array[subjects].astype(study.dtype), self._arrays)
        inputs = (study.model, batch, study.streams(subjects, stage), own)
        size = len(subjects)
        if (group, size) not in self._programs:
            start = time.perf_counter()
            with _devices.precision(study.dtype):
                lowered = self._traced.lower(*inputs)
                self._programs[group, size] = lowered.compile(_devices.compiler_options())
            spent = time.perf_counter() - start
            self.compile_seconds[size] = self.compile_seconds.get(size, 0.0) + spent

        def call() -> np.ndarray:
            with _devices.precision(study.dtype):
                return np.asarray(self._programs[group, size](*inputs)).swapaxes(1, 2)[:, :, None]

        return call

    def all_draws(self, chains: int, size: int = 50) -> np.ndarray:
        """(subjects, p, chains, draws) of eta, for every subject."""
        calls, places = [], []
        for group in self.study.design.groups:
            for part in np.array_split(group.subjects, -(-len(group.subjects) // size)):
                calls += [self.prepare(np.resize(part, size), chain) for chain in range(chains)]
                places.append(part)
        results = iter(_run(calls, _devices.workers())[0])
        draws = [
            np.concatenate([next(results)[: len(p)] for _ in range(chains)], 2) for p in places
        ]
        return np.concatenate(draws)[np.argsort(np.concatenate(places))]

    def rate(self, size: int, threads: int, seconds: float) -> Rate:
        """Run for about `seconds`, on random subjects of each group, weighed by its size."""
        spent, ess, count = 0.0, 0.0, 0
        for group in self.study.design.groups:
            share = len(group.subjects) / len(self.study)
            order = np.random.default_rng(0).permutation(group.subjects)
            width = min(size, len(order))
            results: list[np.ndarray] = []
            took, rounds = 0.0, 1
            while rounds > 0:
                # A small study is run again with new keys, and cannot keep every thread busy.
                numbers = len(results) + np.arange(rounds * threads)
                calls = [
                    self.prepare(order.take(n * width + np.arange(width), mode="wrap"), int(n))
                    for n in numbers
                ]
                new, more = _run(calls, min(threads, -(-len(order) // width)))
                results, took = results + new, took + more
                rounds = round((share * seconds - took) / took * len(results) / threads)
            spent += share * took / (width * len(results))
            ess += share * effective_draws(np.concatenate(results)) if seconds else np.nan
            count += width * len(results)
        return Rate(count, spent * count, ess, self.compile_seconds.get(size, 0.0), size)


def time_peer(
    name: str,
    chain: Chain,
    model: nlme.Model,
    data: nlme.Dataset,
    arrays: Any = (),
    sizes: Sequence[int] | None = None,
    seconds: float = 4.0,
) -> Peer:
    """Time any peer at its best batch size, for about `seconds` in each way of running it.

    Args:
        arrays: With a row for each subject, which `chain` gets after the key and the target.
        sizes: The batch sizes to try, smallest first. The search stops once it is past the best.
    """
    batches = Batches(chain, model, data, arrays)
    largest = max(len(group.subjects) for group in batches.study.design.groups)
    sizes = sizes or ((8, 32, 96, 256, 768) if _devices.on_cpu() else (256, 2048, 16384))
    ways = (1, _devices.workers())
    costs: dict[int, list[float]] = {}
    for size in sorted({min(size, largest) for size in sizes}):
        trials = [batches.rate(size, threads, 0) for threads in ways]
        costs[size] = [trial.seconds / trial.subjects for trial in trials]
        if all(costs[size] > 1.1 * np.min(list(costs.values()), axis=0)):
            break
    best = [min(costs, key=lambda size, way=way: costs[size][way]) for way in range(2)]
    return Peer(name, *(batches.rate(s, n, seconds) for s, n in zip(best, ways, strict=True)))


def _run(calls: list[Callable[[], np.ndarray]], threads: int) -> tuple[list[np.ndarray], float]:
    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        results = list(pool.map(lambda call: call(), calls))
    return results, time.perf_counter() - start
