"""How often the 95% intervals of `fit` cover the truth, over simulated studies.

    python validation/coverage_study.py [--studies 200] [--subjects 100]

Each study is oral, with 8 samples a subject. Its model has every kind of term: typical values with
and without a random effect, a covariate, a correlation and a combined error. Each fit starts up to
3 times too high or too low. It prints a Markdown table, and fails if a coverage is further from 95%
than chance allows.
"""

import argparse
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import binomtest

import jaxnlme as nlme

TIMES = (0.25, 0.5, 1, 2, 4, 8, 14, 24)


def concentration(time: float, ka: float, V: float, CL: float) -> jnp.ndarray:
    k = CL / V
    return 100 * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))


TRUTH = nlme.Model(
    concentration,
    {
        "ka": nlme.LogNormal(1.5),
        "V": nlme.LogNormal(8.0, omega=0.25),
        "CL": nlme.LogNormal(0.8, omega=0.3, effects={"log_weight": 0.75}),
    },
    nlme.obs.Normal(additive=0.2, proportional=0.1),
    {("V", "CL"): 0.4},
)


def one_study(seed: int, subjects: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), len(TIMES))
    design = pd.DataFrame({"id": subject, "time": np.tile(TIMES, subjects)})
    design["log_weight"] = random.normal(0, 0.25, subjects)[subject]
    start = {name: value * 3 ** random.uniform(-1, 1) for name, value in TRUTH.theta.items()}
    result = nlme.fit(
        TRUTH.with_theta(start | {"corr_V_CL": 0.0}),
        nlme.simulate(TRUTH, design, seed=seed),
        seed=seed,
        progress=False,
    )
    return result.estimates.assign(converged=result.converged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--subjects", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nlme.ReliabilityWarning)
    studies = arguments.studies
    fits = pd.concat(one_study(seed, arguments.subjects) for seed in range(studies))
    print("| Term | Truth | Mean estimate | SD of estimates | Mean `se` | Coverage |")
    print("|---|---|---|---|---|---|")
    failed = False
    for name, truth in TRUTH.theta.items():
        rows = fits.loc[name]
        # A fit with no interval counts as a miss.
        covered = int(((rows["lower"] < truth) & (truth < rows["upper"])).sum())
        numbers = [rows["estimate"].mean(), rows["estimate"].std(), rows["se"].mean()]
        cells = [f"`{name}`", f"{truth:g}", *(f"{number:.3g}" for number in numbers)]
        print(f"| {' | '.join(cells)} | {covered / studies:.1%} |")
        failed |= binomtest(covered, studies, 0.95).pvalue < 0.01 / len(TRUTH.theta)
    print(f"\n{fits.loc['ka', 'converged'].sum()} of {studies} fits converged.")
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
