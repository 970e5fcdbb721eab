"""Peak memory, and the cost of a subject, in a large study and in one ten times as large.

    python benchmarks/million.py [--calls sample log_likelihood fit] [--subjects 100000 1000000]

Each run is a fresh process that reads a CSV file of 11 observations a subject, so its peak memory
includes the reading, the table and JAX itself. `sample` makes 1,000 draws for each subject with the
default kernel, and keeps their summary.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from peers import device
from pyarrow import csv

import jaxnlme as nlme
from jaxnlme._demo import oral_model, simulated_study

MOST_BYTES, MOST_RATIO = 4e9, 1.2
REHEARSAL = 20_000  # subjects: enough to need the programs that any larger study does


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_reading: int
    peak: int
    outcome: str


def sample(data: nlme.Dataset, options: argparse.Namespace, folder: Path) -> str:
    posterior = nlme.sample(
        oral_model(),
        data,
        chains=1,
        draws=1000,
        kernel=options.kernel,
        dtype=options.dtype,
        keep=options.keep,
        checkpoint=folder if options.keep == "disk" else None,
        progress=False,
    )
    ess = posterior.summary()["ess"].median()
    return f"{posterior.diagnostics['reliable'].mean():.3%} reliable, median ESS {ess:.0f}"


def log_likelihood(data: nlme.Dataset, options: argparse.Namespace, folder: Path) -> str:
    found = nlme.log_likelihood(oral_model(), data, draws=2048, dtype=options.dtype, progress=False)
    return f"{found.total:,.1f} +/- {found.standard_error:.2g}"


def fit(data: nlme.Dataset, options: argparse.Namespace, folder: Path) -> str:
    truth = pd.Series(oral_model().theta)
    start = oral_model().with_theta(1.3 * truth)
    found = nlme.fit(start, data, dtype=options.dtype, progress=False).estimates
    return (
        f"at most {((found['estimate'] - truth) / found['se']).abs().max():.1f} SE from the truth"
    )


CALLS = {call.__name__: call for call in (sample, log_likelihood, fit)}


def write_study(path: Path, subjects: int) -> None:
    table = simulated_study(oral_model(), subjects, seed=1).to_frame()[["id", "time", "dose", "dv"]]
    csv.write_csv(pa.Table.from_pandas(table.assign(dv=np.round(table["dv"], 4))), path)


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(name: str, path: Path, options: argparse.Namespace) -> Run:
    warnings.simplefilter("ignore", nlme.ReliabilityWarning)
    data = nlme.read_data(path)
    reading = peak_bytes()
    with tempfile.TemporaryDirectory() as folder:
        CALLS[name](data.select(data.ids[:REHEARSAL]), options, Path(folder, "rehearsal"))
        wall, cpu = time.perf_counter(), time.process_time()
        outcome = CALLS[name](data, options, Path(folder, "run"))
        return Run(
            time.perf_counter() - wall, time.process_time() - cpu, reading, peak_bytes(), outcome
        )


def in_a_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(name: str, files: dict[int, Path], options: argparse.Namespace) -> None:
    runs = {}
    for subjects, path in files.items():
        run = runs[subjects] = in_a_fresh_process(measure, name, path, options)
        print(
            f"{name:<15}{subjects:>10,}{run.seconds:>9.1f}{1e6 * run.seconds / subjects:>12.1f}"
            f"{1e6 * run.cpu_seconds / subjects:>8.1f}{run.peak_reading / 1e9:>12.2f}"
            f"{run.peak / 1e9:>8.2f}  {run.outcome}",
            flush=True,
        )
    small, large = min(runs), max(runs)
    wall, cpu = np.divide(runs[large][:2], runs[small][:2]) * small / large
    print(
        f"{'':<15}A subject costs {wall:.2f} x as much among {large:,} as among {small:,} "
        f"({cpu:.2f} x in CPU time; target {MOST_RATIO}).\n{'':<15}Peak memory "
        f"{runs[large].peak / 1e9:.2f} GB (target for a million: {MOST_BYTES / 1e9:g} GB)."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=["sample"])
    parser.add_argument("--subjects", nargs="+", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--kernel", default="auto")
    parser.add_argument("--keep", choices=("summary", "disk"), default="summary")
    parser.add_argument("--dtype", choices=("float64", "float32"))
    options = parser.parse_args()

    # This process leaves the device alone: it would hold on to an accelerator's memory.
    print(in_a_fresh_process(device))
    print(f"{'':<34}{'us a subject':>20}{'peak GB':>20}")
    print(f"{'':<15}{'subjects':>10}{'seconds':>9}{'wall':>12}{'CPU':>8}{'reading':>12}{'all':>8}")
    with tempfile.TemporaryDirectory() as folder:
        files = {subjects: Path(folder, f"{subjects}.csv") for subjects in options.subjects}
        for subjects, path in files.items():
            in_a_fresh_process(write_study, path, subjects)
        for name in options.calls:
            report(name, files, options)


if __name__ == "__main__":
    main()
