"""Sampling a population: effective draws a second, against fairly tuned peers.

    python benchmarks/sampling.py [SECTION ...] [--subjects 10000] [--json FILE] [--plot FILE]

    headline  imh and the default, against NumPyro's NUTS at its best batch size
    cost      a draw against the log-density alone, and against a random-walk transition
    kernels   every kernel, and BlackJAX's NUTS and IMH, at 32, 1,000 and 10,000 subjects
    hard      sparse and flip-flop studies: the ratio to NUTS, and how many subjects each gets right

Every study is simulated: one oral dose, one compartment, one chain of 1,000 draws, float64. A rate
counts each subject's worst parameter. Ours run from a loaded Dataset to draws and diagnostics on
the host, with the mode search. Compiling is timed apart, on both sides.
"""

import argparse
import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import blackjax_peers
import jax
import numpy as np
import pandas as pd
import peers
from jax import Array
from peers import DRAWS, Batches, Rate, time_nuts, time_peer, time_sample, timed, versus

import jaxnlme as nlme
from jaxnlme._density import conditional
from jaxnlme._modes import find_modes
from jaxnlme._study import Study
from jaxnlme.kernels import RWM, Gaussian, Schedule
from jaxnlme_kernels._imh import run_imh, starting_state
from jaxnlme_kernels._noise import apart

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from studies import is_right, oral_design, oral_model, oral_quadrature

# Sampling times; then the typical ka, V and k, their omegas, and the error's SD.
DESIGNS = {
    "rich": ((0.5, 1, 2, 3, 6, 9, 12, 24, 36, 48, 72), (1, 8, 0.1), (0.5, 0.2, 0.3), 0.5**0.5),
    "sparse": ((2, 24), (1, 8, 0.1), (1.0, 0.5, 0.6), 0.5),
    "flipflop": ((1, 2, 4, 8, 12, 24), (0.3, 8, 0.15), (0.7, 0.6, 0.7), 0.1**0.5),
}
KERNELS = ("imh", "auto", "rwm", "mala", "amala", "hmc", "nuts")
ALIKE = "imh, chains only"
ALL_AT_ONCE = (64, 256, 1024, 4096)  # batch sizes for a peer whose subjects never wait


def simulated(design: str, subjects: int) -> tuple[nlme.Model, nlme.Dataset]:
    """Each sample is taken within 10% of its planned time."""
    times, *theta = DESIGNS[design]
    model, table = oral_model(*theta), oral_design(subjects, times)
    table["time"] *= np.random.default_rng(0).uniform(0.9, 1.1, len(table))
    return model, nlme.simulate(model, table, seed=0)


def record(rate: Rate, **more: Any) -> dict[str, Any]:
    return asdict(rate) | {"per_second": rate.per_second} | more


def race(
    design: str, args: argparse.Namespace, runs: dict[str, tuple[dict[str, Any], float | None]]
) -> dict[str, Any]:
    """Each of our `runs` (options, target) against NUTS. `ratio` is to its faster way."""
    model, data = simulated(design, args.subjects)
    print(f"\n{design}: {data.n_subjects:,} subjects, {data.n_observations:,} observations")
    ours = {label: time_sample(model, data, **options) for label, (options, _) in runs.items()}
    nuts = time_nuts(model, data, sizes=args.batches, seconds=args.seconds)
    print(nuts)
    results = {"NUTS, one stream": record(nuts.stream), "NUTS": record(nuts.best)}
    for label, rate in ours.items():
        print(versus(label, rate, nuts, runs[label][1]))
        results[label] = record(rate, ratio=rate.per_second / nuts.best.per_second)
    return results


def headline(args: argparse.Namespace) -> dict[str, Any]:
    return race("rich", args, {"imh": ({"kernel": "imh"}, 100), "default": ({}, 30)})


def _densities(model: Any, subject: Any, key: Array, proposal: Gaussian, white: Array) -> Array:
    return conditional(model, subject).logdensities(
        apart(lambda m: m[:, None] + white, proposal.mean)
    )


def _imh(model: Any, subject: Any, key: Array, proposal: Gaussian) -> Array:
    target = conditional(model, subject)
    start = starting_state(target.logdensity, proposal, proposal.mean, None)
    return run_imh(key, target.logdensities, proposal, start, Schedule(1, DRAWS, 0, 1))[0].positions


