"""Time `read_data` against `pandas.read_csv` on a clean CSV, and measure its peak memory.

    python benchmarks/reading.py [--rows 10000000] [--repeats 3]

Each reading runs in a fresh process, so that its peak memory is its own. Imports are not timed.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

TIMES = np.array([0, 0.5, 1, 2, 3, 6, 12, 24, 48, 72, 120])
MOST_RATIO, MOST_GIGABYTES = 3, 3


def study(layout: str, first: int, subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    """Subjects with 11 rows each: a plain table, or NONMEM's with a dose row and covariates."""
    rows = subjects * len(TIMES)
    time = np.tile(TIMES, subjects)
    table = pd.DataFrame({"ID": np.repeat(np.arange(subjects) + first + 1, len(TIMES))})
    table["TIME"] = (time * rng.uniform(0.9, 1.1, rows)).round(3)
    table["DV"] = rng.lognormal(1, 1, rows).round(4)
    if layout == "plain":
        return table.assign(DOSE=100.0)
    dose = time == 0
    return table.assign(
        DV=table["DV"].mask(dose),
        AMT=np.where(dose, 100, np.nan),
        EVID=dose.astype(int),
        WT=np.repeat(rng.normal(70, 10, subjects).round(1), len(TIMES)),
        SEX=np.repeat(rng.choice(["F", "M"], subjects), len(TIMES)),
    )


def write(path: Path, layout: str, rows: int) -> None:
    """Write in parts: a child process starts with its parent's peak memory on its record."""
    rng, subjects, part = np.random.default_rng(0), -(-rows // len(TIMES)), 20_000
    for first in range(0, subjects, part):
        table = study(layout, first, min(part, subjects - first), rng)
        table.to_csv(path, mode="a", header=first == 0, index=False, na_rep=".")


def measure(reader: str, path: str) -> None:
    from jaxnlme import read_data

    wall, cpu = time.perf_counter(), time.process_time()
    if reader == "pandas":
        rows = len(pd.read_csv(path, na_values="."))
    else:
        data = read_data(path)
        rows = data.n_observations + data.n_doses
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(json.dumps({"rows": rows, "wall": wall, "cpu": cpu, "peak": peak}))


def compare(path: Path, repeats: int) -> pd.DataFrame:
    runs = []
    for _ in range(repeats):
        for reader in ("pandas", "jaxnlme"):
            command = [sys.executable, __file__, "--measure", reader, str(path)]
            runs.append({"reader": reader, **json.loads(subprocess.check_output(command))})
    best = {"rows": "min", "wall": "min", "cpu": "min", "peak": "max"}
    return pd.DataFrame(runs).groupby("reader").agg(best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        measure(*args.measure)
        return
    print(f"Targets: at most {MOST_RATIO} times pandas.read_csv, under {MOST_GIGABYTES} GB.")
    for layout in ("plain", "nonmem"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "study.csv"
            write(path, layout, args.rows)
            result, size = compare(path, args.repeats), path.stat().st_size
        ours, peer = result.loc["jaxnlme"], result.loc["pandas"]
        if ours["rows"] != peer["rows"]:
            sys.exit(f"The readers disagree on the number of rows:\n{result}")
        print(
            f"{layout}: {ours['rows']:,.0f} rows, {size / 1e6:.0f} MB;"
            f" read_csv {peer['wall']:.2f} s, read_data {ours['wall']:.2f} s,"
            f" ratio {ours['wall'] / peer['wall']:.2f}"
            f" ({ours['cpu'] / peer['cpu']:.2f} in CPU time);"
            f" peak memory {ours['peak']:.2f} GB (read_csv {peer['peak']:.2f} GB)"
        )


if __name__ == "__main__":
    main()
