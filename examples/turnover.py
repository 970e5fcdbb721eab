"""An oral drug that inhibits the production of a response: an ODE with two endpoints.

    python examples/turnover.py [--fit] [--sample] [--plot fits.png]

The study is simulated: a week of daily doses or placebo, and a week of recovery.
"""

import argparse

import pandas as pd

import jaxnlme as nlme


def turnover(depot, central, response, ka, CL, V, baseline, kout, IC50):
    inhibition = central / (central + IC50 * V)
    return {
        "depot": -ka * depot,
        "central": ka * depot - CL / V * central,
        "response": kout * (baseline * (1 - inhibition) - response),
    }


model = nlme.Model(
    predict=nlme.ODE(
        rhs=turnover,
        states=["depot", "central", "response"],
        output=lambda central, response, V: {"drug": central / V, "effect": response},
        initial={"response": "baseline"},
    ),
    parameters={
        "ka": nlme.LogNormal(0.6),
        "CL": nlme.LogNormal(0.3, omega=0.25),
        "V": nlme.LogNormal(8.0, omega=0.2),
        "baseline": nlme.LogNormal(100.0, omega=0.1),
        "kout": nlme.LogNormal(0.05),
        "IC50": nlme.LogNormal(1.2, omega=0.4),
    },
    observation={
        "drug": nlme.obs.Normal(additive=0.05, proportional=0.1),
        "effect": nlme.obs.Normal(additive=4.0),
    },
)


def design(amounts=(0, 5, 20), each=2):
    times = {"drug": [2, 8, 23, 146, 167, 216], "effect": [0, 24, 72, 168, 216, 336]}
    samples = [{"time": time, "dvid": dvid} for dvid in times for time in times[dvid]]
    rows = [
        {"id": subject, **row}
        for subject, amount in enumerate(amounts * each, 1)
        for row in [{"time": 0, "amt": amount, "ii": 24, "addl": 6}] * (amount > 0) + samples
    ]
    return pd.DataFrame(rows).sort_values(["id", "time"], kind="stable")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sample", action="store_true", help="draws, and not only modes")
    parser.add_argument("--fit", action="store_true", help="estimate theta from 60 subjects first")
    parser.add_argument("--plot", metavar="FILE", help="draw the first subjects' curves")
    arguments = parser.parse_args()

    data = nlme.simulate(model, design(each=20 if arguments.fit else 2), seed=1)
    chosen = model
    if arguments.fit:
        fit = nlme.fit(model, data)
        print(fit, end="\n\n")
        chosen = fit.model
    print(nlme.laplace(chosen, data), end="\n\n")

    if arguments.sample or arguments.plot:
        posterior = nlme.sample(chosen, data)
        print(posterior)
    if arguments.plot:
        nlme.plots.individual_fits(posterior, [1, 2, 3], points=400).savefig(arguments.plot)


if __name__ == "__main__":
    main()