def _walk(model: Any, subject: Any, key: Array, proposal: Gaussian, sampler: RWM) -> Array:
    target = conditional(model, subject)
    return sampler.run(key, target, proposal.mean, Schedule(1, DRAWS, 0, 1)).positions


def cost(args: argparse.Namespace) -> dict[str, Any]:
    """Nanoseconds of wall time for one draw of one subject, with every core at work."""
    model, data = simulated("rich", args.subjects)
    study = Study(model, data)
    modes, searching, _ = timed(partial(find_modes, study, finish=False))
    white = 0.05 * np.random.default_rng(0).normal(size=(3, DRAWS))
    one_move = RWM(prior_draws=0, sweeps=0, block_walks=1)

    def alone(function: Any, **how: Any) -> float:
        return timed(lambda: study.each(function, lambda *_: None, modes.laplace, **how))[1]

    def in_blackjax(chain: Any) -> float:
        rate = time_peer("", chain, model, data, (modes.laplace,), ALL_AT_ONCE[1:2], 1).best
        return rate.seconds / rate.subjects * len(study)

    seconds = {
        "log-density alone": alone(_densities, lanes=DRAWS, white=white),
        "mode search, spread over the draws": searching,
        "IMH transition": alone(_imh, lanes=DRAWS),
        "sample(kernel='imh'), all told": time_sample(model, data, kernel="imh").seconds,
        "sample(), all told": time_sample(model, data).seconds,
        "random-walk move": alone(_walk, most=RWM._chunk, sampler=one_move),
        "RWM cycle of 10 moves": alone(_walk, most=RWM._chunk, sampler=RWM()),
        "BlackJAX IMH transition": in_blackjax(blackjax_peers.imh),
        "BlackJAX random-walk move": in_blackjax(blackjax_peers.random_walk),
    }
    each = {name: 1e9 * value / (len(study) * DRAWS) for name, value in seconds.items()}
    print(f"\nThe cost of a draw: {len(study):,} subjects")
    for name, value in each.items():
        print(f"{name:<36}{value:>9.1f} ns {value / each['log-density alone']:>7.1f} x the density")
    for whose in ("", "BlackJAX "):
        ratio = each[f"{whose}IMH transition"] / each[f"{whose}random-walk move"]
        print(f"{whose or 'Our '}IMH transition costs {ratio:.2f} of a random-walk move")
    return each


def _chains_only(study: Study, proposal: Gaussian) -> list[np.ndarray]:
    chunks: list[np.ndarray] = []
    study.each(_imh, lambda _, draws: chunks.append(draws), proposal, lanes=DRAWS)
    return chunks


def kernels(args: argparse.Namespace) -> dict[str, Any]:
    """BlackJAX's IMH is handed our proposal, and gives draws with no diagnostics.

    So ours is also timed on those terms, beside the whole of `sample`.
    """
    results = {}
    for size in sorted({min(size, args.subjects) for size in (32, 1000, args.subjects)}):
        model, data = simulated("rich", size)
        study = Study(model, data)
        proposal = find_modes(study, finish=False).laplace
        print(f"\nEvery kernel: {size:,} subjects")
        rates = {}
        for name in KERNELS:
            rates[name] = time_sample(model, data, kernel=name)
            print(f"{name:<28}{rates[name]}", flush=True)
        chunks, seconds, compiling = timed(partial(_chains_only, study, proposal))
        ess = peers.effective_draws(np.concatenate(chunks))
        rates[ALIKE] = Rate(size, seconds, ess, compiling)
        print(f"{ALIKE:<28}{rates[ALIKE]}")
        for name, chain, arrays, sizes in (
            ("BlackJAX NUTS", blackjax_peers.nuts, (), args.batches),
            ("BlackJAX IMH", blackjax_peers.imh, (proposal,), ALL_AT_ONCE),
            ("BlackJAX IMH, default keys", blackjax_peers.imh_with_threefry, (proposal,), None),
        ):
            sizes = [rates["BlackJAX IMH"].batch] if "default" in name else sizes
            rates[name] = time_peer(name, chain, model, data, arrays, sizes, args.seconds / 2).best
            print(f"{name:<28}{rates[name]}", flush=True)
        for peer in ("BlackJAX IMH", "BlackJAX IMH, default keys"):
            alike, whole = (rates[n].per_second / rates[peer].per_second for n in (ALIKE, "imh"))
            print(
                f"Ours is {alike:.1f} x {peer} (target 5 x); {whole:.1f} x if ours alone also pays "
                "for the mode search and the diagnostics"
            )
        results[str(size)] = {name: record(rate) for name, rate in rates.items()}
    return results


