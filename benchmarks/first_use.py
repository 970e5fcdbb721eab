"""From a fresh process to draws for a small study, with importing and compiling counted.

    python benchmarks/first_use.py [--data warfarin_pk.csv] [--repeats 1]

`sample` runs with its defaults, and NumPyro's NUTS for as many effective draws. The peer is written
as a user would write it, with no part of jaxnlme, in two ways: a plate over the subjects, and a
chain for each subject under `vmap`. The faster one counts. The command line is then run twice with
an empty compile cache. With no --data, 32 subjects are simulated on a design like warfarin's.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

MODEL = """
import jax.numpy as jnp
import jaxnlme as nlme

def concentration(time, dose, ka, V, k):
    return dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))

laws = {"ka": (1.0, 0.5), "V": (8.0, 0.2), "k": (0.01, 0.3)}
parameters = {name: nlme.LogNormal(*law) for name, law in laws.items()}
model = nlme.Model(concentration, parameters, nlme.obs.Normal(additive=0.71))
"""
SIMULATE = """
import pandas as pd
early, late = [0.5, 1, 2, 3, 6, 9, 12], [24, 36, 48, 72, 96, 120]
rows = [(id, time, 100.0) for id in range(32) for time in early * (id < 13) + late]
design = pd.DataFrame(rows, columns=["id", "time", "dose"])
nlme.simulate(model, design).to_frame().to_csv("study.csv", index=False)
"""
OURS = """
import sys, numpy as np
draws = nlme.sample(model, "study.csv", kernel=sys.argv[1]).draws
np.save("draws.npy", draws.to_dataarray().transpose("id", "variable", "chain", "draw"))
"""
PEER = """
import sys, jax, jax.numpy as jnp, numpy as np, numpyro, pandas as pd
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc import hmc

numpyro.enable_x64()
way, draws, warmup = sys.argv[1], int(sys.argv[2]), 300
table = pd.read_csv("study.csv")
table["place"] = table.groupby("id").cumcount()
time, dose, dv = (
    table.pivot(index="id", columns="place", values=name).to_numpy()
    for name in ("time", "dose", "dv")
)
records = (*np.nan_to_num([time, dose, dv], nan=1.0), ~np.isnan(dv))
typical, omega = np.array([1.0, 8.0, 0.01]), np.array([0.5, 0.2, 0.3])

def log_density(white, time, dose, dv, real):
    ka, V, k = typical * jnp.exp(omega * white)
    mean = dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))
    return jnp.where(real, Normal(mean, 0.71).log_prob(dv), 0).sum()

def model():
    with numpyro.plate("subjects", len(dv)):
        white = numpyro.sample("white", Normal(jnp.zeros(3), 1).to_event(1))
        numpyro.factor("dv", jax.vmap(log_density)(white, *records))

def chain(key, *records):
    init, step = hmc(lambda white: white @ white / 2 - log_density(white, *records), algo="NUTS")
    state = init(jnp.zeros(3), warmup, dense_mass=True, rng_key=key)
    _, white = jax.lax.scan(lambda s, _: (s := step(s), s.z), state, length=warmup + draws)
    return white[warmup:].T

if way == "plate":
    mcmc = MCMC(NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    white = np.moveaxis(np.asarray(mcmc.get_samples()["white"]), 0, -1)
else:
    white = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(dv)), *records)
np.save("draws.npy", np.asarray(white)[:, :, None])
"""


class Time(NamedTuple):
    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.wall:6.1f} s ({self.cpu:.1f} s of CPU)"


def fresh(folder: Path, *arguments: str, repeats: int = 1, cached: bool = False) -> Time:
    """The best of some runs of Python, with no compile cache unless `cached` in the folder."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION_CACHE")}
    if cached:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(folder / "cache")
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), sum(os.times()[2:4])
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
        times.append(Time(time.perf_counter() - wall, sum(os.times()[2:4]) - cpu))
    return min(times)


def ess_in(folder: Path) -> float:
    from peers import effective_draws

    return effective_draws(np.load(folder / "draws.npy"))


def against_nuts(folder: Path, repeats: int) -> None:
    ours = {}
    for kernel in ("imh", "auto"):
        ours[kernel] = fresh(folder, "-c", MODEL + OURS, kernel, repeats=repeats)
        wanted = ess_in(folder)
        print(f"{f'sample, kernel={kernel!r}':<28}{ours[kernel]}  ESS {wanted:,.0f}", flush=True)
    peers = []
    for way in ("plate", "vmap"):
        draws = math.ceil(wanted)
        took = fresh(folder, "-c", PEER, way, str(draws), repeats=repeats)
        if abs((ess := ess_in(folder)) / wanted - 1) > 0.2:
            draws = math.ceil(draws * wanted / ess)
            took, ess = fresh(folder, "-c", PEER, way, str(draws), repeats=repeats), ess_in(folder)
        print(f"{f'NUTS, {way}':<28}{took}  ESS {ess:,.0f} in {draws:,} draws", flush=True)
        peers.append(took)
    for kernel, took in ours.items():
        wall, cpu = np.divide(took, min(peers))
        print(f"{kernel} takes {wall:.2f} x the time of NUTS ({cpu:.2f} x in CPU time; target 1)")


def command_line(folder: Path) -> None:
    (folder / "model.py").write_text(MODEL)
    command = ("-m", "jaxnlme", "sample", "model.py", "study.csv", "--out", "out")
    first, second = (fresh(folder, *command, cached=True) for _ in range(2))
    wall, cpu = np.divide(first, second)
    print(f"{'jaxnlme sample, first':<28}{first}\n{'jaxnlme sample, second':<28}{second}")
    print(f"The second run is {wall:.1f} x as fast ({cpu:.1f} x in CPU time; target 3)")
    print(f"{'jaxnlme --help':<28}{fresh(folder, '-m', 'jaxnlme', '--help')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a CSV file with id, time, dose and dv")
    parser.add_argument("--repeats", type=int, default=1, help="the best of them counts")
    parser.add_argument("--only", choices=("nuts", "command"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.data is None:
            fresh(folder, "-c", MODEL + SIMULATE)
        else:
            table = pd.read_csv(options.data).rename(columns=str.lower)
            table[["id", "time", "dose", "dv"]].to_csv(folder / "study.csv", index=False)
        # In a process of its own, since this one would hold on to an accelerator's memory.
        show = "from peers import device; print(device())"
        subprocess.run([sys.executable, "-c", show], cwd=Path(__file__).parent, check=True)
        if options.only != "command":
            against_nuts(folder, options.repeats)
        if options.only != "nuts":
            command_line(folder)


if __name__ == "__main__":
    main()
