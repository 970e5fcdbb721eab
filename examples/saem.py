"""The f-SAEM experiment of Karimi, Lavielle and Moulines (2020): how soon each kernel converges.

    python examples/saem.py [--design warfarin_pk.csv] [--plot saem.png] [--quick]

Fifty oral studies are simulated on a design like that of warfarin, and fitted by plain SAEM with
one chain: a gain of 1 for 100 iterations, and then k ** -0.7 for 100. A term has converged when
its mean squared distance from its last value is within twice that of iterations 50 to 100.
"""

import argparse
import time
import warnings

import jax.numpy as jnp
import pandas as pd

import jaxnlme as nlme

KERNELS = {"imh": "f-SAEM", "rwm": "SAEM"}
PLAIN = {"anneal": False, "chains": 1, "starts": 1, "newton_steps": 0, "progress": False}


def concentration(time, dose, ka, V, k):
    return dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))


truth = nlme.Model(
    predict=concentration,
    parameters={
        "ka": nlme.LogNormal(1.0, omega=0.5),
        "V": nlme.LogNormal(8.0, omega=0.2),
        "k": nlme.LogNormal(0.1, omega=0.3),
    },
    observation=nlme.obs.Normal(additive=0.5**0.5),
)
start = truth.with_theta({name: 3 * value for name, value in truth.theta.items()})


def design():
    """As in the warfarin study, 13 of the 32 subjects are also sampled on the first day."""
    early, late = [0.5, 1, 2, 3, 6, 9, 12], [24, 36, 48, 72, 96, 120]
    rows = [(i, t, 100.0) for i in range(32) for t in (early if i < 13 else []) + late]
    return pd.DataFrame(rows, columns=["id", "time", "dose"])


def traces(studies, kernel):
    """Each study's theta by iteration."""
    how = {"kernel": kernel, "iterations": (100, 100), **PLAIN}
    fits = (nlme.fit(start, data, seed=seed, **how) for seed, data in enumerate(studies))
    return [result.trace.drop(columns="phase") for result in fits]


def distances(runs):
    """By iteration: each term's mean squared distance from its last value."""
    return sum((trace - trace.iloc[-1]) ** 2 for trace in runs) / len(runs)


def collapsed(runs):
    """How many runs end with an omega below a tenth of the truth, as one chain allows."""
    last = pd.DataFrame([trace.iloc[-1] for trace in runs]) / pd.Series(truth.theta)
    return (last.filter(like="omega") < 0.1).any(axis=1).sum()


def iterations_to_converge(distance):
    return (distance <= 2 * distance.loc[50:100].mean()).idxmax()


def seconds_per_iteration(data, kernel):
    """From a long run less a short one, which leaves out all else that `fit` does."""

    def seconds(smooth):
        started = time.perf_counter()
        nlme.fit(truth, data, kernel=kernel, iterations=(20, smooth), **PLAIN)
        return time.perf_counter() - started

    return (seconds(2020) - seconds(20)) / 2000


def plot(found, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 4, figsize=(11, 2.8), layout="constrained")
    for panel, name in zip(panels, ("ka", "V", "omega_ka", "omega_V"), strict=True):
        for label, distance in found.items():
            panel.semilogy(distance[name].loc[:100], label=label)
        panel.set(title=name, xlabel="iteration")
    panels[0].set_ylabel("mean squared distance")
    panels[0].legend()
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--design", help="a table of id, time and dose")
    parser.add_argument("--plot", help="where to save the figure")
    parser.add_argument("--quick", action="store_true", help="6 studies")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nlme.ReliabilityWarning)  # SAEM alone stops short of the rule
    table = arguments.design or design()
    studies = [nlme.simulate(truth, table, seed=s) for s in range(6 if arguments.quick else 50)]

    runs = {label: traces(studies, kernel) for kernel, label in KERNELS.items()}
    found = {label: distances(each) for label, each in runs.items()}
    needed = pd.DataFrame({label: iterations_to_converge(each) for label, each in found.items()})
    print(f"Iterations to converge, over {len(studies)} studies\n{needed.T.to_string()}")
    for kernel, label in KERNELS.items():
        each = seconds_per_iteration(studies[0], kernel)
        print(
            f"{label}: all terms in {needed[label].max()} iterations of {1000 * each:.2f} ms, "
            f"or {each * needed[label].max():.4f} s; an omega collapsed in {collapsed(runs[label])}"
        )
    if arguments.plot:
        plot(found, arguments.plot)
    return needed


if __name__ == "__main__":
    main()
