"""Karimi and Lavielle's comparison of samplers: Figures 1 and 2, and the tables of their sequel.

    python examples/paper.py [warfarin.csv] [--out paper] [--quick]

The file is `warfarin` from the R package nlmixr2data, written as CSV; a table of the concentrations
alone, with a column `dose`, also serves. With no file, one subject is simulated.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxnlme as nlme
from jaxnlme import plots
from jaxnlme.kernels import IMH, MALA, NUTS, RWM

SUBJECT = 12

# As in the authors' scripts. A tuned chain goes back to its start, so that all begin at one point.
KERNELS = {
    "RWM": RWM(restart=True),
    "nlme-IMH": IMH(transitions=6),
    "MALA": MALA(step=0.002, transitions=6, restart=True),
    "NUTS": NUTS(restart=True),
}
PUBLISHED = {
    "RWM": {"msjd": (0.009, 0.002, 0.006), "ess": (1728, 3414, 3784)},
    "nlme-IMH": {"msjd": (0.061, 0.004, 0.018), "ess": (13694, 14907, 19976)},
    "MALA": {"msjd": (0.024, 0.002, 0.006), "ess": (3458, 3786, 3688)},
    "NUTS": {"msjd": (0.063, 0.004, 0.018), "ess": (18684, 19327, 19083)},
}
PUBLISHED_FOR_EVENTS = {"RWM": {"ess": (3061, 1115)}, "nlme-IMH": {"ess": (8759, 8417)}}


def concentration(time, dose, ka, V, k):
    return dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))


def warfarin_model(omega, sd):
    laws = map(nlme.LogNormal, (1.0, 8.0, 0.01), omega)
    parameters = dict(zip(("ka", "V", "k"), laws, strict=True))
    return nlme.Model(concentration, parameters, nlme.obs.Normal(additive=sd))


SCRIPTS = warfarin_model(np.sqrt([0.2, 0.18, 0.03]), 1.0)
PRINTED = warfarin_model([0.5, 0.2, 0.3], np.sqrt(0.5))

EVENTS = nlme.Model(
    predict=lambda time, scale, shape: shape / scale * (time / scale) ** (shape - 1),
    parameters={
        "scale": nlme.LogNormal(10.0, omega=np.sqrt(0.3)),
        "shape": nlme.LogNormal(3.0, omega=np.sqrt(0.3)),
    },
    observation=nlme.obs.Events(),
)
EVENT_TIMES = pd.DataFrame({"id": 1, "time": [0, 19.62516, 19.78949, 20], "dv": [0, 1, 1, 0]})


def warfarin_subject(path):
    data = nlme.read_data(path).select(SUBJECT)
    if "dvid" in data.to_frame():
        data = data.select(endpoints="cp")
    return data.assign(dose=data.to_frame()["amt"].max()) if data.n_doses else data


def simulated_subject():
    times = [1.5, 3, 6, 12, 24, 36, 48, 72, 96, 120]
    return nlme.simulate(SCRIPTS, pd.DataFrame({"id": 1, "time": times, "dose": 120.0}))


def table(model, data, kernels, published, **size):
    """Our ESS and mean squared jumps, in chains from the mode, beside the published ones."""
    # The others are checked against the first, so NUTS goes there.
    ordered = dict(sorted(kernels.items(), key=lambda item: item[0] != "NUTS"))
    mode = nlme.laplace(model, data).eta
    ours = nlme.compare(model, data, ordered, by="parameter", initial=mode, **size)
    ours = ours.loc[list(kernels)]
    for kernel, columns in published.items():
        for name, values in columns.items():
            ours.loc[kernel, f"published {name}"] = values
    shown = ["msjd", "published msjd", "ess", "published ess", "acceptance", "evaluations"]
    return ours.filter([*shown, "gradients", "ess_per_second", "agreement"])


def report(title, found, path):
    found.to_csv(path)
    digits = {name: "{:,.0f}".format for name in found if "ess" in name}
    text = found.to_string(formatters=digits, float_format="{:.3g}".format, na_rep="")
    print(f"\n{title}\n{text}", flush=True)


def chains_from_typical(data, seed, **size):
    """IMH has nothing to tune, so its chain is kept from the first transition."""
    start = pd.DataFrame(0.0, data.ids, ["ka", "V", "k"])
    with warnings.catch_warnings(action="ignore", category=nlme.ReliabilityWarning):
        return {
            label: nlme.sample(
                SCRIPTS,
                data,
                kernel=kernel,
                initial=start,
                warmup=0 if isinstance(kernel, IMH) else None,
                seed=seed,
                **size,
            )
            for label, kernel in KERNELS.items()
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="the warfarin data")
    parser.add_argument("--out", type=Path, default=Path("paper"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="the first table, and smaller figures")
    args = parser.parse_args()
    if args.path:
        data = warfarin_subject(args.path)
        print(f"Warfarin, subject {SUBJECT}: {data.n_observations} concentrations.")
    else:
        data = simulated_subject()
        print("No file was given, so this subject is simulated, and is not the published one.")
    args.out.mkdir(parents=True, exist_ok=True)

    long, many = {"chains": 1, "draws": 20_000}, {"chains": 100, "draws": 500}
    if args.quick:  # one size for everything, so that each kernel is compiled once
        long = many = {"chains": 20, "draws": 1000}
    published = PUBLISHED if args.path and not args.quick else {}
    found = table(SCRIPTS, data, KERNELS, published, **long)
    length = long["chains"] * long["draws"]
    report(f"The scripts' settings, {length:,} iterations", found, args.out / "scripts.csv")

    runs, repeats = chains_from_typical(data, 0, **long), chains_from_typical(data, 1, **many)
    reference = runs["NUTS"]
    if not args.quick:
        reference = nlme.sample(SCRIPTS, data, kernel="nuts", chains=4, draws=25_000, seed=2)
    plots.running_quantiles(runs, reference=reference).savefig(args.out / "figure1.png", dpi=90)
    boxes = plots.boxplots(repeats, parameter="ka", reference=reference)
    boxes.savefig(args.out / "figure2.png", dpi=90)

    if not args.quick:
        kernels = KERNELS | {"nlme-IMH": IMH(), "MALA": MALA(step=0.01), "MALA, tuned": MALA()}
        found = table(PRINTED, data, kernels, {}, **long)
        report("The printed settings, one transition an iteration", found, args.out / "printed.csv")

        kernels = {
            "RWM": KERNELS["RWM"],
            "nlme-IMH": IMH(curvature="observed", transitions=6),
            "nlme-IMH, one transition": IMH(curvature="observed"),
            "default": "auto",
            "NUTS": KERNELS["NUTS"],
        }
        events = nlme.read_data(EVENT_TIMES)
        found = table(EVENTS, events, kernels, PUBLISHED_FOR_EVENTS, chains=1, draws=12_000)
        report("Repeated events, 12,000 iterations", found, args.out / "events.csv")
    print(f"\nThe figures and tables are in {args.out}.")


if __name__ == "__main__":
    try:
        main()
    except (nlme.DataError, nlme.ModelError) as error:
        sys.exit(f"error: {error}")