def count_right(design: str, subjects: int, batch: int) -> dict[str, dict[str, int]]:
    """Against quadrature, with 4 chains of 1,000: see `is_right`."""
    model, data = simulated(design, subjects)
    with ThreadPoolExecutor() as pool:
        parts = [rows for _, rows in data.to_frame().groupby("id")]
        exact = pd.concat(pool.map(partial(oral_quadrature, model), parts))
    counts = {}
    for label, kernel in (("imh", "imh"), ("default", "auto")):
        with warnings.catch_warnings(action="ignore", category=nlme.ReliabilityWarning):
            posterior = nlme.sample(model, data, kernel=kernel, progress=False)
        right, reliable = is_right(posterior, exact), posterior.diagnostics["reliable"]
        counts[label] = {
            "right": int(right.sum()),
            "marked": int((~reliable).sum()),
            "wrong_unmarked": int((reliable & ~right).sum()),
        }
    eta = Batches(peers.numpyro_nuts, model, data).all_draws(4, batch)
    values = np.array(DESIGNS[design][1])[:, None, None] * np.exp(eta)
    counts["NUTS"] = {"right": int(is_right(replace(posterior, _values=values), exact).sum())}
    return counts


def hard(args: argparse.Namespace) -> dict[str, Any]:
    results = {}
    for design in ("sparse", "flipflop"):
        results[design] = found = race(design, args, {"default": ({}, None)})
        judged = min(args.judged, args.subjects)
        for label, counts in count_right(design, judged, found["NUTS"]["batch"]).items():
            found[label] = found.get(label, {}) | counts | {"judged": judged}
            said = ", ".join(
                f"{count} {name.replace('_', ' and ')}" for name, count in counts.items()
            )
            print(f"{label:<28}of {judged} subjects: {said}", flush=True)
    return results


def plot(results: dict[str, Any], path: Path) -> None:
    """Effective draws a second of every kernel and peer, by the size of the study."""
    from matplotlib.figure import Figure

    by_size = results["kernels"]
    largest = by_size[max(by_size, key=int)]
    names = sorted(largest, key=lambda name: largest[name]["per_second"])
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots()
    for (size, rates), marker in zip(by_size.items(), "^so", strict=False):
        values = [rates[name]["per_second"] for name in names]
        axes.plot(values, names, marker, label=f"{int(size):,} subjects")
    axes.set(xscale="log", xlabel="effective draws a second, of each subject's worst parameter")
    axes.set_title(results["device"], fontsize="medium")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


SECTIONS = {section.__name__: section for section in (headline, cost, kernels, hard)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="by default, all of them")
    add("--subjects", type=int, default=10_000)
    add("--judged", type=int, default=200, help="subjects that are checked against quadrature")
    add("--seconds", type=float, default=4.0, help="for each way of running a peer")
    add("--batches", type=int, nargs="+", help="the batch sizes that NUTS tries")
    add("--quick", action="store_true", help="small sizes, to see that it runs")
    add("--json", type=Path, help="write the results here, beside those of other sections")
    add("--plot", type=Path, help="draw the section `kernels` here")
    args = parser.parse_args()
    chosen = args.sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}, not {', '.join(unknown)}")
    results = json.loads(args.json.read_text()) if args.json and args.json.is_file() else {}
    if args.plot and "kernels" not in [*chosen, *results]:
        parser.error("--plot needs the section `kernels`, from this run or in the --json file")
    if args.quick:
        args.subjects, args.judged, args.seconds, args.batches = 32, 32, 0.5, [32]

    results["device"] = peers.device()
    print(results["device"])
    if jax.config.jax_compilation_cache_dir:
        print("The compile cache is on, so the times to compile may be too short.")
    for name in chosen:
        results[name] = SECTIONS[name](args)
        if args.json:
            args.json.write_text(json.dumps(results, indent=1))
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
