"""Dose histories: `pk.linear` against a formula, growth with the history, and an ODE against NUTS.

    python benchmarks/dosing.py [formula] [growth] [ode] [--quick]

`ode` is the Michaelis-Menten model of Schoemaker et al. (2016) on its 120 single-dose subjects:
`Oral_1CPTMM` in the R package nlmixr2data. NUTS runs on a random few of them, as it takes seconds
for each, through the same solver at the same tolerance. It takes one subject at a time on each
thread, since in a batch every chain waits for the deepest tree; `--batches 1 8` tries both.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from peers import device, time_nuts, time_sample, versus

import jaxnlme as nlme
from jaxnlme._density import conditional
from jaxnlme._devices import compiler_options
from jaxnlme._study import Study

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "continuous" / "Oral_1CPTMM.csv"
SECTIONS = ("formula", "growth", "ode")
TIMES = (0.5, 1, 2, 3, 4, 6, 8, 12, 16, 20, 24)
ORAL = {
    "ka": nlme.LogNormal(1.0, omega=0.5),
    "V": nlme.LogNormal(8.0, omega=0.2),
    "k": nlme.LogNormal(0.1, omega=0.3),
}
ERROR = nlme.obs.Normal(additive=0.7)


def by_hand(time: float, amt: float, ka: float, V: float, k: float) -> Any:
    return amt * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))


def oral(depot: float, central: float, ka: float, k: float) -> dict[str, float]:
    return {"depot": -ka * depot, "central": ka * depot - k * central}


def saturable(
    depot: float, central: float, KA: float, V: float, VM: float, KM: float
) -> dict[str, float]:
    return {"depot": -KA * depot, "central": KA * depot - VM * central / (KM * V + central)}


def concentration(central: float, V: float) -> float:
    return central / V


def design(subjects: int, times: Any, doses: int = 1) -> pd.DataFrame:
    """Doses of 100, 12 hours apart."""
    rows = [
        {"time": 0.0, "amt": 100.0, "ii": 12.0, "addl": doses - 1},
        *({"time": t} for t in times),
    ]
    return pd.DataFrame({"id": range(subjects)}).merge(pd.DataFrame(rows), how="cross")


def block_of_draws(model: nlme.Model, data: Any, draws: int) -> tuple[Callable[[], Any], float]:
    """A call that evaluates the log-density as the sampler does, and the seconds to compile it."""
    study = Study(model, data)
    (group,) = study.design.groups
    batch = study.design.batch(group.subjects, group.lengths, study.dtype)
    etas = 0.2 * np.random.default_rng(0).normal(size=(len(study), len(study.prior.mean), draws))
    inputs = jax.device_put((study.model, batch, etas))
    traced = jax.jit(jax.vmap(lambda m, s, e: conditional(m, s).logdensities(e), (None, 0, 0)))
    start = time.process_time()
    program = traced.lower(*inputs).compile(compiler_options())
    return lambda: program(*inputs).block_until_ready(), time.process_time() - start


def cpu_seconds(*calls: Callable[[], Any], rounds: int) -> np.ndarray:
    """The median of each call, taken in turns so that all meet the same noise."""
    seconds = np.empty((1 + rounds, len(calls)))
    for place in np.ndindex(seconds.shape):
        start = time.process_time()
        calls[place[1]]()
        seconds[place] = time.process_time() - start
    return np.median(seconds[1:], axis=0)


def formula(arguments: argparse.Namespace) -> None:
    models = [nlme.Model(predict, ORAL, ERROR) for predict in (by_hand, nlme.pk.linear())]
    data = nlme.simulate(models[0], design(256 if arguments.quick else 2000, TIMES), seed=0)
    print(
        f"\nOne oral dose, {len(TIMES)} observations: pk.linear against the formula (target 1.5 x)"
    )
    with jax.enable_x64():
        blocks = [block_of_draws(model, data.select(range(64)), 1024)[0] for model in models]
        hand, ours = cpu_seconds(*blocks, rounds=100) / (64 * 1024)
    print(f"  log-density  {1e9 * ours:7.1f} ns against {1e9 * hand:7.1f} ns  {ours / hand:.2f} x")
    options: Any = {"chains": 1, "progress": False}
    hand, ours = cpu_seconds(
        *(lambda m=m: nlme.sample(m, data, **options) for m in models), rounds=5
    )
    print(f"  sample       {ours:7.3f} s  against {hand:7.3f} s   {ours / hand:.2f} x")


def growth(arguments: argparse.Namespace) -> None:
    lagged = ORAL | {"lag": nlme.LogNormal(0.5, omega=0.3)}
    models = {
        "pk.linear": nlme.Model(nlme.pk.linear(), ORAL, ERROR),
        "pk.linear, lag": nlme.Model(nlme.pk.linear(), lagged, ERROR),
        "ODE": nlme.Model(nlme.ODE(oral, ["depot", "central"], concentration), ORAL, ERROR),
    }
    sizes = [(15, 15), (250, 15), (15, 250), (250, 250), (4000, 4000)]
    print(f"\n{'':16}{'doses':>7}{'observations':>14}{'ns per event':>14}{'compiling, s':>14}")
    for name, model in models.items():
        for doses, count in sizes[::3] if arguments.quick else sizes:
            table = design(1, np.linspace(1, 12 * doses, count), doses)
            table["dv"] = np.where(table["amt"].isna(), 1.0, np.nan)
            with jax.enable_x64():
                call, compiling = block_of_draws(model, table, 256)
                each = cpu_seconds(call, rounds=3)[0] / (256 * (doses + count))
            print(f"{name:16}{doses:>7}{count:>14}{1e9 * each:>14.1f}{compiling:>14.1f}")


def ode(arguments: argparse.Namespace) -> None:
    typical = {"V": 68.30, "VM": 992.9, "KM": 243.6, "KA": 0.977}
    model = nlme.Model(
        nlme.ODE(saturable, ["depot", "central"], concentration),
        {name: nlme.LogNormal(value, omega=0.3) for name, value in typical.items()},
        nlme.obs.Normal(proportional=0.198),
    )
    table = pd.read_csv(arguments.data).query("SD == 1")
    data = nlme.read_data(table[["ID", "TIME", "DV", "AMT", "EVID", "MDV"]])
    print(f"\nMichaelis-Menten: {data.n_subjects} subjects, {data.n_observations:,} observations")
    nuts = time_nuts(model, data, sizes=arguments.batches, seconds=1 if arguments.quick else 25)
    print(nuts)
    print(versus("default", time_sample(model, data, repeats=1), nuts, target=20))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--data", type=Path, default=DATA, help="Oral_1CPTMM, as CSV")
    parser.add_argument("--batches", type=int, nargs="+", default=[1], help="those NUTS tries")
    arguments = parser.parse_args()
    sections = arguments.sections or SECTIONS
    if not set(sections) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    if "ode" in sections and not arguments.data.is_file():
        parser.error(f"{arguments.data} is not there. It is `Oral_1CPTMM` in R's nlmixr2data.")
    jax.config.update("jax_enable_compilation_cache", False)
    print(device())
    for section in sections:
        {"formula": formula, "growth": growth, "ode": ode}[section](arguments)


if __name__ == "__main__":
    main()
