"""Binary data: effective draws a second of the default kernel, against NumPyro's NUTS.

    python benchmarks/toenail.py [--subjects 10000] [--data toenail.csv]

The toenail trial (De Backer et al. 1998) has up to seven binary visits of 294 patients, repeated
here to the size asked for. Its random intercept has an SD of 4, and over half of the patients have
only zeros, so most conditional distributions are far from Gaussian.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from peers import device, time_nuts, time_sample, versus

import jaxnlme as nlme

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "discrete" / "toenail.csv"
TARGET = 20


def logit(time: float, treatment: float, intercept: float, slope: float, gain: float) -> float:
    return intercept + (slope + gain * treatment) * time


MODEL = nlme.Model(
    predict=logit,
    parameters={
        "intercept": nlme.Normal(-1.6971, omega=4.0043),
        "slope": nlme.Normal(-0.3885),
        "gain": nlme.Normal(-0.1424),
    },
    observation=nlme.obs.Bernoulli(),
)


def repeated(table: pd.DataFrame, subjects: int) -> nlme.Dataset:
    """The trial's patients again and again, under new IDs."""
    number, ids = pd.factorize(table["id"])
    copies = [table.assign(id=number + first) for first in range(0, subjects, len(ids))]
    return nlme.read_data(pd.concat(copies, ignore_index=True).query("id < @subjects"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=10_000)
    parser.add_argument("--data", type=Path, default=DATA, help="columns id, time, y, treatment")
    parser.add_argument("--batches", type=int, nargs="+", help="the batch sizes that NUTS tries")
    arguments = parser.parse_args()
    if not arguments.data.is_file():
        parser.error(f"{arguments.data} is not there. It is `toenail.saemix` in R's saemix.")
    data = repeated(pd.read_csv(arguments.data), arguments.subjects)

    print(f"{device()}\nToenail: {data.n_subjects:,} subjects, {data.n_observations:,} visits")
    nuts = time_nuts(MODEL, data, sizes=arguments.batches)
    print(nuts)
    for label, options, target in (
        ("default", {}, TARGET),
        ("default, float32", {"dtype": np.float32}, None),
        ("imh", {"kernel": "imh"}, None),
    ):
        print(versus(label, time_sample(MODEL, data, **options), nuts, target))


if __name__ == "__main__":
    main()
