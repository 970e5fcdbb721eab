"""The whole of `fit`, against the SAEM of pynlme, on simulated oral studies.

    python benchmarks/estimation.py [--subjects 12 1000 10000] [--quick]

Both start from the same values, with their default settings. `fit` also works out standard errors
and the log-likelihood; pynlme by default does neither, and is not asked to. Accuracy is the -2LL of
each estimate, from the same draws. Each size runs in a fresh process with no compile cache, so that
the first call holds all the compiling. Then the two take turns, and the median of three counts.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxnlme as nlme

TIMES = (0.5, 1, 2, 3, 4, 6, 8, 12, 16, 20, 24)
TRUTH = {"ka": (1.0, 0.5), "V": (8.0, 0.2), "k": (0.1, 0.3)}
START = {"ka": 1.5, "V": 10.0, "k": 0.15}
TARGET = 10


def curve(xp: Any, time: Any, ka: Any, V: Any, k: Any) -> Any:
    return 100 * ka / (V * (ka - k)) * (xp.exp(-k * time) - xp.exp(-ka * time))


MODEL = nlme.Model(
    lambda time, ka, V, k: curve(jnp, time, ka, V, k),
    {name: nlme.LogNormal(*law) for name, law in TRUTH.items()},
    nlme.obs.Normal(additive=0.5**0.5),
)


def simulated(subjects: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    subject, times = np.repeat(np.arange(subjects), len(TIMES)), np.tile(TIMES, subjects)
    values = [mid * random.lognormal(0, omega, subjects)[subject] for mid, omega in TRUTH.values()]
    noise = random.normal(0, MODEL.theta["additive"], len(times))
    return pd.DataFrame({"id": subject, "time": times, "dv": curve(np, times, *values) + noise})


def ours(table: pd.DataFrame, seed: int) -> dict[str, float]:
    start = MODEL.with_theta(START | {f"omega_{name}": 1.0 for name in START} | {"additive": 1.0})
    return nlme.fit(start, table, seed=seed, progress=False).model.theta


def peer(table: pd.DataFrame, seed: int) -> dict[str, float]:
    import pynlme

    result = pynlme.fit(
        lambda p, x: curve(np, x["time"], p["ka"], p["V"], p["k"]),
        table,
        response="dv",
        group="id",
        start=START,
        predictors=["time"],
        transform=dict.fromkeys(START, "log"),
        method="SAEM",
        random_state=seed,
    )
    omegas = np.sqrt(np.diag(result["psi"]["matrix"]))
    theta = dict(result["typical"]) | {
        "additive": float(np.ravel(result["stats"]["errorparam"])[0])
    }
    return theta | {f"omega_{name}": omega for name, omega in zip(START, omegas, strict=True)}


def measure(subjects: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", nlme.ReliabilityWarning)
    table = simulated(subjects)

    def timed(function: Callable[..., Any], seed: int) -> tuple[float, float, dict[str, float]]:
        wall, cpu = time.perf_counter(), time.process_time()
        theta = function(table, seed)
        return time.perf_counter() - wall, time.process_time() - cpu, theta

    runs = {"first": timed(ours, 0)}
    turns = [(timed(ours, seed), timed(peer, seed)) for seed in (1, 2, 3)]
    for name, three in zip(("again", "peer"), zip(*turns, strict=True), strict=True):
        runs[name] = sorted(three, key=lambda run: run[0])[1]
    return {
        name: (wall, cpu, -2 * nlme.log_likelihood(MODEL.with_theta(theta), table).total)
        if name != "first"
        else (wall, cpu, np.nan)
        for name, (wall, cpu, theta) in runs.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, nargs="+", default=[12, 1000, 10_000])
    parser.add_argument("--quick", action="store_true", help="1,000 subjects only")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure(arguments.child)))
        return
    from peers import device

    print(f"{device()}\nSeconds by the clock, and in brackets of CPU time")
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for subjects in [1000] if arguments.quick else arguments.subjects:
        command = [sys.executable, __file__, "--child", str(subjects)]
        child = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
        runs = json.loads(child.stdout.splitlines()[-1])
        wall, cpu, deviance = runs["peer"]
        print(f"{subjects:,} subjects\n  {'pynlme':<20}{wall:8.2f} s ({cpu:.2f})")
        for name, label in (("first", "fit, with compiling"), ("again", "fit, compiled")):
            own, own_cpu, _ = runs[name]
            target = f", target {TARGET}" if name == "again" and subjects >= 10_000 else ""
            print(f"  {label:<20}{own:8.2f} s ({own_cpu:.2f})  {wall / own:.2f} x as fast{target}")
        print(f"  -2LL of pynlme's estimate, less that of ours: {deviance - runs['again'][2]:+.2f}")


if __name__ == "__main__":
    main()
